//! What older drafts, Italy and Sweden write differently.

use crate::harness::{anchor::*, tree::*, *};

const MARK: &str = "https://marks.example/member";

/// Gives the leaf a mark by `middle`, whose type stands in the claim `name`.
fn mark(tree: &Tree, name: &str) -> String {
    let claims = json!({"sub": tree.id("leaf"), name: MARK});
    let jwt = tree.sign("middle", "trust-mark+jwt", &claims);
    tree.claim(
        "leaf",
        &json!({"trust_marks": [{name: MARK, "trust_mark": jwt}]}),
    );
    tree.claim(
        "anchor",
        &json!({"trust_marks_issuers": {MARK: [tree.id("middle")]}}),
    );
    jwt
}

#[tokio::test]
async fn an_italian_chain_resolves_and_its_constraint_is_enforced() {
    let tree = Tree::of_three();
    mark(&tree, "id");
    tree.claim("anchor", &json!({"metadata_policy": {}}));
    tree.claim("leaf", &json!({"metadata": {RP: {}, OP: {}}}));
    tree.state(
        "middle",
        "leaf",
        &json!({"authority_hints": ["https://a.example"], "constraints": "{}"}),
    );
    let constraints = json!({"allowed_leaf_entity_types": [RP], "allowed_entity_types": [RP, OP]});
    tree.state(
        "anchor",
        "middle",
        &json!({"constraints": constraints.to_string()}),
    );
    let target = format!(
        "/federation/resolve?anchor={}&sub={}",
        tree.id("anchor"),
        tree.id("leaf")
    );
    let claims = part(tree.proxy().await.get(&target).await.text(), 1);
    assert_eq!(claims["metadata"], json!({RP: {}}));
    assert_eq!(claims["trust_marks"][0]["trust_mark_type"], MARK);
}

#[tokio::test]
async fn a_configuration_may_be_where_its_superior_says_and_is_checked_there_too() {
    let tree = Tree::of_three();
    let own = Ask::new(tree.address, "/leaf/.well-known/openid-federation").await;
    let other = Ask::new(tree.address, "/middle/.well-known/openid-federation").await;
    tree.fail("leaf", Answer::status(404));
    tree.answer_at("middle", "hosted", Answer::new(200, JWT, own.body.clone()));
    for (location, status) in [
        (format!("{}/hosted", tree.id("middle")), 200),
        (format!("data:{JWT},{}", own.text()), 200),
        (format!("data:{JWT},{}", other.text()), 400),
        (format!("data:{JWT},nothing"), 400),
        ("file:///etc/passwd".into(), 400),
    ] {
        tree.state(
            "middle",
            "leaf",
            &json!({"ec_location": location, "crit": ["ec_location"]}),
        );
        tree.resolve(&tree.proxy().await, "leaf")
            .await
            .expect(status, "");
    }
    assert_eq!(tree.requests_to("leaf"), 1, "only this test has asked");
}

#[tokio::test]
async fn a_status_endpoint_that_takes_only_get_is_believed() {
    let tree = Tree::of_three();
    let jwt = mark(&tree, "trust_mark_type");
    for (is_active, marks) in [(true, 1), (false, 0)] {
        let expected = [jwt.clone()];
        let status = Upstream::new(move |seen| match seen.values("trust_mark") == expected {
            true => Answer::json(200, &json!({"active": is_active})),
            false => Answer::status(405),
        });
        let endpoints = json!({"federation_trust_mark_status_endpoint": status.url});
        tree.claim(
            "middle",
            &json!({"metadata": {"federation_entity": endpoints}}),
        );
        let proxy = tree.proxy().await;
        for _ in 0..2 {
            let claims = tree.resolved(&proxy, "leaf").await;
            assert_eq!(claims["trust_marks"].as_array().map_or(0, Vec::len), marks);
            proxy.advance(200);
        }
    }
}

#[tokio::test]
async fn no_intermediate_can_supply_the_configuration_of_a_member_that_publishes_its_own() {
    let tree = Tree::of_three();
    tree.add("a-forger", &["anchor"]);
    let jwks = tree.edit("a-forger", |node| node.key.jwks());
    let supplied = |id: &str| {
        let claims = json!({
            "iss": id, "sub": id, "exp": now() + 1000, "jwks": jwks, "authority_hints": [tree.id("a-forger")], "metadata": {OP: {}},
        });
        let jwt = tree.sign("a-forger", "entity-statement+jwt", &claims);
        (
            id.to_owned(),
            json!({"jwks": jwks, "ec_location": format!("data:{JWT},{jwt}")}),
        )
    };
    let stated = [
        supplied(&tree.id("leaf")),
        supplied(&format!("{RESOLVER}/")),
    ];
    tree.edit("a-forger", |node| node.subordinates.extend(stated));
    let proxy = tree.proxy().await;
    assert_eq!(
        tree.resolved(&proxy, "leaf").await["metadata"],
        json!({RP: {}})
    );
    for id in [&tree.id("leaf"), RESOLVER] {
        let own = proxy
            .get(&format!("{id}/.well-known/openid-federation"))
            .await;
        assert_ne!(part(own.text(), 1)["jwks"], jwks);
    }

    tree.fail("leaf", Answer::status(500));
    let proxy = tree.proxy().await;
    tree.resolve(&proxy, "leaf").await.expect(503, "");
    let url = format!("{}/.well-known/openid-federation", tree.id("leaf"));
    proxy.get(&url).await.expect(502, "");
}

#[tokio::test]
async fn a_mark_under_its_issuers_new_key_counts_at_once() {
    let tree = Tree::of_three();
    tree.add("issuer", &["anchor"]);
    tree.claim(
        "anchor",
        &json!({"trust_mark_issuers": {MARK: [tree.id("issuer")]}}),
    );
    let proxy = tree.proxy().await;
    let new = Key::new("new");
    tree.state("anchor", "issuer", &json!({"jwks": new.jwks()}));
    tree.edit("issuer", |node| node.key = new);
    let claims = json!({"sub": tree.id("leaf"), "trust_mark_type": MARK});
    let jwt = tree.sign("issuer", "trust-mark+jwt", &claims);
    let marks = json!([{"trust_mark_type": MARK, "trust_mark": jwt}]);
    tree.claim("leaf", &json!({"trust_marks": marks}));
    proxy
        .purge(json!({"identifier": tree.id("leaf")}))
        .await
        .expect(200, "");
    assert_eq!(tree.resolved(&proxy, "leaf").await["trust_marks"], marks);
}
