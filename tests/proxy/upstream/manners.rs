//! How the proxy behaves toward its upstreams.

use aws_lc_rs::digest::{SHA256, digest};
use futures_util::future::join_all;
use http::Version;

use crate::harness::{saml::*, *};

const CREDENTIALS: &str = "credentials = { username = 'gate', password = { file = 'password' } }\n";

fn with_password() -> Folder {
    Folder::new().write("password", "s3cret\n").clone()
}

fn redirect_to(url: &str) -> impl Fn(&Seen) -> Answer + use<> {
    let url = url.trim_end_matches('/').to_owned();
    move |seen| Answer::status(302).with("location", &format!("{url}{}", seen.target()))
}

#[tokio::test]
async fn it_sends_its_own_headers_and_none_of_the_clients() {
    let (proxy, upstream) = before(metadata(entity(A, "v1")).with("set-cookie", "lb=1")).await;
    let got = proxy
        .entity(A)
        .with("cookie", "a=b")
        .with("via", "1.1 corporate")
        .login("u:p")
        .await;
    assert_eq!((got.status, got.header("set-cookie")), (200, ""));
    let seen = upstream.last();
    let mut names: Vec<_> = seen.headers.keys().map(|name| name.as_str()).collect();
    names.sort_unstable();
    assert_eq!(
        names,
        [
            "accept",
            "accept-charset",
            "accept-encoding",
            "cdn-loop",
            "host",
            "user-agent"
        ]
    );
    assert!(
        seen.header("accept").unwrap().starts_with(SAML)
            && seen.header("cdn-loop").unwrap().starts_with("metagate-")
    );
}

#[tokio::test]
async fn a_loop_through_another_proxy_is_refused() {
    let placeholder = DeadPort::new();
    let first = Proxy::start(&mount(&[&placeholder.url])).await;
    let second = Proxy::start(&mount(&[&format!("http://{}/mdq/", first.address)])).await;
    first.reload(&mount(&[&format!("http://{}/mdq/", second.address)]));
    first.entity(A).await.expect(502, "502");
    assert!(
        second.status().await["upstreams"][0]["last_error"]
            .as_str()
            .unwrap()
            .contains("508")
    );
}

#[tokio::test]
async fn five_redirects_are_followed_and_no_more() {
    for (hops, status) in [(5, 200), (6, 502)] {
        let upstream = Upstream::new(move |seen| {
            match seen
                .values("hop")
                .pop()
                .map_or(0, |hop| hop.parse().unwrap())
            {
                hop if hop == hops => metadata(entity(A, "v1")),
                hop => Answer::status(307).with("location", &format!("?hop={}", hop + 1)),
            }
        });
        assert_eq!(
            Proxy::start(&mount(&[&upstream.url]))
                .await
                .entity(A)
                .await
                .status,
            status
        );
    }
}

#[tokio::test]
async fn credentials_and_certificates_do_not_follow_a_redirect_to_another_origin() {
    let authority = Authority::new();
    let folder = with_password();
    let elsewhere = Upstream::with_tls(authority.server("localhost"), knowing(&[A], "v1"));
    let home = Upstream::with_tls(authority.server("localhost"), redirect_to(&elsewhere.url));
    let identity = authority
        .issue("gate.example")
        .save(folder.write("ca.pem", authority.pem()), "client");
    let proxy = Binary::run_in(
        &folder,
        &format!(
            "{}{CREDENTIALS}ca = 'ca.pem'\nidentity = {identity}",
            mount(&[&home.url])
        ),
    )
    .await;
    proxy.entity(A).await.expect(200, "v1");
    let first = home.last();
    let second = elsewhere.last();
    assert_eq!(
        (first.header("authorization"), first.has_certificate),
        (Some("Basic Z2F0ZTpzM2NyZXQ="), true)
    );
    assert_eq!(
        (second.header("authorization"), second.has_certificate),
        (None, false)
    );
    assert_eq!(first.version, Version::HTTP_2);
}

#[tokio::test]
async fn a_redirect_from_https_to_http_is_refused() {
    let authority = Authority::new();
    let plain = responder(&[A], "v1");
    let secure = Upstream::with_tls(authority.server("localhost"), redirect_to(&plain.url));
    let proxy = Proxy::start_in(
        Folder::new().write("ca.pem", authority.pem()),
        &(mount(&[&secure.url]) + "ca = 'ca.pem'"),
    )
    .await;
    proxy.entity(A).await.expect(502, "from https to http");
    assert_eq!(plain.count(), 0);
}

#[tokio::test]
async fn a_wrong_name_or_an_unknown_authority_fails_with_its_reason() {
    let trusted = Authority::new();
    let stranger = Authority::new();
    for (server, reason) in [
        (trusted.server("other.example"), "not valid for name"),
        (stranger.server("localhost"), "UnknownIssuer"),
    ] {
        let upstream = Upstream::with_tls(server, knowing(&[A], "v1"));
        let proxy = Binary::run_in(
            Folder::new().write("ca.pem", trusted.pem()),
            &(mount(&[&upstream.url]) + "ca = 'ca.pem'"),
        )
        .await;
        let got = proxy.entity(A).await;
        got.expect(502, "TLS failed");
        got.expect(502, reason);
    }
}

#[tokio::test]
async fn connect_to_changes_the_address_but_neither_host_nor_the_name_checked() {
    let authority = Authority::new();
    let upstream = Upstream::with_tls(authority.server("mdq.test"), knowing(&[A], "v1"));
    let toml = format!(
        "{}ca = 'ca.pem'\nconnect_to = '{}'",
        mount(&["https://mdq.test/"]),
        upstream.address
    );
    Proxy::start_in(Folder::new().write("ca.pem", authority.pem()), &toml)
        .await
        .entity(A)
        .await
        .expect(200, "v1");
    assert_eq!(upstream.last().header("host"), Some("mdq.test"));
}

#[tokio::test]
async fn a_digest_challenge_is_answered_and_then_remembered() {
    let upstream = Upstream::new(|seen| {
        let hash = |text: String| {
            digest(&SHA256, text.as_bytes())
                .as_ref()
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<String>()
        };
        let given = seen.header("authorization").unwrap_or_default();
        let field = |name: &str| {
            given
                .split([',', ' '])
                .find_map(|part| part.strip_prefix(name))
                .unwrap_or_default()
                .trim_matches('"')
        };
        let secret = hash("gate:mdq:s3cret".into());
        let request = hash(format!("GET:{}", seen.target()));
        match field("response=")
            == hash(format!(
                "{secret}:n0nce:{}:{}:auth:{request}",
                field("nc="),
                field("cnonce=")
            )) {
            true => knowing(&[A, B], "v1")(seen),
            false => Answer::status(401).with(
                "www-authenticate",
                r#"Digest realm="mdq", nonce="n0nce", qop="auth", algorithm=SHA-256"#,
            ),
        }
    });
    let toml = mount(&[&upstream.url])
        + &CREDENTIALS.replace("{ username", "{ scheme = 'digest', username");
    let proxy = Binary::run_in(&with_password(), &toml).await;
    assert_eq!(
        [proxy.entity(A).await.status, proxy.entity(B).await.status],
        [200, 200]
    );
    assert_eq!(
        (upstream.count(), upstream.seen()[0].header("authorization")),
        (3, None)
    );
}

#[tokio::test]
async fn a_digest_challenge_is_found_among_others_and_in_any_case() {
    for offer in [
        r#"digest realm="a, b", nonce="n""#,
        r#"Digest Realm="a, b", NONCE="n", charset=utf-8, algorithm=sha-256-SESS, qop="AUTH""#,
        r#"Negotiate, Basic realm="\", Digest x", Digest realm="a, b", nonce="n""#,
        r#"Digest nonce="n", realm="a, b", Basic charset=UTF-8, realm="other""#,
    ] {
        let upstream = Upstream::new(move |seen| match seen.header("authorization") {
            Some(given) if given.contains(r#"realm="a, b""#) => metadata(entity(A, "v1")),
            _ => Answer::status(401).with("www-authenticate", offer),
        });
        let toml = mount(&[&upstream.url])
            + &CREDENTIALS.replace("{ username", "{ scheme = 'digest', username");
        let proxy = Proxy::start_in(&with_password(), &toml).await;
        assert_eq!(proxy.entity(A).await.status, 200, "{offer}");
    }
}

#[tokio::test]
async fn an_egress_proxy_is_used_only_when_configured() {
    let egress = responder(&[A], "by egress");
    let origin = responder(&[A], "direct");
    let folder = with_password();
    let toml = format!(
        "{}proxy = {{ url = '{}', username = 'gate', password = {{ file = 'password' }} }}",
        mount(&[&origin.url]),
        egress.url
    );
    Binary::run_in(&folder, &toml)
        .await
        .entity(A)
        .await
        .expect(200, "by egress");
    assert!(egress.last().uri.to_string().starts_with(&origin.url));
    assert_eq!(
        egress.last().header("proxy-authorization"),
        Some("Basic Z2F0ZTpzM2NyZXQ=")
    );

    let mut command = folder.command(&[
        "serve",
        "--listen=127.0.0.1:0",
        "--admin-listen=127.0.0.1:0",
        "--mdq",
        &origin.url,
    ]);
    command
        .env("HTTP_PROXY", &egress.url)
        .env("ALL_PROXY", &egress.url);
    Binary::spawn(&folder, command)
        .await
        .entity(A)
        .await
        .expect(200, "direct");
}

#[tokio::test]
async fn a_mirror_answers_for_a_failure_but_not_for_an_absence() {
    let dead = DeadPort::new();
    let broken = Upstream::always(metadata("<html/>"));
    let first = responder(&[A], "mirror");
    let last = responder(&[B], "last");
    let proxy = Proxy::start(&format!(
        "{}mirrors = ['{}', '{}', '{}']",
        mount(&[&dead.url]),
        broken.url,
        first.url,
        last.url
    ))
    .await;
    proxy.entity(A).await.expect(200, "mirror");
    assert_eq!((proxy.entity(B).await.status, last.count()), (404, 0));
}

#[tokio::test]
async fn retry_after_pauses_the_whole_upstream() {
    for status in [429, 503] {
        let (proxy, upstream) = before(Answer::status(status).with("retry-after", "600")).await;
        proxy.entity(A).await;
        upstream.script(knowing(&[B], "v1"));
        let got = proxy.entity(B).await;
        assert_eq!((got.status, upstream.count()), (503, 1));
        assert!((550..=600).contains(&got.header("retry-after").parse().unwrap()));
        proxy.advance(601);
        assert_eq!(proxy.entity(B).await.status, 200);
    }
}

#[tokio::test]
async fn after_five_failures_an_upstream_is_left_alone_but_for_one_trial_at_a_time() {
    let upstream = Upstream::always(Answer::status(500));
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + "retry_interval = '10m'")).await;
    for round in [5, 6] {
        for number in 0..20 {
            assert!(matches!(
                proxy.entity(&format!("urn:{number}")).await.status,
                502 | 503
            ));
        }
        assert_eq!(upstream.count(), round);
        proxy.advance(601);
    }
    upstream.script(knowing(&[A, B], "v1"));
    assert_eq!(
        [proxy.entity(A).await.status, proxy.entity(B).await.status],
        [200, 200]
    );
}

#[tokio::test]
async fn neither_one_failing_url_nor_bad_documents_take_an_upstream_down() {
    let upstream = Upstream::new(|seen| match seen.path() {
        path if path.ends_with("urn:same") => Answer::status(500),
        _ => metadata(entity(A, "v1")),
    });
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    for id in (0..8)
        .map(|_| "urn:same".into())
        .chain((0..8).map(|number| format!("urn:{number}")))
    {
        assert_eq!(proxy.entity(&id).await.status, 502);
    }
    assert_eq!(proxy.entity(A).await.status, 200);
}

#[tokio::test]
async fn no_more_than_max_concurrent_requests_are_under_way() {
    let gate = Gate::new();
    let upstream = Upstream::always(Answer::status(404).after(&gate));
    let proxy =
        Binary::run(&(mount(&[&upstream.url]) + "max_concurrent = 2\nsilence_timeout = '1m'"))
            .await;
    let asking = join_all(
        (0..6).map(|number| tokio::spawn(proxy.entity(&format!("urn:{number}")).into_future())),
    );
    eventually(async || {
        proxy.status().await["cache"]["fetches_under_way"] == 6 && upstream.count() >= 2
    })
    .await;
    assert_eq!(upstream.count(), 2);
    gate.cancel();
    assert!(
        asking
            .await
            .into_iter()
            .all(|got| got.unwrap().status == 404)
    );
}

#[tokio::test]
async fn a_spent_budget_refuses_misses_but_not_hits() {
    let upstream = responder(&[A, B, C], "v1");
    let proxy = Binary::run(&(mount(&[&upstream.url]) + "budget = '2/h'")).await;
    assert_eq!(
        [proxy.entity(A).await.status, proxy.entity(B).await.status],
        [200, 200]
    );
    proxy.entity(C).await.expect(503, "budget");
    assert_eq!((proxy.entity(A).await.status, upstream.count()), (200, 2));
}

#[tokio::test]
async fn requests_that_a_client_has_shaped_cannot_take_an_upstream_down() {
    let upstream = Upstream::new(|seen| {
        if seen.uri.query().is_some() {
            Answer::status(500)
        } else {
            knowing(&[A], "v1")(seen)
        }
    });
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    for number in 0..8 {
        assert_eq!(
            proxy
                .get(&format!("/mdq/entities/x?{number}"))
                .with("accept", "odd/type")
                .await
                .status,
            502
        );
    }
    assert_eq!(proxy.entity(A).await.status, 200);
}

#[tokio::test]
async fn one_mounts_overrides_and_failures_do_not_reach_another_on_the_same_url() {
    let upstream = Upstream::always(metadata(entity(C, "v1")).control("no-store"));
    let dead = DeadPort::new();
    let other = |path, keys: &str| {
        format!(
            "[[mdq]]\npath = '/{path}/'\nupstream = [{{ url = '{}', {keys} }}]\n",
            upstream.url
        )
    };
    let misdirected = format!("connect_to = '{}', failure_threshold = 1", dead.host());
    let proxy = Proxy::start(
        &(mount(&[&upstream.url])
            + &other("keen", "min_lifetime = '1h'")
            + &other("lost", &misdirected)),
    )
    .await;
    for (path, status, control) in [
        ("keen", 200, "max-age=3600"),
        ("lost", 502, "no-store"),
        ("mdq", 200, "no-store"),
    ] {
        let got = proxy.get(&format!("/{path}/entities/{C}")).await;
        assert_eq!((got.status, got.header("cache-control")), (status, control));
    }
    assert_eq!(
        proxy.status().await["upstreams"][1]["name"],
        format!("{} (2)", upstream.url)
    );
}

#[tokio::test]
async fn a_gzipped_aggregate_may_fill_its_whole_limit() {
    let mut dice = fastrand::Rng::with_seed(1);
    let body = entity(
        A,
        &(0..990_000)
            .map(|_| dice.alphanumeric())
            .collect::<String>(),
    );
    let upstream =
        Upstream::always(metadata(gzip(body.as_bytes())).with("content-encoding", "gzip"));
    let proxy = Proxy::start(&format!(
        "limits = {{ aggregate = '1 MB', bodies_in_flight = '1 KiB' }}\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    assert_eq!(proxy.get("/mdq/entities").await.status, 200);
}
