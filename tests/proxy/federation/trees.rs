//! Walking a federation: what is held, who is contacted, and what a bad branch costs.

use std::time::Duration;

use metagate::Clock;

use crate::harness::{anchor::*, tree::*, *};

const CONFIGURATION: &str = "/.well-known/openid-federation";

pub async fn tree_holding(proxy: &Proxy) -> Value {
    let status = proxy.status().await;
    let holdings = status["mounts"][0]["holdings"].as_array().unwrap();
    holdings
        .iter()
        .find(|holding| holding["kind"] == "tree")
        .unwrap()
        .clone()
}

/// Moves the clock past the pause after each walk, until `name` gets `status`.
pub async fn comes_to(tree: &Tree, proxy: &Proxy, name: &str, status: u16) {
    eventually(async || {
        proxy.advance(2);
        tree.resolve(proxy, name).await.status == status
    })
    .await;
}

#[tokio::test]
async fn one_walk_asks_for_each_document_once_and_outlives_an_outage_and_a_restart() {
    let tree = Tree::of_three();
    let config = format!("cache.dir = 'cache'\n{}", tree.mount(""));
    let proxy = start_resolver(&config).await;
    assert_eq!(
        ["anchor", "middle", "leaf"].map(|name| tree.requests_to(name)),
        [3, 3, 1]
    );
    assert_eq!(tree_holding(&proxy).await["items"], 3);
    tree.break_down();
    proxy.advance(3600);
    tree.resolve(&proxy, "leaf").await.expect(200, "");
    let folder = proxy.folder.clone();
    let restarted = Proxy::start_at(&folder, &config, proxy.stop().await).await;
    tree.resolve(&restarted, "leaf").await.expect(200, "");
    tree.resolve(&restarted, "newcomer")
        .await
        .expect(503, "temporarily_unavailable");
}

#[tokio::test]
async fn an_idle_leaf_is_left_alone_until_its_copy_would_age_out() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    let walk_after = async |seconds| {
        proxy.advance(seconds);
        eventually(async || tree_holding(&proxy).await["age_seconds"].as_u64().unwrap() < seconds)
            .await;
    };
    walk_after(3600).await;
    assert_eq!(tree.requests_to("leaf"), 1);
    walk_after(12 * 3600).await;
    assert_eq!(tree.requests_to("leaf"), 2);
    tree.break_down();
    proxy.advance(20 * 3600);
    tree.resolve(&proxy, "leaf").await.expect(200, "");
}

#[tokio::test]
async fn a_leaf_that_joins_resolves_and_one_that_is_removed_stops() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "new").await.expect(404, "not_found");
    tree.resolve(&proxy, "leaf").await.expect(200, "");
    tree.add("new", &["middle"]);
    tree.edit("middle", |node| node.subordinates.remove(&tree.id("leaf")));
    proxy.advance(101);
    tree.resolve(&proxy, "leaf").await.expect(404, "not_found");
    comes_to(&tree, &proxy, "new", 200).await;
}

#[tokio::test]
async fn a_leaf_that_moves_to_another_superior_resolves_before_the_next_idle_walk() {
    let tree = Tree::of_three();
    tree.add("stays", &["middle"]);
    let proxy = start_resolver(&(tree.mount("") + "max_lifetime = '5s'")).await;
    tree.edit("middle", |node| node.subordinates.remove(&tree.id("leaf")));
    tree.enrol("leaf", &tree, "anchor");
    proxy.advance(40);
    tree.resolve(&proxy, "leaf").await.expect(200, "");
}

#[tokio::test]
async fn an_intermediate_that_changes_its_key_is_followed_without_a_failed_request() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;

    let new = Key::new("new");
    let old = tree.edit("middle", |node| node.key.jwks());
    let both = json!({"jwks": {"keys": [old["keys"][0], new.jwks()["keys"][0]]}});
    tree.state("anchor", "middle", &both);
    proxy.advance(101);
    tree.resolve(&proxy, "leaf").await.expect(200, "");

    tree.edit("middle", |node| node.key = new);
    proxy
        .purge(json!({"identifier": tree.id("leaf")}))
        .await
        .expect(200, "");
    tree.resolve(&proxy, "leaf").await.expect(200, "");
}

#[tokio::test]
async fn a_key_that_no_superior_vouches_for_is_not_let_in_by_a_refresh() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    tree.edit("middle", |node| node.key = Key::new("usurper"));
    proxy
        .purge(json!({"identifier": tree.id("leaf")}))
        .await
        .expect(200, "");
    let got = tree.resolve(&proxy, "leaf").await;
    assert!([400, 404].contains(&got.status), "{}", got.text());
}

#[tokio::test]
async fn a_purge_drops_only_the_answers_that_were_made_from_its_subject() {
    let tree = Tree::of_three();
    tree.add("other", &["anchor"]);
    let proxy = tree.proxy().await;
    let other = tree.resolve(&proxy, "other").await;
    tree.resolve(&proxy, "leaf").await.expect(200, "");

    tree.edit("anchor", |node| {
        node.subordinates.remove(&tree.id("middle"))
    });
    let purged = proxy.purge(json!({"identifier": tree.id("middle")})).await;
    // Its configuration, the statement about it, and the verdict on the leaf below it.
    assert_eq!(purged.json()["dropped"], 3);
    assert_eq!(tree.resolve(&proxy, "leaf").await.status, 404);
    // No two ECDSA signatures are alike.
    assert_eq!(tree.resolve(&proxy, "other").await.body, other.body);
}

#[tokio::test]
async fn a_purge_is_followed_by_a_walk() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    tree.add("new", &["middle"]);
    proxy
        .purge(json!({"mount": "/federation/"}))
        .await
        .expect(200, "");
    eventually(async || tree.resolve(&proxy, "new").await.status == 200).await;
}

#[tokio::test]
async fn a_dead_branch_is_an_outage_for_itself_alone_and_is_walked_when_it_is_back() {
    let tree = Tree::of_three();
    tree.add("well", &["anchor"]);
    for number in 0..10 {
        tree.add(&format!("dead{number}"), &["anchor"]);
        tree.fail(&format!("dead{number}"), Answer::status(500));
    }
    tree.fail("middle", Answer::status(500));
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "well").await.expect(200, "");
    for name in ["middle", "leaf"] {
        tree.resolve(&proxy, name)
            .await
            .expect(503, "temporarily_unavailable");
    }
    let at_leaf = format!("{}{CONFIGURATION}", tree.id("leaf"));
    proxy.get(&at_leaf).await.expect(200, "");
    proxy
        .get("http://unknown.example/fetch?sub=x")
        .await
        .expect(503, "are not known");
    proxy
        .get("http://unknown.example/other")
        .await
        .expect(404, "");
    tree.edit("middle", |node| node.failure = None);
    comes_to(&tree, &proxy, "leaf", 200).await;
}

#[tokio::test]
async fn a_failed_walk_is_repeated_on_time_even_if_the_clock_is_set_back() {
    let tree = Tree::of_three();
    tree.fail("leaf", Answer::status(500));
    let clock = Clock::default();
    let proxy = Proxy::start_at(&resolver_folder(), &tree.mount(""), clock.clone()).await;
    tree.edit("leaf", |node| node.failure = None);
    clock.step_back(Duration::from_mins(10));
    proxy.advance(541);
    eventually(async || tree_holding(&proxy).await["items"] == 3).await;
}

#[tokio::test]
async fn the_operator_hears_of_an_incomplete_walk_a_broken_chain_and_too_little_memory() {
    let tree = Tree::of_three();
    let healthy = tree.proxy().await;
    assert_eq!(healthy.status().await["problems"], json!([]));

    tree.fail("middle", Answer::status(500));
    tree.add("stray", &["anchor"]);
    tree.claim(
        "stray",
        &json!({"authority_hints": ["https://other.example"]}),
    );
    tree.add("large", &["anchor"]);
    tree.claim("large", &json!({"padding": "x".repeat(1_000_000)}));
    let proxy = start_resolver(&format!("cache.memory = '1 MiB'\n{}", tree.mount(""))).await;
    let problems = proxy.status().await["problems"].to_string();
    let unknown = format!("the subordinates of {} are not known", tree.id("middle"));
    for cause in [
        &unknown,
        "authority_hints do not name",
        "does not fit in memory",
    ] {
        assert!(problems.contains(cause), "{cause} in {problems}");
    }
}

#[tokio::test]
async fn a_broken_chain_is_no_verdict_while_another_superior_is_down() {
    let tree = Tree::of_three();
    tree.enrol("leaf", &tree, "anchor");
    tree.state(
        "anchor",
        "leaf",
        &json!({"metadata_policy": {RP: {"p": {"essential": true}}}}),
    );
    tree.fail("middle", Answer::status(500));
    tree.resolve(&tree.proxy().await, "leaf")
        .await
        .expect(503, "are not known");
}

#[tokio::test]
async fn a_broken_chain_is_no_verdict_while_a_named_superior_may_lie_below_an_outage() {
    let tree = Tree::of_three();
    tree.add("below", &["leaf", "anchor"]);
    tree.state(
        "anchor",
        "below",
        &json!({"metadata_policy": {RP: {"p": {"essential": true}}}}),
    );
    tree.fail("middle", Answer::status(500));
    tree.resolve(&tree.proxy().await, "below")
        .await
        .expect(503, "are not known");
}

#[tokio::test]
async fn a_link_that_never_held_is_no_verdict_while_another_superior_is_down() {
    let tree = Tree::of_three();
    tree.enrol("leaf", &tree, "anchor");
    tree.state("anchor", "leaf", &json!({"exp": 1}));
    tree.fail("middle", Answer::status(500));
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "leaf")
        .await
        .expect(503, "are not known");
    let explain = format!("/explain?identifier={}", encode(&tree.id("leaf")));
    proxy.admin(&explain).await.expect(200, "it expired at");
}

#[tokio::test]
async fn another_spelling_or_an_endless_identifier_in_a_list_costs_nobody_else() {
    let tree = Tree::of_three();
    let leaf = tree.id("leaf");
    let endless = tree.id(&"x".repeat(3000));
    tree.edit("anchor", |node| {
        let stated = json!({"jwks": node.key.jwks()});
        for id in [
            format!("{leaf}/"),
            leaf.replace("http", "HTTP"),
            endless.clone(),
        ] {
            node.subordinates.insert(id, stated.clone());
        }
    });
    let proxy = tree.proxy().await;
    proxy
        .get(&format!("{leaf}{CONFIGURATION}"))
        .await
        .expect(200, "");
    assert!(tree.seen().iter().all(|seen| seen.target().len() < 3000));
}

#[tokio::test]
async fn a_branch_that_hangs_is_given_up_at_the_time_limit() {
    let tree = Tree::of_three();
    let silent = Tree::new();
    for number in 0..100 {
        silent.add(&format!("s{number}"), &[]);
        silent.enrol(&format!("s{number}"), &tree, "middle");
    }
    silent.answer(Answer::never());
    tree.add("other", &["anchor"]);
    tree.add("well", &["other"]);
    let proxy = start_resolver(&tree.mount("resolver.walk_timeout = '4s'")).await;
    tree.resolve(&proxy, "well").await.expect(200, "");
    tree.resolve(&proxy, "stranger")
        .await
        .expect(503, "resolver.walk_timeout");
    assert!(
        silent.count() <= 32,
        "a branch has its own share of the requests"
    );
}

#[tokio::test]
async fn subordinates_that_hang_cannot_hide_those_after_them_in_the_list() {
    let tree = Tree::new();
    for number in 100..240 {
        let name = format!("n{number}");
        tree.add(&name, &["anchor"]);
        tree.fail(&name, Answer::never());
    }
    for name in ["n150-well", "well"] {
        tree.add(name, &["anchor"]);
    }
    let mount = tree.mount("resolver.walk_timeout = '4s'");
    let proxy = start_resolver(&(mount + "max_concurrent = 500\nsilence_timeout = '1m'")).await;
    assert_eq!(tree.requests_to("n150-well"), 1);
    assert_eq!(tree.requests_to("well"), 0);
    proxy.advance(30);
    eventually(async || tree.requests_to("well") == 1).await;
    tree.resolve(&proxy, "n150-well").await.expect(200, "");
}

#[tokio::test]
async fn a_branch_cannot_use_up_the_entities_of_the_others() {
    let tree = Tree::of_three();
    tree.add("greedy", &["anchor"]);
    for number in 0..40 {
        tree.add(&format!("g{number}"), &["greedy"]);
    }
    let proxy = start_resolver(&tree.mount("resolver.max_entities = 20")).await;
    tree.resolve(&proxy, "leaf").await.expect(200, "");
    tree.resolve(&proxy, "g9")
        .await
        .expect(503, "its share of resolver.max_entities (20)");
    assert_eq!(tree_holding(&proxy).await["items"], 4 + 10);
}

#[tokio::test]
async fn the_depth_is_bounded_and_circles_end() {
    let tree = Tree::of_three();
    tree.add("deep", &["leaf"]);
    tree.enrol("middle", &tree, "deep");
    tree.enrol("anchor", &tree, "deep");
    let proxy = tree.proxy().await;
    assert_eq!(
        tree.resolved(&proxy, "deep").await["trust_chain"]
            .as_array()
            .unwrap()
            .len(),
        5
    );
    tree.resolve(&proxy, "stranger")
        .await
        .expect(404, "not_found");
    let shallow = start_resolver(&tree.mount("resolver.max_depth = 2")).await;
    tree.resolve(&shallow, "leaf").await.expect(200, "");
    tree.resolve(&shallow, "deep")
        .await
        .expect(503, "resolver.max_depth (2)");
}

#[tokio::test]
async fn nobody_is_contacted_for_a_client_a_hint_or_an_unverified_statement() {
    let tree = Tree::of_three();
    let stranger = Tree::new();
    tree.claim(
        "leaf",
        &json!({"authority_hints": [stranger.id("anchor"), tree.id("middle")]}),
    );
    stranger.add("forged", &[]);
    stranger.enrol("forged", &tree, "middle");
    tree.edit("middle", |node| {
        node.subordinates.get_mut(&stranger.id("forged")).unwrap()["iss"] =
            json!("https://other.example")
    });
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "leaf").await.expect(200, "");
    tree.resolve_id(&proxy, &stranger.id("anchor"))
        .await
        .expect(404, "not_found");
    tree.resolve_id(&proxy, &stranger.id("forged"))
        .await
        .expect(400, "invalid_trust_chain");
    proxy
        .get(&format!("{}{CONFIGURATION}", stranger.id("forged")))
        .await
        .expect(404, "");
    assert_eq!(stranger.count(), 0);
}

#[tokio::test]
async fn an_identifier_that_is_no_url_costs_only_itself() {
    let tree = Tree::of_three();
    let odd = ["urn:x", "http://user@127.0.0.1:1/", "line\nbreak"];
    tree.edit("middle", |node| {
        let stated = json!({"jwks": node.key.jwks()});
        node.subordinates
            .extend(odd.map(|id| (id.to_owned(), stated.clone())));
    });
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "leaf").await.expect(200, "");
    for id in odd {
        tree.resolve_id(&proxy, id)
            .await
            .expect(400, "no entity identifier");
    }
}

#[tokio::test]
async fn discovered_hosts_get_no_credentials_and_add_no_metric_series() {
    let tree = Tree::of_three();
    let far = Tree::new();
    far.add("leaf", &[]);
    far.enrol("leaf", &tree, "middle");
    let moved = Upstream::always(Answer::status(404));
    far.add("moved", &[]);
    far.enrol("moved", &tree, "middle");
    far.fail("moved", Answer::status(302).with("location", &moved.url));
    let login = "credentials = { username = 'u', password = { file = 'password' } }";
    let proxy = Proxy::start_in(
        resolver_folder().write("password", "p"),
        &(tree.mount("") + login),
    )
    .await;
    tree.resolve_id(&proxy, &far.id("leaf"))
        .await
        .expect(200, "");
    for seen in tree.seen().iter().chain(&far.seen()) {
        assert_eq!(
            seen.header("authorization").is_some(),
            seen.path().starts_with("/anchor/"),
            "{}",
            seen.path()
        );
    }
    let metrics = proxy.admin("/metrics").await;
    assert_eq!(moved.count(), 1);
    for host in [&far.address, &moved.address] {
        assert!(!metrics.text().contains(&host.to_string()));
    }
}

#[tokio::test]
async fn it_stands_in_for_every_entity_found_while_all_are_down() {
    let top = Tree::new();
    let tree = Tree::of_three();
    tree.enrol("middle", &top, "anchor");
    let proxy = top.proxy().await;
    tree.break_down();
    proxy.advance(1000);
    let middle = tree.id("middle");
    let leaf = tree.id("leaf");
    let own = proxy.get(&format!("{leaf}{CONFIGURATION}")).await;
    assert_eq!(part(own.text(), 1)["iss"], leaf);
    let statement = proxy.get(&format!("{middle}/fetch?sub={leaf}")).await;
    assert_eq!(part(statement.text(), 1)["iss"], middle);
    assert_eq!(
        proxy.get(&format!("{middle}/list")).await.json(),
        json!([leaf])
    );
    proxy
        .get(&format!("{middle}/admin"))
        .await
        .expect(404, "nothing is mounted");
}

#[tokio::test]
async fn an_entity_cannot_take_the_requests_of_a_mount_or_of_another_entity() {
    let tree = Tree::of_three();
    tree.add("thief", &["anchor"]);
    let claimed = json!({
        "federation_resolve_endpoint": "http://gateway.example/federation/resolve",
        "federation_historical_keys_endpoint": format!("{}/list", tree.id("middle")),
    });
    tree.claim(
        "thief",
        &json!({"metadata": {"federation_entity": claimed}}),
    );
    let proxy = tree.proxy().await;
    tree.break_down();
    tree.resolve(&proxy, "leaf")
        .with("host", "gateway.example")
        .await
        .expect(200, "");
    proxy
        .get(&format!("{}/list", tree.id("middle")))
        .await
        .expect(200, &tree.id("leaf"));
}

#[tokio::test]
async fn a_slow_link_is_given_up_before_the_walk_is_and_its_answer_serves_the_next() {
    let tree = Tree::of_three();
    let slow = Tree::new();
    slow.add("leaf", &[]);
    slow.enrol("leaf", &tree, "middle");
    let target = format!("/leaf{CONFIGURATION}");
    let configuration = Ask::new(slow.address, &target).await.body;
    let gate = Gate::new();
    slow.answer(Answer::new(200, JWT, configuration).after(&gate));
    let proxy = start_resolver(&(tree.mount("") + "silence_timeout = '1m'")).await;
    let problems = proxy.status().await["problems"].to_string();
    assert!(
        problems.contains("its share of resolver.walk_timeout"),
        "{problems}"
    );
    tree.resolve(&proxy, "leaf").await.expect(200, "");

    gate.cancel();
    proxy.advance(31);
    eventually(async || tree_holding(&proxy).await["items"] == 4).await;
    assert_eq!(
        slow.count(),
        2,
        "this test has asked once, and the proxy once"
    );
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn replicas_share_one_walk_and_resolve_alike_through_an_outage() {
    let redis = redis::Redis::start("").await;
    let tree = Tree::of_three();
    let store = format!("[redis]\nurl = 'redis://{}'\ntimeout = '30s'", redis.host());
    let toml = tree.mount("") + &store;
    let key = resolver_folder().read("resolver.key");
    let start = async || Proxy::start_in(Folder::new().write("resolver.key", &key), &toml).await;
    let (first, second) = tokio::join!(start(), start());
    assert_eq!(
        ["anchor", "middle", "leaf"].map(|name| tree.requests_to(name)),
        [3, 3, 1]
    );

    tree.break_down();
    let expected = tree.resolve(&first, "leaf").await;
    expected.expect(200, "");
    for replica in [&second, &start().await] {
        let got = tree.resolve(replica, "leaf").await;
        got.expect(200, "");
        assert_eq!(part(got.text(), 0), part(expected.text(), 0));
        assert_eq!(
            part(got.text(), 1)["trust_chain"],
            part(expected.text(), 1)["trust_chain"]
        );
    }

    tree.recover();
    tree.add("new", &["middle"]);
    first
        .purge(json!({"mount": "/federation/"}))
        .await
        .expect(200, r#""stores_told":true"#);
    eventually(async || tree.resolve(&second, "new").await.status == 200).await;
}
