//! `collection`: the whole tree as one listing.

use crate::harness::{tree::*, *};

const MARKS: [&str; 2] = ["https://marks.example/a", "https://marks.example/b"];

/// Below the anchor: `middle`, with `leaf` and the providers `op0` to `op4`.
fn federation() -> Tree {
    let tree = Tree::of_three();
    tree.claim(
        "anchor",
        &json!({"trust_mark_issuers": {MARKS[0]: [], MARKS[1]: []}}),
    );
    for number in 0..5 {
        let name = format!("op{number}");
        tree.add(&name, &["middle"]);
        let marks = MARKS.iter().take(number).map(|kind| {
            let claims = json!({"sub": tree.id(&name), "trust_mark_type": kind});
            json!({"trust_mark_type": kind, "trust_mark": tree.sign("middle", "trust-mark+jwt", &claims)})
        });
        let metadata =
            json!({OP: {"display_name": format!("School {number}"), "issuer": "no UI claim"}});
        tree.claim(
            &name,
            &json!({"metadata": metadata, "trust_marks": marks.collect::<Value>()}),
        );
    }
    let stated =
        json!({"display_name#fr": "École Polytechnique", "keywords": ["harbour"], "logo_uri": "l"});
    tree.state("middle", "op0", &json!({"metadata": {OP: stated}}));
    tree.claim("leaf", &json!({"metadata": {RP: {"client_name": "Wiki"}, "federation_entity": {"organization_name": "Club"}, "oauth_client": {"client_name": "Bot"}}}));
    tree
}

/// The rows of all pages.
async fn collect(proxy: &Proxy, query: &str) -> Vec<Value> {
    let mut rows = Vec::new();
    let mut from = String::new();
    loop {
        let got = proxy
            .get(&format!("/federation/collection?{query}&from={from}"))
            .await;
        got.expect(200, "last_updated");
        let page = got.json();
        rows.extend(page["entities"].as_array().unwrap().clone());
        match page["next"].as_str() {
            Some(next) => from = next.into(),
            None => return rows,
        }
    }
}

fn entity_ids(rows: &[Value]) -> Vec<&str> {
    rows.iter()
        .map(|row| row["entity_id"].as_str().unwrap())
        .collect()
}

#[tokio::test]
async fn pages_cover_the_tree_in_order_under_each_filter_and_cost_no_request() {
    let tree = federation();
    tree.add("broken", &["middle"]);
    tree.state(
        "middle",
        "broken",
        &json!({"metadata_policy": {RP: {"p": {"essential": true}}}}),
    );
    let proxy = tree.proxy().await;
    let before = tree.count();
    let [a, b] = MARKS;
    for (query, names) in [
        (
            String::new(),
            &[
                "anchor", "leaf", "middle", "op0", "op1", "op2", "op3", "op4",
            ][..],
        ),
        (
            format!("entity_type={OP}&entity_type=oauth_client"),
            &["leaf", "op0", "op1", "op2", "op3", "op4"],
        ),
        (
            format!("trust_mark_type={a}"),
            &["op1", "op2", "op3", "op4"],
        ),
        (
            format!("trust_mark_type={a}&trust_mark_type={b}"),
            &["op2", "op3", "op4"],
        ),
        ("query=ECOLE+harb".into(), &["op0"]),
        ("query=wiki".into(), &["leaf"]),
        ("query=claim".into(), &[]),
    ] {
        let rows = collect(&proxy, &format!("{query}&limit=3")).await;
        assert_eq!(entity_ids(&rows), tree.ids(names), "{query}");
    }
    assert_eq!(tree.count(), before);
    let complete = proxy.get("/federation/collection").await;
    assert_eq!(
        (
            complete.header("metagate-partial"),
            complete.json().get("incomplete")
        ),
        ("", None)
    );
}

#[tokio::test]
async fn a_row_has_the_claims_that_are_asked_for() {
    let tree = federation();
    let proxy = tree.proxy().await;
    let leaf = collect(&proxy, &format!("query=wiki&entity_type={RP}")).await;
    let ui_infos =
        json!({RP: {"display_name": "Wiki"}, "federation_entity": {"organization_name": "Club"}});
    let types = ["federation_entity", "oauth_client", RP];
    assert_eq!(
        leaf,
        [json!({"entity_id": tree.id("leaf"), "entity_types": types, "ui_infos": ui_infos})]
    );

    let named = collect(
        &proxy,
        "query=harbour&entity_claims=ui_infos&ui_claims=display_name",
    )
    .await;
    let names = json!({"display_name": "School 0", "display_name#fr": "École Polytechnique"});
    assert_eq!(
        named,
        [json!({"entity_id": tree.id("op0"), "ui_infos": {OP: names}})]
    );

    let marked = collect(&proxy, "query=op1&entity_claims=trust_marks").await;
    let marks = tree.edit("op1", |node| node.own["trust_marks"].clone());
    assert_eq!(
        marked,
        [json!({"entity_id": tree.id("op1"), "trust_marks": marks})]
    );
}

#[tokio::test]
async fn each_bad_parameter_gets_its_error() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    for (query, status, code) in [
        (
            "trust_anchor=https://other.example",
            404,
            "invalid_trust_anchor",
        ),
        ("from=nonsense", 404, "page_not_found"),
        ("limit=-1", 400, "invalid_request"),
        ("entity_claims=jwks", 400, "unsupported_claim"),
        ("ui_claims=issuer", 400, "unsupported_claim"),
    ] {
        proxy
            .get(&format!("/federation/collection?{query}"))
            .await
            .expect(status, code);
    }
}

#[tokio::test]
async fn a_collection_that_may_lack_entities_says_so() {
    let tree = federation();
    tree.add("well", &["anchor"]);
    tree.fail("middle", Answer::status(500));
    let got = tree.proxy().await.get("/federation/collection").await;
    got.expect(200, &tree.id("well"));
    assert_eq!(got.json()["incomplete"], true);
    assert_eq!(got.header("metagate-partial"), tree.id("middle"));
    assert_eq!(got.header("cache-control"), "max-age=0");
    tree.break_down();
    tree.proxy()
        .await
        .get("/federation/collection")
        .await
        .expect(503, "temporarily_unavailable");
}

#[tokio::test]
async fn a_collection_follows_changes_and_drops_a_chain_that_expires_in_an_outage() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    tree.claim(
        "leaf",
        &json!({"metadata": {RP: {"client_name": "Renamed"}}, "exp": now() + 50_000}),
    );
    eventually(async || {
        proxy.advance(101);
        collect(&proxy, "query=renamed").await.len() == 1
    })
    .await;
    tree.break_down();
    proxy.advance(50_000);
    assert_eq!(
        entity_ids(&collect(&proxy, "").await),
        tree.ids(&["anchor", "middle"])
    );
    assert_eq!(
        proxy.get("/federation/collection").await.json()["incomplete"],
        true
    );
}
