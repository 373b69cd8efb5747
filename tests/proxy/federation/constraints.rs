//! The walk stops where constraints do, and what lies beyond costs nobody anything.

use crate::harness::{tree::*, *};

fn excluding(host: &str) -> Value {
    json!({"constraints": {"naming_constraints": {"excluded": [host]}}})
}

fn path_length(most: usize) -> Value {
    json!({"constraints": {"max_path_length": most}})
}

#[tokio::test]
async fn an_intermediate_that_its_statement_excludes_is_not_contacted() {
    let tree = Tree::of_three();
    tree.state("anchor", "middle", &excluding("127.0.0.1"));
    tree.fail("middle", Answer::status(500));
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "middle")
        .await
        .expect(400, "naming_constraints");
    tree.resolve(&proxy, "stranger")
        .await
        .expect(404, "not_found");
    assert_eq!(tree.requests_to("middle"), 0);
}

#[tokio::test]
async fn a_subordinate_that_is_excluded_from_above_is_not_contacted() {
    let tree = Tree::of_three();
    let dead = DeadPort::new();
    let excluded = dead.url.replace("127.0.0.1", "localhost");
    tree.edit("middle", |node| {
        let stated = json!({"jwks": node.key.jwks()});
        node.subordinates.insert(excluded.clone(), stated)
    });
    tree.state("anchor", "middle", &excluding("localhost"));
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "leaf").await.expect(200, "");
    tree.resolve_id(&proxy, &excluded)
        .await
        .expect(400, "naming_constraints");
    tree.resolve(&proxy, "stranger")
        .await
        .expect(404, "not_found");
}

#[tokio::test]
async fn an_outage_beyond_the_longest_path_hides_nobody() {
    let tree = Tree::of_three();
    tree.add("deep", &["leaf"]);
    tree.fail("deep", Answer::status(500));
    tree.state("anchor", "middle", &path_length(1));
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "leaf").await.expect(200, "");
    for name in ["deep", "stranger"] {
        tree.resolve(&proxy, name).await.expect(404, "not_found");
    }
    assert_eq!(["leaf", "deep"].map(|name| tree.requests_to(name)), [1, 0]);
}

#[tokio::test]
async fn what_one_path_excludes_is_found_by_a_longer_one() {
    let tree = Tree::of_three();
    tree.add("deep", &["leaf"]);
    tree.state("anchor", "middle", &path_length(1));
    tree.add("detour", &["anchor"]);
    tree.enrol("middle", &tree, "detour");
    let claims = tree.resolved(&tree.proxy().await, "deep").await;
    assert_eq!(claims["trust_chain"].as_array().unwrap().len(), 6);
}
