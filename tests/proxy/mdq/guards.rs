//! Feeds that shrink or go back, upstreams that may be missing, and entities that stand twice.

use std::fs;

use crate::harness::{
    anchor::{Anchor, Dialect},
    saml::*,
    *,
};

const DAY: u64 = 86_400;
const DISK: &str = "cache.dir = 'cache'\n";

/// The entities `urn:0` and up, valid for so many days.
fn members(count: usize, days: u64) -> String {
    let entities: Vec<_> = (0..count)
        .map(|each| entity(&format!("urn:{each}"), ""))
        .collect();
    aggregate(&valid_for(days * DAY), &entities)
}

fn subscribed(upstream: &Upstream, keys: &str) -> String {
    format!(
        "[[mdq]]\n[[mdq.upstream]]\naggregate = '{}'\n{keys}\n",
        upstream.url
    )
}

/// Has the upstream publish `document`, and waits until the proxy has seen it.
async fn publish(upstream: &Upstream, document: String, proxy: &Proxy) {
    let before = upstream.count();
    upstream.answer(metadata(document));
    proxy.advance(200);
    proxy.entity("urn:0").await;
    eventually(async || upstream.count() > before).await;
    proxy.settle().await;
}

#[tokio::test]
async fn a_sudden_change_is_taken_and_is_a_problem_for_some_hours() {
    for (next, cause) in [
        (members(20, 10), "lost 30 of its 50"),
        (members(50, 5), "validUntil goes back"),
    ] {
        let upstream = Upstream::always(metadata(members(50, 9)));
        let proxy = Proxy::start(&subscribed(&upstream, "")).await;
        publish(&upstream, next.clone(), &proxy).await;
        assert_eq!(proxy.get("/mdq/entities").await.text(), next);
        assert!(proxy.problem("sudden_change").await.contains(cause));
        proxy.advance(7 * 3600);
        assert!(!proxy.status().await.to_string().contains("sudden_change"));
    }
}

#[tokio::test]
async fn a_listing_or_a_table_that_shrinks_is_a_problem_too() {
    let anchor = Anchor::new(0..50, Dialect::Opaque);
    let table = |count| {
        json!([[
            Vec::from_iter((0..count).map(|each| format!("86.{each}"))),
            ["https://node.example/"]
        ]])
    };
    let folder = Folder::new();
    folder.write("table.json", json!({"services": table(50)}).to_string());
    let toml = anchor::mount("", &[&anchor]) + "\n[[iiidap]]\nbootstrap = 'table.json'";
    let proxy = Proxy::start_in(&folder, &toml).await;
    anchor.state().numbers.truncate(5);
    folder.write("table.json", json!({"services": table(7)}).to_string());
    proxy.advance(1000);
    eventually(async || {
        let problems = proxy.status().await["problems"].to_string();
        problems.contains("lost 45 of its 50") && problems.contains("lost 43 of its 50")
    })
    .await;
}

#[tokio::test]
async fn a_feed_is_held_back_across_a_restart_until_it_is_purged() {
    for (key, days) in [("max_shrink = '20%'", 10), ("refuse_older = true", 5)] {
        let upstream = Upstream::always(metadata(members(50, 9)));
        let toml = DISK.to_owned() + &subscribed(&upstream, key);
        let proxy = Proxy::start(&toml).await;
        publish(&upstream, members(39, days), &proxy).await;
        let proxy = Proxy::start_at(&proxy.folder.clone(), &toml, proxy.stop().await).await;
        let problem = proxy.problem("held_back").await;
        for part in [&key[..10], "11 would go", "urn:49", "purging"] {
            assert!(problem.contains(part), "{problem}");
        }
        proxy.entity("urn:49").await.expect(200, "");
        proxy.entity("urn:other").await.expect(404, "");
        proxy.purge(json!({"upstream": upstream.url})).await;
        proxy.entity("urn:49").await.expect(404, "");
    }
}

#[tokio::test]
async fn ordinary_change_passes_and_so_does_any_once_the_old_copy_runs_out() {
    let upstream = Upstream::always(metadata(members(50, 9)));
    let keys = "max_shrink = '30%'\nrefuse_older = true";
    let proxy = Proxy::start(&subscribed(&upstream, keys)).await;
    publish(&upstream, members(35, 10), &proxy).await;
    proxy.entity("urn:49").await.expect(404, "");
    assert!(proxy.is_well().await);
    publish(&upstream, members(2, 10), &proxy).await;
    proxy.entity("urn:30").await.expect(200, "");
    proxy.advance(DAY - 150);
    eventually(async || proxy.entity("urn:30").await.status == 404).await;
    proxy.entity("urn:1").await.expect(200, "");
}

#[tokio::test]
async fn a_creation_instant_decides_before_a_valid_until() {
    let created = |year, days| {
        let info = format!(
            "<Extensions><PublicationInfo xmlns='urn:oasis:names:tc:SAML:metadata:rpi' \
             publisher='p' creationInstant='{year}-01-01T00:00:00Z'/></Extensions>"
        );
        with_first_child(&members(2, days), &info)
    };
    let upstream = Upstream::always(metadata(created(2020, 9)));
    let proxy = Proxy::start(&subscribed(&upstream, "refuse_older = true")).await;
    publish(&upstream, created(2021, 8), &proxy).await;
    assert!(proxy.is_well().await);
    publish(&upstream, created(2019, 20), &proxy).await;
    assert!(proxy.problem("held_back").await.contains("creationInstant"));
}

#[tokio::test]
async fn a_mount_takes_no_shrunk_feed_from_one_without_a_guard() {
    let upstream = Upstream::always(metadata(members(50, 9)));
    let open = subscribed(&upstream, "").replacen('\n', "\npath = '/open/'\n", 1);
    let toml = [DISK, &subscribed(&upstream, "max_shrink = '20%'"), &open].concat();
    let proxy = Proxy::start(&toml).await;
    upstream.answer(metadata(members(2, 9)));
    proxy.advance(200);
    proxy.get("/open/entities/urn:49").await.expect(404, "");
    proxy.await_stores().await;
    proxy.advance(10);
    proxy.entity("urn:49").await.expect(200, "");

    let toml = toml.replace("max_shrink = '20%'", "max_shrink = '30%'");
    proxy.reload(&toml);
    proxy.entity("urn:49").await.expect(200, "");
    let proxy = Proxy::start_at(&proxy.folder.clone(), &toml, proxy.stop().await).await;
    proxy.problem("held_back").await;
    proxy.entity("urn:49").await.expect(200, "");
}

#[tokio::test]
async fn entities_that_arrive_expired_count_as_lost() {
    let upstream = Upstream::always(metadata(members(50, 9)));
    let proxy = Proxy::start(&subscribed(&upstream, "max_shrink = '20%'")).await;
    let expired = r#"validUntil="2001-01-01T00:00:00Z" entityID="urn:1"#;
    publish(
        &upstream,
        members(50, 10).replace(r#"entityID="urn:1"#, expired),
        &proxy,
    )
    .await;
    assert!(proxy.problem("held_back").await.contains("11 would go"));
}

#[tokio::test]
async fn a_folder_is_held_back_until_it_is_put_right_or_a_file_runs_out() {
    let folder = Folder::new();
    fs::create_dir(folder.path().join("members")).unwrap();
    let whole = members(20, 1);
    folder.write("members/all.xml", &whole);
    let toml = mount_of("", &["aggregate = 'members', max_shrink = '20%'"]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    let is_held_back = async || {
        proxy.status().await["problems"]
            .to_string()
            .contains("held_back")
    };

    folder.write("members/all.xml", members(2, 9));
    assert!(proxy.problem("held_back").await.contains("runs out at"));
    assert_eq!(
        proxy.status().await["mounts"][0]["holdings"][0]["items"],
        20
    );
    folder.write("members/all.xml", &whole);
    proxy.hurry_until(async || !is_held_back().await).await;

    folder.write("members/all.xml", members(2, 9));
    proxy.problem("held_back").await;
    proxy.advance(DAY);
    proxy.entity("urn:1").await.expect(200, "");
    proxy.problem("sudden_change").await;
}

#[tokio::test]
async fn a_file_and_a_folder_are_held_back_across_a_restart_too() {
    for name in ["members", "members/all.xml"] {
        let folder = Folder::new();
        fs::create_dir(folder.path().join("members")).unwrap();
        folder.write("members/all.xml", members(10, 9));
        folder.write("members/b.xml", entity(B, ""));
        let toml = DISK.to_owned()
            + &mount_of("", &[&format!("aggregate = '{name}', max_shrink = '20%'")]);
        let proxy = Proxy::start_in(&folder, &toml).await;
        folder.write("members/all.xml", members(9, 9));
        eventually(async || proxy.entity("urn:9").await.status == 404).await;
        folder.write("members/all.xml", members(2, 9));
        fs::remove_file(folder.path().join("members/b.xml")).unwrap();
        proxy.problem("held_back").await;
        let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
        proxy.problem("held_back").await;
        proxy.entity("urn:8").await.expect(200, "");
        assert_eq!(
            listed(&proxy, "").await.len(),
            if name == "members" { 10 } else { 9 }
        );
        proxy
            .purge(json!({"upstream": folder.path().join(name)}))
            .await
            .expect(200, "");
        proxy.entity("urn:8").await.expect(404, "");
        eventually(async || proxy.is_well().await).await;
    }
}

#[tokio::test]
async fn a_lagging_mirror_replaces_no_newer_copy() {
    let upstream = Upstream::always(metadata(members(2, 9)));
    let mirror = Upstream::always(metadata(members(3, 5)));
    let proxy = Proxy::start(&subscribed(
        &upstream,
        &format!("mirrors = '{}'", mirror.url),
    ))
    .await;
    upstream.break_down();
    proxy.advance(200);
    proxy.entity("urn:2").await.expect(502, "lags behind");
    proxy.entity("urn:1").await.expect(200, "");
}

#[tokio::test]
async fn max_validity_refuses_what_could_be_replayed_for_long() {
    for (attribute, status) in [
        (valid_for(9 * DAY), 200),
        (valid_for(29 * DAY), 502),
        (String::new(), 502),
    ] {
        let upstream = Upstream::always(metadata(entity_with(A, "", &attribute)));
        for kind in ["url", "aggregate"] {
            let keys = format!("{kind} = '{}', max_validity = '28d'", upstream.url);
            let proxy = Proxy::start(&mount_of("", &[&keys])).await;
            let got = proxy.entity(A).await;
            got.expect(status, if status == 200 { A } else { "max_validity" });
        }
    }
}

#[tokio::test]
async fn merges_go_on_without_an_optional_upstream_and_no_lower_one_speaks_for_it() {
    let vendor = Upstream::always(Answer::status(500));
    let lower = responder(&[A, B], "lower");
    let mount = |keys: &str| {
        let first = format!("aggregate = '{}', scope = '{A}'{keys}", vendor.url);
        mount_of(
            "pass_over = false\ndiscovery = true",
            &[&first, &trusted(&lower)],
        )
    };
    let proxy = Proxy::start(&mount("")).await;
    assert!(
        proxy
            .problem("load_failing")
            .await
            .contains("optional = true")
    );
    assert!(proxy.get("/mdq/entities").await.status >= 500);

    let proxy = Proxy::start(&mount(", optional = true")).await;
    assert_eq!(proxy.status().await["verdict"], "warning");
    assert_eq!(listed(&proxy, "").await, marked(&[(B, "lower")]));
    assert!(proxy.get("/mdq/entities").await.freshness_left() <= 0);
    proxy.get("/mdq/discofeed").await.expect(200, "[]");
    assert!(proxy.entity(A).await.status >= 500);
    vendor.answer(metadata(entity(A, "vendor")));
    let whole = marked(&[(A, "vendor"), (B, "lower")]);
    proxy
        .hurry_until(async || listed(&proxy, "").await == whole)
        .await;
}

#[tokio::test]
async fn an_entity_id_that_stands_twice_is_reported_with_the_file_that_loses() {
    let folder = Folder::new();
    fs::create_dir(folder.path().join("members")).unwrap();
    folder.write("members/first.xml", entity(A, "first"));
    folder.write("members/second.xml", entity(A, "second"));
    let proxy = Proxy::start_in(&folder, &mount_of("", &["aggregate = 'members'"])).await;
    proxy.entity(A).await.expect(200, "first");
    assert!(
        proxy
            .problem("entities_left_out")
            .await
            .contains("second.xml is ignored")
    );
    let explanation = proxy
        .admin(&format!("/explain?identifier={}", encode(A)))
        .await;
    explanation.expect(200, "second.xml is ignored");
}

#[tokio::test]
async fn a_guard_compares_another_mounts_entity_with_its_own_from_before_a_restart() {
    let version = |mark, days| metadata(entity_with(A, mark, &valid_for(days * DAY)));
    let upstream = Upstream::always(version("newer", 9));
    let open = mount(&[&upstream.url]).replacen('\n', "\npath = '/open/'\n", 1);
    let toml = [
        DISK,
        &mount(&[&upstream.url]),
        "refuse_older = true\n",
        &open,
    ]
    .concat();
    let proxy = Proxy::start(&toml).await;
    proxy.entity(A).await.expect(200, "newer");
    let proxy = Proxy::start_at(&proxy.folder.clone(), &toml, proxy.stop().await).await;
    upstream.answer(version("older", 5));
    proxy.advance(1000);
    proxy
        .get(&format!("/open/entities/{}", encode(A)))
        .await
        .expect(200, "older");
    proxy.entity(A).await.expect(200, "newer");
}
