//! Entities that are fetched before anyone asks, as a reserve for an outage.

use crate::harness::{redis::Redis, saml::*, *};

const HOUR: u64 = 3600;
const DISK: &str = "[cache]\ndir = 'cache'\n";

fn preloading(upstream: &Upstream, keys: &str) -> String {
    format!("{}{keys}\n", mount(&[&upstream.url]))
}

async fn reserve(proxy: &Proxy) -> Value {
    proxy.status().await["mounts"][0]["reserves"][0].clone()
}

async fn await_held(proxy: &Proxy, count: usize) {
    eventually(async || reserve(proxy).await["held"] == count).await;
}

async fn await_problem(proxy: &Proxy, part_of_cause: &str) {
    eventually(async || {
        let problems = proxy.status().await["problems"].to_string();
        problems.contains("reserve_incomplete") && problems.contains(part_of_cause)
    })
    .await;
}

fn requests_for(upstream: &Upstream, id: &str) -> usize {
    let seen = upstream.seen().into_iter();
    seen.filter(|seen| seen.path().ends_with(id)).count()
}

fn many(count: usize) -> Vec<String> {
    (0..count)
        .map(|number| format!("urn:sp:{number}"))
        .collect()
}

fn responder_of(ids: &[String], mark: &str) -> Upstream {
    responder(&ids.iter().map(|id| &**id).collect::<Vec<_>>(), mark)
}

#[tokio::test]
async fn a_named_entity_that_nobody_has_asked_for_outlives_an_outage() {
    let with_query = "https://a.example/sp?tenant=1";
    let upstream = responder(&[A, B, with_query], "own");
    let keys = format!("preload = ['{A}', '{with_query}']");
    let proxy = Proxy::start(&preloading(&upstream, &keys)).await;
    await_held(&proxy, 2).await;
    assert_eq!(upstream.count(), 2, "names need no entities");
    upstream.break_down();
    proxy.advance(HOUR);
    assert_eq!(proxy.entity(&hashed(A)).await.text(), entity(A, "own"));
    assert_eq!(proxy.entity(B).await.status, 502);
}

#[tokio::test]
async fn a_pattern_takes_its_names_from_entities_within_the_scope() {
    let upstream = responder(&[A, B, C], "");
    let keys = "preload = 'https://*'\nscope = ['https://a.*/*', 'urn:*']";
    let proxy = Proxy::start(&preloading(&upstream, keys)).await;
    await_held(&proxy, 1).await;
    assert_eq!(reserve(&proxy).await["wanted"], 1);
    assert_eq!([A, B, C].map(|id| requests_for(&upstream, id)), [1, 0, 0]);
    let metrics = proxy.admin("/metrics").await;
    metrics.expect(200, r#"state="held"} 1"#);
}

#[tokio::test]
async fn readiness_does_not_wait_for_it() {
    let upstream = Upstream::always(Answer::never());
    let keys = format!("preload = ['*', '{A}']\n{IMPATIENT}bulk_timeout = '1h'");
    let proxy = Proxy::start(&preloading(&upstream, &keys)).await;
    assert_eq!(proxy.get("/readyz").await.status, 200);
    assert_eq!(reserve(&proxy).await["pending"], 1);
}

#[tokio::test]
async fn it_keeps_to_its_rate_and_to_half_of_the_upstreams_budget() {
    for keys in ["preload_rate = '1/h'", "budget = '2/h'"] {
        let upstream = responder(&[A, B], "");
        let keys = format!("preload = ['{A}', '{B}']\n{keys}");
        let proxy = Proxy::start(&preloading(&upstream, &keys)).await;
        await_held(&proxy, 1).await;
        proxy.advance(HOUR - 600);
        assert_eq!(proxy.entity(C).await.status, 404, "a client gets its turn");
        assert_eq!(reserve(&proxy).await["pending"], 1);
        proxy.advance(600);
        await_held(&proxy, 2).await;
    }
}

#[tokio::test]
async fn it_slows_down_while_a_clients_miss_is_under_way() {
    let ids = many(300);
    let gate = Gate::new();
    let known = knowing(&ids.iter().map(|id| &**id).collect::<Vec<_>>(), "");
    let slow = metadata(entity(A, "")).after(&gate);
    let upstream = Upstream::new(move |seen| {
        if seen.path().ends_with(A) {
            slow.clone()
        } else {
            known(seen)
        }
    });
    let keys = format!("preload = '*'\npreload_rate = '1/h'\n{IMPATIENT}");
    let proxy = Proxy::start(&preloading(&upstream, &keys)).await;
    let waiting = tokio::spawn(proxy.entity(A).into_future());
    eventually(async || requests_for(&upstream, A) == 1).await;
    proxy.reload(&preloading(&upstream, &keys.replace("1/h", "1000/s")));

    // At its full rate, it would make many requests between two looks.
    let before = upstream.count();
    eventually(async || upstream.count() >= before + 3).await;
    assert!(upstream.count() < before + 6);
    gate.cancel();
    assert_eq!(waiting.await.unwrap().status, 200);
    await_held(&proxy, 300).await;
}

#[tokio::test]
async fn an_idle_copy_is_revalidated_before_half_of_its_time_is_gone_and_not_much_sooner() {
    let upstream = responder(&[A, B], "");
    let keys = format!("preload = ['{A}', '{B}']");
    let proxy = Proxy::start(&preloading(&upstream, &keys)).await;
    await_held(&proxy, 2).await;
    proxy.advance(6 * HOUR);
    proxy.entity(B).await.expect(200, B);
    proxy.advance(5 * HOUR);
    eventually(async || requests_for(&upstream, A) == 2).await;
    assert!(upstream.last().header("if-none-match").is_some());

    proxy.settle().await;
    assert_eq!(requests_for(&upstream, B), 2, "the client has renewed it");
    upstream.break_down();
    proxy.advance(20 * HOUR);
    proxy.entity(A).await.expect(200, A);
}

#[tokio::test]
async fn only_what_entities_shows_to_have_changed_or_gone_is_revalidated() {
    let upstream = responder(&[A, B, C], "v1");
    let proxy = Proxy::start(&preloading(&upstream, "preload = '*'")).await;
    await_held(&proxy, 3).await;
    let entities = aggregate(&valid_for(99 * HOUR), &[entity(A, "v2"), entity(B, "v1")]);
    upstream.script(move |seen| match &*seen.path() {
        "/entities" => metadata(entities.clone()),
        _ => knowing(&[A, B], "v2")(seen),
    });
    proxy.advance(101);
    eventually(async || [A, C].map(|id| requests_for(&upstream, id)) == [2, 2]).await;
    proxy.settle().await;
    assert_eq!(reserve(&proxy).await["wanted"], 2);
    assert_eq!(requests_for(&upstream, B), 1);

    upstream.break_down();
    proxy.advance(HOUR);
    proxy.entity(A).await.expect(200, "v2");
    assert_eq!(proxy.entity(C).await.status, 502);
}

#[tokio::test]
async fn an_entity_that_has_gone_is_revalidated_although_only_the_disk_has_room_for_it() {
    let large = entity(C, &"x".repeat(40_000));
    let upstream = Upstream::new(move |seen| match &*seen.path() {
        "/entities" => metadata(aggregate("", std::slice::from_ref(&large))),
        _ => metadata(large.clone()).control("max-age=80000"),
    });
    let keys = "preload = 'urn:*'\npreload_rate = '6/h'";
    let toml = preloading(&upstream, keys) + DISK + "memory = '32 KiB'";
    let proxy = Proxy::start(&toml).await;
    await_held(&proxy, 1).await;
    proxy.await_stores().await;

    upstream.script(knowing(&[A], ""));
    proxy.advance(101);
    // Its copy is read from the disk, and each look at the status evicts it while it awaits its turn.
    eventually(async || {
        proxy.status().await;
        proxy.advance(3);
        requests_for(&upstream, C) == 2
    })
    .await;
    assert_eq!(proxy.entity(C).await.status, 404);
}

#[tokio::test]
async fn a_restart_fetches_only_what_has_changed_meanwhile() {
    let folder = Folder::new();
    let upstream = responder(&[A, B], "v1");
    let toml = preloading(&upstream, "preload = '*'") + DISK;
    let proxy = Proxy::start_in(&folder, &toml).await;
    await_held(&proxy, 2).await;
    proxy.advance(HOUR);
    let clock = proxy.stop().await;

    let entities = aggregate("", &[entity(A, "v2"), entity(B, "v1")]);
    upstream.script(move |seen| match &*seen.path() {
        "/entities" => metadata(entities.clone()),
        _ => knowing(&[A, B], "v2")(seen),
    });
    clock.advance(std::time::Duration::from_secs(HOUR));
    let proxy = Proxy::start_at(&folder, &toml, clock).await;
    eventually(async || requests_for(&upstream, A) == 2).await;
    await_held(&proxy, 2).await;
    assert_eq!(requests_for(&upstream, B), 1);
}

#[tokio::test]
async fn a_restart_during_an_outage_serves_the_whole_reserve() {
    let folder = Folder::new();
    let upstream = responder(&[A, B], "own");
    let toml = preloading(&upstream, "preload = '*'") + DISK;
    let proxy = Proxy::start_in(&folder, &toml).await;
    await_held(&proxy, 2).await;
    upstream.break_down();
    proxy.advance(HOUR);
    let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
    await_held(&proxy, 2).await;
    for id in [A, B] {
        assert_eq!(proxy.entity(id).await.text(), entity(id, "own"));
    }
}

#[tokio::test]
async fn a_reload_fetches_nothing_again_and_a_purge_is_made_up_for() {
    let upstream = responder(&[A, B], "");
    let toml = preloading(&upstream, &format!("preload = ['{A}', '{B}']"));
    let proxy = Proxy::start(&toml).await;
    await_held(&proxy, 2).await;
    proxy.advance(HOUR);
    proxy.reload(&(toml + "stale_if_error = '48h'"));
    await_held(&proxy, 2).await;
    assert_eq!(upstream.count(), 2);

    proxy.purge(json!({"identifier": A})).await.expect(200, "");
    proxy.advance(11);
    eventually(async || requests_for(&upstream, A) == 2).await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn replicas_fetch_each_entity_once_between_them() {
    let redis = Redis::start("").await;
    let ids = many(40);
    let upstream = responder_of(&ids, "");
    let keys = "preload = '*'\npreload_rate = '200/s'";
    let store = format!("[redis]\nurl = 'redis://{}'\ntimeout = '30s'", redis.host());
    let toml = preloading(&upstream, keys) + &store;
    let replicas = futures_util::future::join_all([(); 3].map(|()| Proxy::start(&toml))).await;
    for replica in &replicas {
        await_held(replica, ids.len()).await;
    }
    assert_eq!(upstream.count(), ids.len() + 1);
}

#[tokio::test]
async fn a_failed_entity_is_a_problem_until_a_later_try_succeeds() {
    let upstream = Upstream::always(metadata("<html/>"));
    let proxy = Proxy::start(&preloading(&upstream, &format!("preload = '{A}'"))).await;
    await_problem(&proxy, "1 of 1 preloaded entities have no copy").await;
    upstream.script(knowing(&[A], ""));
    proxy.advance(600);
    await_held(&proxy, 1).await;
    assert_eq!(reserve(&proxy).await["last_error"], Value::Null);
}

#[tokio::test]
async fn what_cannot_be_kept_is_a_problem_and_is_not_asked_for_again_and_again() {
    for directives in ["no-store", "no-cache"] {
        let upstream = Upstream::always(metadata(entity(A, "")).control(directives));
        let proxy = Proxy::start(&preloading(&upstream, &format!("preload = '{A}'"))).await;
        await_problem(&proxy, "allows no copy to stand in").await;
        assert_eq!(upstream.count(), 1);
    }
}

#[tokio::test]
async fn a_pattern_at_a_responder_without_entities_is_a_problem() {
    let upstream = Upstream::always(Answer::status(404));
    let proxy = Proxy::start(&preloading(&upstream, "preload = '*'")).await;
    await_problem(&proxy, "entities: it answered 404").await;
}

#[tokio::test]
async fn a_reserve_that_does_not_fit_in_memory_needs_a_store() {
    let ids = many(20);
    let upstream = responder_of(&ids, &"x".repeat(4000));
    let toml = preloading(&upstream, "preload = '*'\npreload_rate = '1000/s'");
    let small = Proxy::start(&format!("cache.memory = '32 KiB'\n{toml}")).await;
    await_problem(&small, "does not fit in memory").await;

    let folder = Folder::new();
    let toml = format!("cache = {{ memory = '32 KiB', dir = 'cache' }}\n{toml}");
    let stored = Proxy::start_in(&folder, &toml).await;
    await_held(&stored, ids.len()).await;
    assert_eq!(reserve(&stored).await["fits"], true);
    upstream.break_down();
    let stored = Proxy::start_at(&folder, &toml, stored.stop().await).await;
    for id in &ids {
        stored.entity(id).await.expect(200, id);
    }
}

#[tokio::test]
async fn one_line_of_flags_verifies_and_preloads() {
    let folder = Folder::new();
    let (signer, _) = signing(&folder);
    folder.write("signer.pem", signer.certificate.pem());
    let genuine = signed(&entity(A, ""), "", &signer);
    let upstream = Upstream::new(move |seen| {
        if seen.path().ends_with(A) {
            metadata(genuine.clone())
        } else {
            metadata(entity(B, "unsigned"))
        }
    });
    let mut command = folder.command(&["serve", "--mdq", &upstream.url]);
    command.args(["--listen", "127.0.0.1:0", "--admin-listen", "127.0.0.1:0"]);
    command.args(["--mdq-certificate", "signer.pem", "--mdq-preload", A]);
    let proxy = Binary::spawn(&folder, command).await;
    eventually(async || proxy.status().await["mounts"][0]["reserves"][0]["held"] == 1).await;
    proxy.entity(B).await.expect(502, "not signed");

    let mut alone = folder.command(&["check", "--mdq-certificate", "signer.pem"]);
    let complaint = String::from_utf8(alone.output().unwrap().stderr).unwrap();
    assert!(complaint.contains("responders of --mdq"), "{complaint}");
}

#[tokio::test]
async fn the_problem_names_an_entity_that_the_responder_lacks() {
    let upstream = responder(&[A], "");
    let proxy = Proxy::start(&preloading(&upstream, &format!("preload = ['{A}', '{B}']"))).await;
    await_problem(&proxy, &format!("the responder does not have {B}")).await;
}

#[tokio::test]
async fn a_pattern_that_matches_at_none_of_its_responders_is_a_problem() {
    let first = responder(&["urn:first:a"], "");
    let second = responder(&["urn:second:a"], "");
    let patterns = "preload = ['urn:first:*', 'urn:second:*', 'urn:frist:*']";
    let tables = [&first, &second].map(|each| format!("{}, {patterns}", trusted(each)));
    let proxy = Proxy::start(&mount_of("", &[&tables[0], &tables[1]])).await;
    let problems = async || proxy.status().await["problems"].to_string();
    eventually(async || problems().await.contains("urn:frist:*")).await;
    let problems = problems().await;
    assert!(problems.contains("rule_unused"), "{problems}");
    assert!(!problems.contains("urn:first"), "{problems}");
    assert!(!problems.contains("urn:second"), "{problems}");
}
