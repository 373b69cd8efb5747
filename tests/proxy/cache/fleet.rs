//! Replicas that share Redis. These need `redis-server`, so only `cargo test -- --ignored` runs them.

use futures_util::future::join_all;

use crate::harness::{
    anchor::{Anchor, Dialect, ids, members},
    redis::{Redis, free_port},
    saml::*,
    *,
};

fn sharing(url: &str) -> String {
    // A busy test machine must not pass for a slow Redis.
    format!("[redis]\nurl = '{url}'\ntimeout = '5s'\n")
}

async fn is_joined<P>(proxy: &Proxy<P>) -> bool {
    proxy.status().await["cache"]["stores"][0]["up"] == true
}

/// Three replicas make one fetch for each of several entities, and a purge at one reaches all.
async fn expect_one_cache(folder: &Folder, section: &str) {
    let (gate, ids) = (
        Gate::new(),
        ["urn:1", "urn:2", "urn:3", "urn:4", "urn:5", "urn:6"],
    );
    let held_back = gate.clone();
    let upstream = Upstream::new(move |seen| knowing(&ids[1..], "v1")(seen).after(&held_back));
    let mut fleet = Vec::new();
    for _ in 0..3 {
        fleet.push(Proxy::start_in(folder, &format!("{section}{}", mount(&[&upstream.url]))).await);
    }
    let asking = join_all(
        fleet
            .iter()
            .flat_map(|proxy| ids.map(|id| tokio::spawn(proxy.entity(id).into_future()))),
    );
    for proxy in &fleet {
        eventually(async || proxy.status().await["cache"]["fetches_under_way"] == ids.len()).await;
        assert!(is_joined(proxy).await, "{}", proxy.status().await["cache"]);
    }
    gate.cancel();
    let answers: Vec<_> = asking
        .await
        .into_iter()
        .map(|got| {
            got.map(|got| (got.status, got.header("etag").to_owned()))
                .unwrap()
        })
        .collect();
    assert!(
        answers
            .chunks(ids.len())
            .all(|replica| replica == &answers[..ids.len()])
    );
    assert_eq!(
        (answers[0].0, answers[1].0, upstream.count()),
        (404, 200, ids.len())
    );

    upstream.script(knowing(&ids, "v2"));
    fleet[0]
        .purge(json!({"identifier": "urn:2"}))
        .await
        .expect(200, r#""stores_told":true"#);
    for proxy in fleet.iter().rev() {
        eventually(async || proxy.entity("urn:2").await.text().contains("v2")).await;
        proxy.entity("urn:3").await.expect(200, "v1");
    }
    assert_eq!(upstream.count(), ids.len() + 1);
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn replicas_share_a_standalone_server() {
    let redis = Redis::start("requirepass p@ss").await;
    expect_one_cache(
        &Folder::new(),
        &sharing(&format!("redis://:p%40ss@{}/3", redis.host())),
    )
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn replicas_share_a_server_with_tls_a_client_certificate_and_a_user() {
    let (authority, folder) = (Authority::new(), Folder::new());
    authority.issue("localhost").save(
        folder
            .write("ca.pem", authority.pem())
            .write("password", "s3cret\n"),
        "server",
    );
    let tls = "port 0\ntls-port PORT\ntls-cert-file server.pem\ntls-key-file server.key\ntls-ca-cert-file ca.pem";
    let redis = Redis::start_on(
        free_port(),
        &folder,
        &format!("{tls}\nuser default off\nuser gate on >s3cret ~metagate:* +@all"),
    )
    .await;
    let keys = format!(
        "ca = 'ca.pem'\npassword.file = 'password'\nidentity = {}\n",
        authority.issue("gate").save(&folder, "client")
    );
    expect_one_cache(
        &folder,
        &(sharing(&format!("rediss://gate@localhost:{}", redis.port)) + &keys),
    )
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn replicas_share_a_cluster_of_three() {
    let buses = [(); 3].map(|()| free_port());
    let nodes = join_all(buses.map(async |bus| {
        Redis::start(&format!(
            "cluster-enabled yes\ncluster-port {bus}\n{USER} +cluster|slots"
        ))
        .await
    }))
    .await;
    for (node, slots) in nodes.iter().zip(["0 5000", "5001 10000", "10001 16383"]) {
        node.cli(&format!("cluster addslotsrange {slots}"));
        node.cli(&format!(
            "cluster meet 127.0.0.1 {} {}",
            nodes[0].port, buses[0]
        ));
    }
    eventually(async || {
        nodes
            .iter()
            .all(|node| node.cli("cluster info").contains("cluster_state:ok"))
    })
    .await;
    expect_one_cache_as_user(&format!(
        "redis+cluster://gate@{},{}",
        nodes[0].host(),
        nodes[1].host()
    ))
    .await;
}

/// With the permissions that the manual gives.
const USER: &str = "user gate on >s3cret ~metagate:* +@read +@write +@scripting";

async fn expect_one_cache_as_user(url: &str) {
    let section = sharing(url) + "password.file = 'password'\n";
    expect_one_cache(Folder::new().write("password", "s3cret"), &section).await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn replicas_share_a_numbered_database() {
    let redis = Redis::start(&format!("{USER} +select")).await;
    expect_one_cache_as_user(&format!("redis://gate@{}/3", redis.host())).await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn one_sentinel_that_is_behind_does_not_outvote_two() {
    let (former, master) = (Redis::start("").await, Redis::start("").await);
    let sentinels = join_all([&former, &master, &master].map(async |named| {
        Redis::start(&format!("sentinel monitor main 127.0.0.1 {} 2", named.port)).await
    }))
    .await;
    let hosts: Vec<_> = sentinels.iter().map(Redis::host).collect();
    let url = format!("redis+sentinel://{}/main", hosts.join(","));
    expect_one_cache(&Folder::new(), &sharing(&url)).await;
    assert_eq!(former.cli("dbsize").trim(), "0");
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn replicas_follow_a_sentinel_to_the_new_master() {
    let (master, dead, upstream) = (
        Redis::start("").await,
        DeadPort::new(),
        responder(&[A, B], "v1"),
    );
    let replica = Redis::start(&format!("replicaof 127.0.0.1 {}", master.port)).await;
    eventually(async || {
        replica
            .cli("info replication")
            .contains("master_link_status:up")
    })
    .await;
    let watch = format!(
        "sentinel monitor main 127.0.0.1 {} 1\nsentinel down-after-milliseconds main 1000",
        master.port
    );
    let sentinel = Redis::start(&format!("{watch}\nsentinel failover-timeout main 2000")).await;
    let section = sharing(&format!(
        "redis+sentinel://{},{}/main",
        dead.host(),
        sentinel.host()
    ));
    let veteran = Proxy::start(&format!("{section}{}", mount(&[&upstream.url]))).await;
    veteran.entity(A).await;
    eventually(async || {
        sentinel
            .cli("sentinel replicas main")
            .contains("master-link-status\nok")
    })
    .await;
    // The record is written after the client has its answer, and replicated after that.
    eventually(async || replica.cli("keys metagate:{*}").contains("metagate")).await;
    drop(master);
    eventually(async || {
        replica.cli("role").starts_with("master")
            && replica.cli("client list").contains("xrange")
            && is_joined(&veteran).await
    })
    .await;
    eventually(async || {
        sentinel
            .cli("sentinel get-master-addr-by-name main")
            .contains(&replica.port.to_string())
    })
    .await;
    let newcomer = Proxy::start(&format!("{section}{}", mount(&[&upstream.url]))).await;
    for (proxy, id) in [(&newcomer, A), (&veteran, B), (&newcomer, B)] {
        proxy.entity(id).await.expect(200, "v1");
    }
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_fleet_makes_one_crawl_and_one_revalidation() {
    let (redis, anchor, clock) = (
        Redis::start("").await,
        Anchor::new(0..7, Dialect::Opaque),
        metagate::Clock::default(),
    );
    let toml = sharing(&format!("redis://{}", redis.host())) + &anchor::mount("", &[&anchor]);
    let fleet = join_all(
        [(); 3].map(async |()| Proxy::start_at(&Folder::new(), &toml, clock.clone()).await),
    )
    .await;
    for crawls in [1, 2] {
        for rows in join_all(fleet.iter().map(|proxy| proxy.walk("limit=3"))).await {
            assert_eq!(ids(&rows), members(0..7));
        }
        assert_eq!(
            (
                anchor.asked("/extended_list").len(),
                anchor.asked("openid-federation").len()
            ),
            (3 * crawls, 1)
        );
        fleet[0].advance(1000);
    }
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_lease_ends_with_its_holder() {
    let (redis, upstream) = (Redis::start("").await, Upstream::always(Answer::never()));
    let toml = sharing(&format!("redis://{}", redis.host())) + &mount(&[&upstream.url]);
    let (doomed, survivor) = (Binary::run(&toml).await, Proxy::start(&toml).await);
    let _lost = tokio::spawn(doomed.entity(A).attempt());
    eventually(async || upstream.count() == 1).await;
    assert!(redis.cli("keys *").contains(":lease"));
    upstream.script(knowing(&[A], "v1"));
    drop(doomed);
    survivor.entity(A).await.expect(200, "v1");
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn replicas_serve_alone_while_redis_hangs_or_is_down_and_then_catch_up() {
    let (redis, upstream) = (Redis::start("").await, responder(&[A, B, C], "v1"));
    let toml = format!(
        "redis.url = 'redis://{}'\n{}",
        redis.host(),
        mount(&[&upstream.url])
    );
    let fleet = [Proxy::start(&toml).await, Proxy::start(&toml).await];
    let all_answer = async |id, mark| {
        join_all(fleet.iter().map(|proxy| proxy.entity(id).into_future()))
            .await
            .iter()
            .all(|got| got.text().contains(mark))
    };
    assert!(all_answer(A, "v1").await);

    redis.process.signal("STOP");
    assert!(all_answer(B, "v1").await && !is_joined(&fleet[0]).await);
    let (port, folder) = (redis.port, redis.folder.clone());
    drop(redis);
    upstream.script(knowing(&[A, C], "v2"));
    assert!(all_answer(C, "v2").await);
    fleet[0]
        .purge(json!({"identifier": A}))
        .await
        .expect(200, r#""stores_told":false"#);

    let _redis = Redis::start_on(port, &folder, "").await;
    eventually(async || {
        all_answer(A, "v2").await && is_joined(&fleet[0]).await && is_joined(&fleet[1]).await
    })
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_record_that_is_damaged_or_of_a_later_version_costs_one_fetch() {
    let (redis, upstream) = (Redis::start("").await, responder(&[A], "v1"));
    let toml = sharing(&format!("redis://{}", redis.host())) + &mount(&[&upstream.url]);
    for (fetches, record) in (1..).zip(["\u{2}later", "\u{1}damaged", "x", "unread"]) {
        let proxy = Proxy::start(&toml).await;
        proxy.entity(A).await.expect(200, "v1");
        assert_eq!(upstream.count(), fetches);
        eventually(async || !redis.cli("keys *").contains(":lease")).await;
        assert_eq!(
            redis.cli(&format!(
                "hset {} record {record}",
                redis.cli("keys metagate:{*").trim()
            )),
            "0\n"
        );
    }
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_purge_reaches_a_fetch_that_is_under_way_on_another_replica() {
    let (redis, gate) = (Redis::start("").await, Gate::new());
    let upstream = Upstream::always(metadata(entity(A, "old")).after(&gate));
    let toml = sharing(&format!("redis://{}", redis.host())) + &mount(&[&upstream.url]);
    let fleet = [Proxy::start(&toml).await, Proxy::start(&toml).await];
    let early = tokio::spawn(fleet[0].entity(A).into_future());
    eventually(async || upstream.count() == 1).await;
    upstream.script(knowing(&[A], "new"));
    fleet[1].purge(json!({"identifier": A})).await;
    gate.cancel();
    early.await.unwrap().expect(200, "old");
    for proxy in &fleet {
        eventually(async || proxy.entity(A).await.text().contains("new")).await;
    }
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_record_from_a_replica_with_a_wrong_clock_is_not_served_past_its_expiry() {
    let (redis, upstream) = (
        Redis::start("").await,
        Upstream::always(metadata(entity_with(A, "v1", &valid_for(1000)))),
    );
    let toml = sharing(&format!("redis://{}", redis.host())) + &mount(&[&upstream.url]);
    let (behind, ahead) = (Proxy::start(&toml).await, Proxy::start(&toml).await);
    ahead.advance(2000);
    behind.entity(A).await.expect(200, "v1");
    ahead.entity(A).await.expect(502, "expired");
}
