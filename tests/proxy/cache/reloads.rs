//! A reload or a restart keeps every copy that the new rules accept, and no other.

use super::{DISK, document, signer};
use crate::harness::{
    anchor::{Anchor, Dialect, Key, member},
    saml::*,
    *,
};

/// The status for `A` when `upstream` is down and its keys have changed from `before` to `after`.
///
/// It has to be the same for a responder and an aggregate, and after a reload and a restart.
async fn status_after(
    folder: &Folder,
    upstream: &Upstream,
    answer: &Answer,
    before: &str,
    after: &str,
) -> u16 {
    let mut statuses = Vec::new();
    for kind in ["url", "aggregate"] {
        for store in ["", DISK] {
            let toml = |keys| {
                format!(
                    "{store}[[mdq]]\n[[mdq.upstream]]\n{kind} = '{}'\n{keys}",
                    upstream.url
                )
            };
            let _ = std::fs::remove_dir_all(folder.path().join("cache"));
            upstream.answer(answer.clone());
            let mut proxy = Proxy::start_in(folder, &toml(before)).await;
            assert_eq!(proxy.entity(A).await.status, 200, "{before}");
            upstream.break_down();
            if store.is_empty() {
                proxy.reload(&toml(after));
            } else {
                proxy = Proxy::start_at(folder, &toml(after), proxy.stop().await).await;
            }
            statuses.push(proxy.entity(A).await.status);
            proxy.stop().await;
        }
    }
    assert_eq!(statuses, [statuses[0]; 4], "from {before} to {after}");
    statuses[0]
}

#[tokio::test]
async fn a_rollover_keeps_exactly_what_a_certificate_in_force_has_signed() {
    let folder = Folder::new();
    let old = signer(&folder, "old");
    signer(&folder, "new");
    let answer = metadata(signed(&entity(A, "v1"), "", &old));
    let upstream = Upstream::always(answer.clone());
    for (before, after, status) in [
        ("'old.pem'", "['old.pem', 'new.pem']", 200),
        ("['old.pem', 'new.pem']", "['new.pem', 'old.pem']", 200),
        ("['old.pem', 'new.pem']", "'old.pem'", 200),
        ("", "'old.pem'", 200),
        ("['old.pem', 'new.pem']", "'new.pem'", 502),
        ("", "'new.pem'", 502),
    ] {
        let [before, after] = [before, after].map(|files| match files {
            "" => String::new(),
            _ => format!("certificate = {files}"),
        });
        assert_eq!(
            status_after(&folder, &upstream, &answer, &before, &after).await,
            status,
            "{after}"
        );
    }
}

#[tokio::test]
async fn copies_outlast_any_change_but_one_of_identity_or_trust() {
    let folder = Folder::new();
    let authority = Authority::new();
    let upstream = Upstream::with_tls(authority.server("localhost"), knowing(&[], ""));
    let mirror = DeadPort::new();
    folder.write("ca.pem", authority.pem());
    folder.write("other.pem", Authority::new().pem());
    folder.write("both.pem", authority.pem() + &folder.read("other.pem"));
    folder.write("first", "1").write("second", "2");
    let certificate =
        |name, file| format!("identity = {}", authority.issue(name).save(&folder, file));
    let login =
        |user, file| format!("credentials = {{ username = '{user}', password.file = '{file}' }}");
    for (before, after, status) in [
        (String::new(), format!("mirrors = '{}'", mirror.url), 200),
        (
            String::new(),
            "max_lifetime = '48h'\nmin_lifetime = '1s'\nstale_if_error = '0s'".into(),
            200,
        ),
        (String::new(), "scope = 'https://*.example/*'".into(), 200),
        (login("gate", "first"), login("gate", "second"), 200),
        (certificate("gate", "a"), certificate("gate", "b"), 200),
        (login("gate", "first"), login("another", "first"), 502),
        (certificate("gate", "c"), certificate("another", "d"), 502),
        ("allow_private_addresses = true".into(), String::new(), 502),
    ] {
        let before = format!("ca = 'ca.pem'\n{before}");
        let after = format!("ca = 'ca.pem'\n{after}");
        assert_eq!(
            status_after(&folder, &upstream, &document("v1"), &before, &after).await,
            status,
            "{after}"
        );
    }
    for (after, status) in [("ca = 'both.pem'", 200), ("ca = 'other.pem'", 502)] {
        assert_eq!(
            status_after(&folder, &upstream, &document("v1"), "ca = 'ca.pem'", after).await,
            status,
            "{after}"
        );
    }
}

#[tokio::test]
async fn a_mirror_that_is_removed_takes_only_its_own_answers_along() {
    let first = responder(&[A], "first");
    let mirror = responder(&[B], "mirror");
    let proxy = Proxy::start(&format!(
        "{}mirrors = '{}'",
        mount(&[&first.url]),
        mirror.url
    ))
    .await;
    proxy.entity(A).await;
    first.break_down();
    proxy.entity(B).await.expect(200, "mirror");
    proxy.reload(&mount(&[&first.url]));
    proxy.entity(A).await.expect(200, "first");
    assert_eq!(proxy.entity(B).await.status, 502);
}

#[tokio::test]
async fn new_times_apply_at_once_even_to_a_copy_that_had_run_out() {
    let upstream = Upstream::always(document("v1"));
    let toml = |keys| mount(&[&upstream.url]) + keys;
    let proxy = Proxy::start(&toml("stale_if_error = '1m'")).await;
    proxy.entity(A).await;
    upstream.break_down();
    proxy.reload(&toml("stale_if_error = '1m'\nmax_lifetime = '70s'"));
    assert_eq!(proxy.entity(A).await.header("cache-control"), "max-age=70");
    proxy.advance(200_000);
    assert_eq!(proxy.entity(A).await.status, 502);
    proxy.reload(&toml("stale_if_error = '7d'"));
    let got = proxy.entity(A).await;
    got.expect(200, "v1");
    assert!(got.freshness_left() <= -199_900);
    proxy.reload(&toml("stale_if_error = '1h'"));
    assert_eq!(proxy.entity(A).await.status, 502);
}

#[tokio::test]
async fn a_resident_outlasts_a_moment_without_a_mount() {
    let feed = Upstream::always(metadata(aggregate("", &[entity(A, "v1")])));
    let toml = format!("[[mdq]]\nupstream = [{{ aggregate = '{}' }}]", feed.url);
    let proxy = Proxy::start(&toml).await;
    feed.break_down();
    proxy.reload(&mount(&[&feed.url]));
    assert_eq!(proxy.entity(A).await.status, 502);
    proxy.reload(&toml);
    proxy.entity(A).await.expect(200, "v1");
}

#[tokio::test]
async fn what_only_min_lifetime_let_in_goes_with_it() {
    let answer = document("v1").control("no-store");
    let upstream = Upstream::always(answer.clone());
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + "min_lifetime = '1h'")).await;
    proxy.entity(A).await;
    upstream.break_down();
    proxy.reload(&mount(&[&upstream.url]));
    assert_eq!(proxy.entity(A).await.status, 502);
}

#[tokio::test]
async fn a_removal_under_the_new_rules_holds_when_the_old_ones_return() {
    for status in [404, 403] {
        let (proxy, upstream) = logged_in_at(document("v1")).await;
        proxy.entity(A).await;
        proxy.reload(&(mount(&[&upstream.url]) + LOGIN + "max_lifetime = '10s'"));
        proxy.advance(11);
        upstream.answer(Answer::status(status).control("max-age=0"));
        assert_ne!(proxy.entity(A).await.status, 200);
        upstream.break_down();
        proxy.reload(&(mount(&[&upstream.url]) + LOGIN));
        assert_eq!(proxy.entity(A).await.status, 502);
    }
}

#[tokio::test]
async fn two_mounts_of_one_upstream_share_a_fetch_but_not_their_rules() {
    let folder = Folder::new();
    let key = signer(&folder, "signer");
    let upstream = Upstream::always(metadata(signed(&entity(A, "v1"), "", &key)));
    let strict = format!(
        "[[mdq]]\npath = '/strict/'\nupstream = [{{ url = '{}', certificate = 'signer.pem' }}]\n",
        upstream.url
    );
    let proxy = Proxy::start_in(&folder, &[DISK, &strict, &mount(&[&upstream.url])].concat()).await;
    let target = format!("/strict/entities/{}", encode(A));
    proxy.entity(A).await.expect(200, "v1");
    proxy.get(&target).await.expect(200, "v1");
    assert_eq!(upstream.count(), 1);

    upstream.answer(document("unsigned"));
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "unsigned");
    proxy.get(&target).await.expect(200, "v1");
}

#[tokio::test]
async fn a_listing_and_a_statement_outlast_a_new_pinned_key_but_not_the_loss_of_theirs() {
    let anchor = Anchor::new(0..3, Dialect::Opaque);
    let own = anchor.state().key.jwks();
    let other = Key::new("other").jwks();
    let folder = Folder::new();
    folder
        .write("own.json", own.to_string())
        .write("other.json", other.to_string());
    folder.write(
        "both.json",
        json!({"keys": [other["keys"][0], own["keys"][0]]}).to_string(),
    );
    let toml = |file| {
        format!(
            "[[federation]]\nupstream = [{{ entity_id = '{}', jwks = '{file}' }}]",
            anchor.id
        )
    };
    let proxy = Proxy::start_in(&folder, &toml("own.json")).await;
    let fetch = format!("/federation/fetch?sub={}", member(1));
    assert_eq!(proxy.get(&fetch).await.status, 200);
    anchor.break_down();
    for (file, is_served) in [("both.json", true), ("other.json", false)] {
        proxy.reload(&toml(file));
        for target in ["/federation/list", &fetch] {
            assert_eq!(
                proxy.get(target).await.status == 200,
                is_served,
                "{target} under {file}"
            );
        }
    }
}
