//! Upstreams behind CDNs and firewalls, and with certificates of their own making.

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};

use crate::harness::{saml::*, tree::Tree, *};

const HOUR: u64 = 3600;

#[tokio::test]
async fn a_firewalls_denial_is_an_outage_where_no_login_was_shown() {
    for status in [401, 403] {
        let upstream = responder(&[A], "v1");
        let toml = format!("cache.dir = 'cache'\n{}", mount(&[&upstream.url]));
        let proxy = Proxy::start(&toml).await;
        proxy.entity(A).await;
        upstream.answer(Answer::status(status));
        proxy.advance(HOUR);
        proxy.entity(A).await.expect(200, "v1");
        proxy.entity(B).await.expect(502, &status.to_string());
        let proxy = Proxy::start_at(&proxy.folder.clone(), &toml, proxy.stop().await).await;
        proxy.entity(A).await.expect(200, "v1");
    }
}

#[tokio::test]
async fn a_firewall_before_a_federation_costs_no_chain() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    tree.answer(Answer::status(403));
    proxy.advance(HOUR);
    tree.resolve(&proxy, "leaf").await.expect(200, "");
}

#[tokio::test]
async fn an_age_counts_against_none_of_our_own_times() {
    let aged = metadata(entity(A, "v1")).with("age", "80000");
    let without_lifetime = aged.clone().without("cache-control");
    for (answer, requests) in [(without_lifetime, 1), (aged, 3)] {
        let (proxy, upstream) = before(answer).await;
        for _ in 0..3 {
            proxy.entity(A).await;
        }
        assert_eq!(upstream.count(), requests);
        upstream.break_down();
        proxy.advance(23 * HOUR);
        proxy.entity(A).await.expect(200, "v1");
        proxy.advance(2 * HOUR);
        assert_eq!(proxy.entity(A).await.status, 502);
    }
}

#[tokio::test]
async fn an_aggregate_that_arrives_stale_is_not_asked_for_at_each_lookup() {
    let upstream = Upstream::always(metadata(entity(A, "v1")).with("age", "500"));
    let feed = format!("aggregate = '{}'", upstream.url);
    let proxy = Proxy::start(&mount_of("", &[&feed])).await;
    proxy.advance(20);
    proxy.entity(A).await.expect(200, "v1");
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn a_loop_is_known_by_via_too_and_via_is_passed_on_only_then() {
    let (proxy, upstream) = before(Answer::status(404)).await;
    let earlier = "metagate-0123456789abcdef";
    proxy.entity(A).with("cdn-loop", earlier).await;
    let seen = upstream.last();
    let (first, own) = seen.header("cdn-loop").unwrap().split_once(", ").unwrap();
    assert_eq!((first, seen.header("via")), (earlier, None));
    proxy.entity(B).with("via", &format!("1.1 {earlier}")).await;
    let via = format!("1.1 {earlier}, 1.1 {own}");
    assert_eq!(upstream.last().header("via"), Some(&*via));
    proxy.entity(C).with("via", &via).await.expect(508, "");
}

#[tokio::test]
async fn a_certificate_that_is_its_own_ca_needs_the_right_name_and_dates() {
    for (name, years, is_pinned, error) in [
        ("localhost", 2020..4000, true, None),
        (
            "other.example",
            2020..4000,
            true,
            Some("not valid for name"),
        ),
        ("CN=localhost", 2020..4000, true, None),
        (
            "CN=other.example",
            2020..4000,
            true,
            Some("not valid for name"),
        ),
        ("localhost", 2020..2021, true, Some("Expired")),
        ("localhost", 3999..4000, true, Some("NotValidYet")),
        ("localhost", 2020..4000, false, Some("TLS failed")),
    ] {
        let mut parameters = CertificateParams::default();
        match name.strip_prefix("CN=") {
            Some(common) => parameters
                .distinguished_name
                .push(rcgen::DnType::CommonName, common),
            None => parameters = CertificateParams::new([name.into()]).unwrap(),
        }
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.not_before = date_time_ymd(years.start, 1, 1);
        parameters.not_after = date_time_ymd(years.end, 1, 1);
        let key = KeyPair::generate().unwrap();
        let certificate = parameters.self_signed(&key).unwrap();
        let ca = if is_pinned {
            certificate.pem()
        } else {
            Authority::new().pem()
        };
        let server = Identity { certificate, key }.server();
        let upstream = Upstream::with_tls(server, knowing(&[A], "v1"));
        let toml = mount(&[&upstream.url]) + "ca = 'ca.pem'";
        let proxy = Proxy::start_in(Folder::new().write("ca.pem", ca), &toml).await;
        let got = proxy.entity(A).await;
        got.expect(error.map_or(200, |_| 502), error.unwrap_or("v1"));
    }
}
