//! Members that join, leave, fall silent and change their keys between two walks.

use super::trees::{comes_to, tree_holding};
use crate::harness::{anchor::*, tree::*, *};

fn without_list(tree: &Tree, name: &str) {
    let endpoints = json!({"federation_list_endpoint": ""});
    tree.claim(name, &json!({"metadata": {"federation_entity": endpoints}}));
}

async fn tree_grows_to(proxy: &Proxy, size: usize) {
    proxy
        .hurry_until(async || tree_holding(proxy).await["items"] == size)
        .await;
}

#[tokio::test]
async fn a_newcomer_resolves_while_the_lists_are_fresh_and_joins_the_reserve() {
    for superior in ["anchor", "middle"] {
        let tree = Tree::of_three();
        let proxy = tree.proxy().await;
        tree.resolve(&proxy, "new").await.expect(404, "not_found");
        tree.add("new", &[superior]);
        proxy.advance(11);
        tree.resolve(&proxy, "new").await.expect(200, "");
        tree_grows_to(&proxy, 4).await;
        tree.break_down();
        proxy.advance(3600);
        tree.resolve(&proxy, "new").await.expect(200, "");
    }
}

#[tokio::test]
async fn a_member_that_is_in_no_list_resolves_until_its_statement_goes() {
    type Hide = fn(&Tree);
    let cases: [(&str, Hide); 4] = [
        ("anchor", |tree| {
            tree.answer_at(
                "anchor",
                "list",
                Answer::json(200, &json!([tree.id("middle")])),
            )
        }),
        ("middle", |tree| without_list(tree, "middle")),
        ("middle", |tree| {
            tree.answer_at("middle", "list", error(400, "invalid_request"))
        }),
        ("middle", |tree| {
            tree.answer_at("middle", "list", error(401, "invalid_client"))
        }),
    ];
    for (superior, hide) in cases {
        let tree = Tree::of_three();
        tree.add("hidden", &[superior]);
        hide(&tree);
        let proxy = tree.proxy().await;
        tree.resolve(&proxy, "stranger")
            .await
            .expect(404, "not_found");
        tree.resolve(&proxy, "hidden").await.expect(200, "");
        let is_collected = async || {
            proxy
                .get("/federation/collection")
                .await
                .text()
                .contains("hidden")
        };
        proxy.hurry_until(is_collected).await;

        tree.remove(superior, "hidden");
        proxy.advance(101);
        tree.resolve(&proxy, "hidden")
            .await
            .expect(404, "not_found");
        proxy.hurry_until(async || !is_collected().await).await;
    }
}

#[tokio::test]
async fn strangers_cost_one_round_of_lists_and_no_more_than_the_budget() {
    let tree = Tree::of_three();
    let proxy = start_resolver(&tree.mount("crawl_budget = '3/h'")).await;
    let before = tree.count();
    for number in [0, 0, 0, 1, 2, 3, 4, 5] {
        tree.resolve(&proxy, &format!("s{number}"))
            .await
            .expect(404, "");
    }
    let seen = tree.seen().split_off(before);
    let asked = seen.iter().flat_map(|each| each.values("sub"));
    assert_eq!(asked.collect::<Vec<_>>(), tree.ids(&["s0", "s1", "s2"]));
    assert!(seen.len() <= 3 + 2 * 2, "{}", seen.len());

    without_list(&tree, "middle");
    let proxy = start_resolver(&tree.mount("crawl_budget = '1/h'")).await;
    tree.resolve(&proxy, "stranger").await.expect(404, "");
    tree.resolve(&proxy, "leaf")
        .await
        .expect(503, "crawl_budget");
}

#[tokio::test]
async fn the_copy_of_a_statement_does_not_bring_back_a_member_that_the_list_has_dropped() {
    let tree = Tree::of_three();
    tree.add("gone", &["anchor"]);
    let proxy = tree.proxy().await;
    tree.remove("anchor", "gone");
    let fetch = format!("/anchor/fetch?sub={}", encode(&tree.id("middle")));
    let about_middle = Ask::new(tree.address, &fetch).await.body;
    tree.answer_at("anchor", "fetch", Answer::new(200, JWT, about_middle));
    proxy.advance(101);
    tree_grows_to(&proxy, 3).await;
    tree.resolve(&proxy, "gone").await.expect(404, "");
    tree.answer_at("anchor", "fetch", Answer::status(500));
    proxy.advance(11);
    assert_ne!(tree.resolve(&proxy, "gone").await.status, 200);
}

#[tokio::test]
async fn a_new_key_is_followed_at_once_and_an_unvouched_one_costs_few_requests() {
    for (superior, name) in [("middle", "leaf"), ("anchor", "middle")] {
        let tree = Tree::of_three();
        let proxy = tree.proxy().await;
        let new = Key::new("new");
        let jwks = json!({"jwks": new.jwks()});
        tree.edit(name, |node| node.key = new);
        let order = json!({"identifier": tree.id("leaf")});
        proxy.purge(order).await.expect(200, "");
        let before = tree.count();
        for _ in 0..20 {
            assert_ne!(tree.resolve(&proxy, "leaf").await.status, 200);
        }
        assert!(tree.count() - before < 20, "{}", tree.count() - before);

        tree.state(superior, name, &jwks);
        proxy.advance(11);
        comes_to(&tree, &proxy, "leaf", 200).await;
        assert!(tree_holding(&proxy).await["age_seconds"].as_u64() < Some(100));
    }
}

#[tokio::test]
async fn a_removed_member_is_refused_whoever_else_is_down() {
    for refusal in [error(404, "not_found"), error(400, "invalid_request")] {
        let tree = Tree::of_three();
        tree.add("stays", &["middle"]);
        tree.add("dead", &["anchor"]);
        tree.fail("dead", Answer::status(500));
        let proxy = tree.proxy().await;
        tree.remove("middle", "leaf");
        tree.answer_at("middle", "fetch", refusal);
        for _ in 0..3 {
            proxy.advance(101);
            tree.resolve(&proxy, "leaf").await.expect(404, "not_found");
            eventually(async || tree_holding(&proxy).await["age_seconds"].as_u64() < Some(100))
                .await;
        }
        tree.resolve(&proxy, "stranger")
            .await
            .expect(503, "are not known");
    }
}

#[tokio::test]
async fn a_silent_member_hides_nobody_if_an_honest_filter_says_that_it_is_a_leaf() {
    for (intermediates, status) in [
        (&["middle"][..], 404),
        (&["middle", "dead"], 503),
        (&[], 503),
    ] {
        let tree = Tree::of_three();
        tree.add("dead", &["anchor"]);
        tree.fail("dead", Answer::status(500));
        tree.edit("anchor", |node| {
            node.intermediates = Some(tree.ids(intermediates))
        });
        let proxy = tree.proxy().await;
        tree.resolve(&proxy, "stranger").await.expect(status, "");
        tree.resolve(&proxy, "dead").await.expect(503, "");
        let collection = proxy.get("/federation/collection?limit=0&from=").await;
        assert_eq!(collection.header("metagate-partial"), tree.id("dead"));
        assert_eq!(collection.header("access-control-allow-origin"), "*");
        assert!(
            proxy.status().await["problems"]
                .to_string()
                .contains(&tree.id("dead"))
        );
    }
}

#[tokio::test]
async fn the_resolver_may_be_advertised_by_its_anchor_and_be_a_member() {
    let tree = Tree::of_three();
    let advertised = json!({"federation_resolve_endpoint": format!("{RESOLVER}/resolve")});
    tree.claim(
        "anchor",
        &json!({"metadata": {"federation_entity": advertised}}),
    );
    let keys = format!(
        "resolver.kid = 'ours'\nresolver.authority_hints = '{}'",
        tree.id("anchor")
    );
    let proxy = start_resolver(&tree.mount(&keys)).await;
    let got = tree
        .resolve(&proxy, "leaf")
        .with("host", "gateway.example")
        .await;
    assert_eq!(part(got.text(), 0)["kid"], "ours");

    let own = proxy.get("/federation/.well-known/openid-federation").await;
    let stated = json!({"jwks": part(own.text(), 1)["jwks"]});
    tree.edit("anchor", |node| {
        node.subordinates.insert(RESOLVER.into(), stated)
    });
    tree.resolve_id(&proxy, RESOLVER).await.expect(200, "");
}

#[tokio::test]
async fn key_sets_are_checked_and_outlast_an_outage() {
    let tree = Tree::of_three();
    let url = |path| format!("{}/{path}", tree.id("leaf"));
    let metadata = json!({
        RP: {"jwks_uri": url("plain"), "signed_jwks_uri": url("signed")},
        OP: {"jwks_uri": url("page"), "signed_jwks_uri": url("forged")},
    });
    tree.claim("leaf", &json!({"metadata": metadata}));
    let set = json!({"keys": []});
    let by = |name| {
        Answer::new(
            200,
            "application/jwk-set+jwt",
            tree.sign(name, "jwk-set+jwt", &set),
        )
    };
    tree.answer_at("leaf", "plain", Answer::json(200, &set));
    tree.answer_at("leaf", "signed", by("leaf"));
    tree.answer_at("leaf", "forged", by("middle"));
    tree.answer_at("leaf", "page", Answer::new(200, "text/html", "<p>"));
    let proxy = tree.proxy().await;
    for (path, status) in [
        ("plain", 200),
        ("signed", 200),
        ("forged", 502),
        ("page", 502),
    ] {
        proxy.get(&url(path)).await.expect(status, "");
    }
    tree.break_down();
    proxy.advance(1000);
    proxy.get(&url("signed")).await.expect(200, "");
}

#[tokio::test]
async fn the_operator_hears_of_changes_below_intermediates_and_of_no_store() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    tree.add("new", &["middle"]);
    tree.claim(
        "leaf",
        &json!({"metadata": {RP: {"redirect_uris": ["https://a.example/"]}}}),
    );
    proxy.advance(101);
    tree.resolve(&proxy, "leaf").await.expect(200, "");
    eventually(async || {
        let changes = proxy.admin("/changes").await;
        ["new", "leaf"]
            .iter()
            .all(|name| changes.text().contains(&tree.id(name)))
    })
    .await;

    let list = Answer::json(200, &json!([tree.id("middle")]));
    tree.answer_at("anchor", "list", list.control("no-store"));
    assert!(
        tree.proxy()
            .await
            .problem("reserve_incomplete")
            .await
            .contains("min_lifetime")
    );
}

#[tokio::test]
async fn an_outage_neither_brings_back_a_refused_member_nor_refuses_an_unlisted_one() {
    let tree = Tree::of_three();
    tree.add("hidden", &["anchor"]);
    tree.answer_at(
        "anchor",
        "list",
        Answer::json(200, &json!([tree.id("middle")])),
    );
    let config = format!("cache.dir = 'cache'\n{}", tree.mount(""));
    let proxy = start_resolver(&config).await;
    tree.resolve(&proxy, "hidden").await.expect(200, "");
    tree.answer_at("middle", "fetch", error(400, "invalid_request"));
    proxy.advance(101);
    tree.resolve(&proxy, "leaf").await.expect(404, "");

    tree.break_down();
    proxy.advance(1000);
    let folder = proxy.folder.clone();
    let proxy = Proxy::start_at(&folder, &config, proxy.stop().await).await;
    tree.resolve(&proxy, "leaf").await.expect(503, "");
    tree.resolve(&proxy, "hidden").await.expect(200, "");
}

#[tokio::test]
async fn a_named_superior_without_a_list_that_is_down_leaves_the_question_open() {
    let tree = Tree::of_three();
    tree.enrol("leaf", &tree, "anchor");
    without_list(&tree, "middle");
    let proxy = tree.proxy().await;
    tree.remove("anchor", "leaf");
    tree.answer_at("middle", "fetch", Answer::status(500));
    proxy.advance(101);
    tree.resolve(&proxy, "leaf").await.expect(503, "");
}

#[tokio::test]
async fn an_unlisted_member_is_not_refused_in_an_outage_while_the_lists_are_fresh() {
    let tree = Tree::of_three();
    tree.add("hidden", &["anchor"]);
    tree.answer_at(
        "anchor",
        "list",
        Answer::json(200, &json!([tree.id("middle")])),
    );
    let config = format!("cache.dir = 'cache'\n{}", tree.mount(""));
    let proxy = start_resolver(&config).await;
    tree.resolve(&proxy, "hidden").await.expect(200, "");
    tree.break_down();
    let proxy = Proxy::start_at(&proxy.folder.clone(), &config, proxy.stop().await).await;
    tree.resolve(&proxy, "hidden").await.expect(503, "");
}

#[tokio::test]
async fn a_maintenance_page_is_an_outage_and_hides_no_branch_behind_404s() {
    let tree = Tree::of_three();
    tree.fail(
        "middle",
        Answer::new(200, "text/html", "<html>Back soon</html>"),
    );
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "leaf").await.expect(503, "");
    assert_eq!(
        proxy.get("/federation/collection").await.json()["incomplete"],
        true
    );
}

#[tokio::test]
async fn an_intermediates_new_key_holds_at_once_if_it_first_shows_on_a_statement() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    let new = Key::new("new");
    tree.state("anchor", "middle", &json!({"jwks": new.jwks()}));
    tree.edit("middle", |node| node.key = new);
    proxy
        .purge(json!({"identifier": tree.id("leaf")}))
        .await
        .expect(200, "");
    tree.resolve(&proxy, "leaf").await.expect(200, "");
}

#[tokio::test]
async fn strangers_start_a_walk_for_a_gap_once_in_ten_seconds() {
    let tree = Tree::of_three();
    tree.add("dead", &["anchor"]);
    tree.fail("dead", Answer::status(500));
    let proxy = tree.proxy().await;
    // The walks that follow a failure by themselves become rare.
    for _ in 0..6 {
        let before = tree.requests_to("dead");
        proxy.advance(70);
        eventually(async || tree.requests_to("dead") > before).await;
        eventually(async || tree_holding(&proxy).await["age_seconds"].as_u64() < Some(60)).await;
    }
    let before = tree.requests_to("dead");
    for number in 0..4 {
        proxy.advance(2);
        tree.resolve(&proxy, &format!("s{number}"))
            .await
            .expect(503, "");
    }
    assert!(tree.requests_to("dead") - before <= 2);
}

#[tokio::test]
async fn a_newcomers_key_set_is_served_as_soon_as_it_resolves_and_from_one_copy() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    let keys = Upstream::always(Answer::json(200, &json!({"keys": []})));
    let url = format!("{}jwks", keys.url);
    tree.add("new", &["middle"]);
    tree.claim("new", &json!({"metadata": {RP: {"jwks_uri": url}}}));
    tree.resolve(&proxy, "new").await.expect(200, "");
    for query in ["", "?a=1", "?a=2"] {
        proxy
            .get(&format!("{url}{query}"))
            .await
            .expect(200, "keys");
    }
    assert_eq!(keys.count(), 1);
}

#[tokio::test]
async fn an_extended_list_that_leads_back_to_the_proxy_gives_way_to_the_plain_one() {
    let tree = Tree::of_three();
    let endpoints =
        json!({"federation_extended_list_endpoint": format!("{}/ours", tree.id("anchor"))});
    tree.claim(
        "anchor",
        &json!({"metadata": {"federation_entity": endpoints}}),
    );
    tree.answer_at("anchor", "ours", Answer::status(508));
    tree.resolve(&tree.proxy().await, "leaf")
        .await
        .expect(200, "");
}

#[tokio::test]
async fn a_resolver_that_signs_as_its_anchor_publishes_no_second_configuration_of_it() {
    let tree = Tree::of_three();
    let proxy = start_resolver(&tree.mount("").replace(RESOLVER, &tree.id("anchor"))).await;
    assert_eq!(
        tree.resolved(&proxy, "leaf").await["iss"],
        tree.id("anchor")
    );
    proxy
        .get("/federation/.well-known/openid-federation")
        .await
        .expect(404, "signs as its anchor");
}
