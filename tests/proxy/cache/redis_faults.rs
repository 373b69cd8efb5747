//! Replicas whose Redis is cut off, full, emptied, restored or failed over.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use futures_util::future::join_all;
use tokio::net::TcpStream;

use super::{DISK, document, is_store_up, sharing};
use crate::harness::{
    anchor::{Anchor, Dialect, members},
    redis::{Redis, free_port},
    saml::*,
    *,
};

fn records(redis: &Redis) -> Vec<String> {
    redis
        .cli("keys metagate:{*}")
        .split_whitespace()
        .map(Into::into)
        .collect()
}

fn has_lease(redis: &Redis) -> bool {
    redis.cli("keys metagate:{*").contains(":lease")
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_client_that_has_waited_out_another_replicas_time_out_waits_for_no_second() {
    let redis = Redis::start("").await;
    let upstream = Upstream::always(Answer::never());
    let toml = sharing(&redis.host()) + &mount(&[&upstream.url]);
    let holder = Proxy::start(&format!("{toml}silence_timeout = '2s'")).await;
    let waiter = Proxy::start(&format!("{toml}{IMPATIENT}")).await;
    let _first = tokio::spawn(holder.entity(A).attempt());
    eventually(async || upstream.count() == 1).await;
    waiter.entity(A).await.expect(504, "on another replica");
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_purge_and_a_denial_hold_when_redis_comes_back_from_a_snapshot() {
    let redis = Redis::start("").await;
    let upstream = responder(&[A, B, C], "v1");
    let toml = sharing(&redis.host()) + &mount(&[&upstream.url]) + LOGIN;
    let veteran = Proxy::start(&toml).await;
    for id in [A, B, C] {
        veteran.entity(id).await;
    }
    eventually(async || records(&redis).len() == 3).await;
    redis.cli("save");
    veteran
        .purge(json!({"identifier": A}))
        .await
        .expect(200, r#""stores_told":true"#);
    upstream.answer(Answer::status(403));
    veteran.advance(1000);
    assert_eq!(veteran.entity(B).await.status, 502);

    upstream.break_down();
    let port = redis.port;
    let folder = redis.folder.clone();
    drop(redis);
    let _redis = Redis::start_on(port, &folder, "").await;
    eventually(async || {
        let newcomer = Proxy::start(&toml).await;
        let answers = join_all([A, B, C].map(|id| newcomer.entity(id).into_future())).await;
        answers.iter().map(|got| got.status).eq([502, 502, 200])
    })
    .await;
    assert_eq!(veteran.entity(A).await.status, 502);
    assert_eq!(veteran.entity(B).await.status, 502);
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn what_is_dropped_while_redis_is_cut_off_stays_dropped_across_a_restart() {
    let redis = Redis::start("").await;
    let port = redis.port;
    let is_cut = Arc::new(AtomicBool::new(false));
    let refuses = Arc::clone(&is_cut);
    let (relay, _relaying) = listen(move |mut near| {
        let is_cut = refuses.load(Relaxed);
        async move {
            if !is_cut {
                let mut far = TcpStream::connect(("127.0.0.1", port)).await.unwrap();
                let _ = tokio::io::copy_bidirectional(&mut near, &mut far).await;
            }
        }
    });
    let upstream = responder(&[A, B], "v1");
    let folder = Folder::new();
    let toml = [
        DISK,
        &sharing(&relay.to_string()),
        &mount(&[&upstream.url]),
        LOGIN,
    ]
    .concat();
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.entity(A).await;
    proxy.entity(B).await;
    eventually(async || records(&redis).len() == 2 && !has_lease(&redis)).await;

    is_cut.store(true, Relaxed);
    redis.cli("client kill type normal");
    proxy
        .purge(json!({"identifier": A}))
        .await
        .expect(200, r#""stores_told":false"#);
    upstream.answer(Answer::status(403));
    proxy.advance(1000);
    assert_eq!(proxy.entity(B).await.status, 502);
    let clock = proxy.stop().await;

    is_cut.store(false, Relaxed);
    upstream.break_down();
    let proxy = Proxy::start_at(&folder, &toml, clock).await;
    assert_eq!(proxy.entity(A).await.status, 502);
    assert_eq!(proxy.entity(B).await.status, 502);
    assert_ne!(redis.cli("xlen metagate:purges").trim(), "0");
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_replica_with_a_stale_copy_learns_that_another_was_told_to_drop_it() {
    for status in [403, 404] {
        let redis = Redis::start("").await;
        let upstream = Upstream::always(document("v1").control("max-age=0"));
        let toml = sharing(&redis.host()) + &mount(&[&upstream.url]) + LOGIN;
        let told = Proxy::start(&toml).await;
        let other = Proxy::start(&toml).await;
        other.entity(&hashed(A)).await.expect(200, "v1");
        eventually(async || !has_lease(&redis)).await;
        upstream.answer(Answer::status(status));
        assert_ne!(told.entity(A).await.status, 200);
        told.stop().await;
        upstream.break_down();
        assert_eq!(other.entity(&hashed(A)).await.status, 502);
    }
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_purge_goes_to_the_new_master_while_the_old_one_still_takes_writes() {
    let old = Redis::start("").await;
    let new = Redis::start(&format!("replicaof 127.0.0.1 {}", old.port)).await;
    eventually(async || {
        new.cli("info replication")
            .contains("master_link_status:up")
    })
    .await;
    let sentinel = Redis::start(&format!("sentinel monitor main 127.0.0.1 {} 1", old.port)).await;
    let upstream = responder(&[A], "v1");
    let section = format!(
        "[redis]\nurl = 'redis+sentinel://{}/main'\ntimeout = '5s'\n",
        sentinel.host()
    );
    let proxy = Proxy::start(&(section + &mount(&[&upstream.url]))).await;
    eventually(async || sentinel.cli("sentinel failover main").trim() == "OK").await;
    let port = new.port.to_string();
    eventually(async || {
        sentinel
            .cli("sentinel get-master-addr-by-name main")
            .contains(&port)
    })
    .await;
    proxy
        .purge(json!({"identifier": A}))
        .await
        .expect(200, r#""stores_told":true"#);
    assert_ne!(new.cli("xlen metagate:purges").trim(), "0");
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_purge_covers_the_records_of_a_replica_whose_clock_is_ahead() {
    let redis = Redis::start("").await;
    let upstream = responder(&[A], "old");
    let toml = sharing(&redis.host()) + &mount(&[&upstream.url]);
    let ahead = Proxy::start(&toml).await;
    let behind = Proxy::start(&toml).await;
    ahead.advance(30);
    ahead.entity(A).await;
    let field = |key: &str, name| {
        redis
            .cli(&format!("hget {key} {name}"))
            .trim()
            .parse::<u64>()
            .unwrap()
    };
    eventually(async || records(&redis).len() == 1).await;
    eventually(async || field("metagate:fleet", "clock") > field(&records(&redis)[0], "asked"))
        .await;
    upstream.script(knowing(&[A], "new"));
    behind.purge(json!({"identifier": A})).await;
    behind.entity(A).await.expect(200, "new");
    eventually(async || ahead.entity(A).await.text().contains("new")).await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn closed_connections_are_replaced_without_a_warning_or_a_second_fetch() {
    let redis = Redis::start("").await;
    let upstream = responder(&[A], "v1");
    let toml = sharing(&redis.host()) + &mount(&[&upstream.url]);
    let first = Binary::run(&toml).await;
    let second = Binary::run(&toml).await;
    for proxy in [&first, &second] {
        redis.cli("client kill type normal");
        proxy.entity(A).await.expect(200, "v1");
        assert!(!proxy.log().contains("redis store"), "{}", proxy.log());
    }
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_lease_outlasts_the_records_of_a_full_redis() {
    let redis = Redis::start("maxmemory 3mb\nmaxmemory-policy volatile-ttl").await;
    let upstream = Upstream::new(|seen| match seen.path().split_once("/entities/") {
        Some((_, id)) => metadata(entity(id, &"x".repeat(40_000))),
        None => Answer::never(),
    });
    let proxy =
        Proxy::start(&[&sharing(&redis.host()), &mount(&[&upstream.url]), IMPATIENT].concat())
            .await;
    let _leased = tokio::spawn(proxy.get("/mdq/entities").attempt());
    eventually(async || upstream.count() == 1).await;
    let lease = redis.cli("keys *:lease");
    for number in 0..150 {
        proxy.entity(&format!("urn:{number}")).await;
    }
    assert!(!redis.cli("info stats").contains("evicted_keys:0"));
    assert_eq!(redis.cli(&format!("exists {}", lease.trim())).trim(), "1");
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_large_record_passes_through_no_script() {
    let redis = Redis::start("slowlog-log-slower-than 0\nslowlog-max-len 100000").await;
    let upstream = Upstream::always(document(&"x".repeat(600_000)));
    let toml = sharing(&redis.host()) + &mount(&[&upstream.url]);
    for _ in 0..2 {
        let proxy = Proxy::start(&toml).await;
        proxy.entity(A).await.expect(200, "xxx");
        proxy.stop().await;
    }
    assert_eq!(upstream.count(), 1);
    // The log has each command's arguments and then its client, which for a script's is no address.
    let log = redis.cli("slowlog get 100000");
    let lines: Vec<_> = log.lines().collect();
    let reads: Vec<_> = lines
        .windows(4)
        .filter(|words| words[0] == "HGET" && words[2] == "0")
        .collect();
    assert_eq!(reads.len(), 1);
    assert!(reads[0][3].starts_with("127.0.0.1:"), "{reads:?}");
    let writes = lines.windows(3).filter(|words| {
        words[0] == "HSET" && words[1].starts_with("metagate:{") && words[2] == "0"
    });
    assert!(writes.map(|words| words[1]).all(|key| !key.ends_with('}')));
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn an_emptied_redis_is_given_the_tables_aggregates_and_listings_again() {
    let redis = Redis::start("").await;
    let feed =
        Upstream::always(metadata(aggregate("", &[entity(A, "v1")])).control("max-age=9999"));
    let anchor = Anchor::new(0..3, Dialect::Opaque);
    let node = iiidap::node("a");
    let tln = iiidap::tln(&json!([[["86"], [node.url]]]));
    let mdq = format!("[[mdq]]\nupstream = [{{ aggregate = '{}' }}]\n", feed.url);
    let toml = [
        sharing(&redis.host()),
        mdq,
        anchor::mount("", &[&anchor]),
        iiidap::mount(&tln),
    ]
    .concat();
    let _veteran = Proxy::start(&toml).await;
    eventually(async || records(&redis).len() == 4).await;
    for upstream in [&feed, &*anchor, &tln] {
        upstream.break_down();
    }
    redis.cli("flushall");
    eventually(async || records(&redis).len() == 4).await;
    let newcomer = Proxy::start(&toml).await;
    newcomer.entity(A).await.expect(200, "v1");
    assert_eq!(newcomer.answerer("86.1").await, "a");
    assert_eq!(
        newcomer.get("/federation/list").await.json(),
        json!(members(0..3))
    );
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn an_aggregate_that_redis_will_not_take_is_not_offered_again_and_again() {
    let redis = Redis::start("proto-max-bulk-len 1mb").await;
    let feed = Upstream::always(metadata(aggregate(
        "",
        &[entity(A, &"x".repeat(1_100_000))],
    )));
    let mdq = format!("[[mdq]]\nupstream = [{{ aggregate = '{}' }}]\n", feed.url);
    let proxy = Proxy::start(&(sharing(&redis.host()) + &mdq)).await;
    // A session that lasts for some ticks has made its offer, and is still there.
    eventually(async || redis.cli("client list").contains(" age=3 ")).await;
    assert!(is_store_up(&proxy).await);
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn an_old_record_that_turns_up_during_a_lease_does_not_pass_for_its_result() {
    let redis = Redis::start("").await;
    let upstream = Upstream::always(document("old").control("max-age=100, must-revalidate"));
    let toml = sharing(&redis.host()) + &mount(&[&upstream.url]) + IMPATIENT;
    let first = Proxy::start(&toml).await;
    first.entity(A).await;
    let clock = first.stop().await;
    let record = records(&redis).remove(0);
    redis.cli(&format!("rename {record} aside"));
    clock.advance(std::time::Duration::from_secs(1000));

    let gate = Gate::new();
    upstream.answer(document("new").after(&gate));
    let holder = Proxy::start_at(&Folder::new(), &toml, clock.clone()).await;
    let waiter = Proxy::start_at(&Folder::new(), &toml, clock).await;
    let _holding = tokio::spawn(holder.entity(A).into_future());
    eventually(async || upstream.count() == 2).await;
    let waiting = tokio::spawn(waiter.entity(A).into_future());
    eventually(async || waiter.status().await["cache"]["fetches_under_way"] == 1).await;
    redis.cli(&format!("rename aside {record}"));
    eventually(async || waiter.status().await["cache"]["documents"]["entries"] == 1).await;
    gate.cancel();
    waiting.await.unwrap().expect(200, "new");
}

/// Asks for entities while the proxy tries three times to connect again.
async fn expect_one_warning(proxy: &Binary, redis: &Redis) {
    let mut connections = std::collections::HashSet::new();
    let mut number = 0;
    eventually(async || {
        number += 1;
        proxy.entity(&format!("urn:{number}")).await.expect(404, "");
        let stats = redis.cli("info stats");
        let total = stats.split("total_connections_received:").nth(1).unwrap();
        let total: usize = total.lines().next().unwrap().trim().parse().unwrap();
        // Each look at the statistics is a connection too.
        connections.insert(total - number);
        connections.len() > 6 && !is_store_up(proxy).await
    })
    .await;
    assert_eq!(
        proxy.log().matches("redis store is").count(),
        1,
        "{}",
        proxy.log()
    );
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_missing_permission_is_one_warning() {
    join_all(["eval", "xadd", "pttl"].map(async |denied| {
        let redis = Redis::start(&format!("user app on >secret ~* +@all -{denied}")).await;
        let upstream = responder(&[], "");
        let mut toml = sharing(&format!("app@{}", redis.host()));
        toml += "password.file = 'password'\n";
        toml += &mount(&[&upstream.url]);
        let proxy = Binary::run_in(Folder::new().write("password", "secret"), &toml).await;
        expect_one_warning(&proxy, &redis).await;
    }))
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_dead_shard_is_one_warning_and_costs_only_its_own_records() {
    let buses = [free_port(), free_port()];
    let mut nodes = Vec::new();
    for bus in buses {
        let settings =
            format!("cluster-enabled yes\ncluster-port {bus}\ncluster-node-timeout 600000");
        nodes.push(Redis::start(&settings).await);
    }
    // The doomed shard holds the fleet's clock, but neither the purges nor the first probe.
    let slot = |key| {
        nodes[0]
            .cli(&format!("cluster keyslot {key}"))
            .trim()
            .parse::<u16>()
            .unwrap()
    };
    let kept = ["metagate:purges", "probe"].map(slot);
    let lost = slot("metagate:fleet");
    for (node, is_kept) in nodes.iter().zip([true, false]) {
        let slots = (0..16_384)
            .filter(|slot| ((*slot < 8192 && *slot != lost) || kept.contains(slot)) == is_kept);
        let slots: Vec<_> = slots.map(|slot| slot.to_string()).collect();
        node.cli(&format!("cluster addslots {}", slots.join(" ")));
        node.cli(&format!(
            "cluster meet 127.0.0.1 {} {}",
            nodes[0].port, buses[0]
        ));
    }
    let is_formed = |node: &Redis| {
        let info = node.cli("cluster info");
        info.contains("cluster_state:ok") && info.contains("cluster_slots_assigned:16384")
    };
    eventually(async || nodes.iter().all(is_formed)).await;
    let upstream = responder(&[], "");
    let section = format!(
        "[redis]\nurl = 'redis+cluster://{}'\ntimeout = '5s'\n",
        nodes[0].host()
    );
    let toml = section + &mount(&[&upstream.url]);
    let proxy = Binary::run(&toml).await;
    assert!(is_store_up(&proxy).await);
    nodes.pop();
    let records = || nodes[0].cli("keys metagate:{*}").lines().count();
    let before = records();
    for number in 0..100 {
        proxy.entity(&format!("urn:later:{number}")).await;
    }
    eventually(async || records() > before + 20 && !is_store_up(&proxy).await).await;
    let log = proxy.log();
    assert_eq!(log.matches("redis store is").count(), 1, "{log}");

    let asked = upstream.count();
    let replica = Binary::run(&toml).await;
    for number in 0..100 {
        replica.entity(&format!("urn:later:{number}")).await;
    }
    assert!(upstream.count() - asked < 80, "a new replica uses the rest");
}
