//! `resolve`: what makes a chain valid, and what the response holds.

use aws_lc_rs::signature::{self, RsaPublicKeyComponents, UnparsedPublicKey};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};

use crate::harness::{anchor::*, tree::*, *};

const OWN_CONFIGURATION: &str = "/federation/.well-known/openid-federation";

/// The issuers of the statements in a resolve response's chain.
fn issuers(claims: &Value) -> Vec<String> {
    let chain = claims["trust_chain"].as_array().unwrap().iter();
    chain
        .map(|jwt| {
            part(jwt.as_str().unwrap(), 1)["iss"]
                .as_str()
                .unwrap()
                .into()
        })
        .collect()
}

fn verifies(jwt: &str, jwk: &Value) -> bool {
    let (signed, proof) = jwt.rsplit_once('.').unwrap();
    let proof = BASE64.decode(proof).unwrap();
    let member = |name: &str| BASE64.decode(jwk[name].as_str().unwrap()).unwrap();
    let message = signed.as_bytes();
    let scheme = match part(jwt, 0)["alg"].as_str().unwrap() {
        "ES256" => &signature::ECDSA_P256_SHA256_FIXED,
        "ES384" => &signature::ECDSA_P384_SHA384_FIXED,
        "EdDSA" => {
            return UnparsedPublicKey::new(&signature::ED25519, member("x"))
                .verify(message, &proof)
                .is_ok();
        }
        _ => {
            let key = RsaPublicKeyComponents {
                n: member("n"),
                e: member("e"),
            };
            return key
                .verify(&signature::RSA_PKCS1_2048_8192_SHA256, message, &proof)
                .is_ok();
        }
    };
    let point = [vec![4], member("x"), member("y")].concat();
    UnparsedPublicKey::new(scheme, point)
        .verify(message, &proof)
        .is_ok()
}

#[tokio::test]
async fn a_leaf_resolves_under_its_superiors_metadata_constraints_and_policies() {
    let tree = Tree::of_three();
    let own = json!({"client_name": "Own", "grant_types": ["code", "implicit"]});
    tree.claim(
        "leaf",
        &json!({"metadata": {RP: own, OP: {}, "federation_entity": {}}}),
    );
    let exp = now() + 5000;
    tree.state("middle", "leaf", &json!({
        "metadata": {RP: {"client_name": "Registered"}, "oauth_client": {"client_name": "Not its type"}},
        "metadata_policy": {RP: {"contacts": {"add": ["middle"]}}},
    }));
    tree.state("anchor", "middle", &json!({
        "exp": exp,
        "metadata": {RP: {"logo_uri": "only for the middle"}},
        "constraints": {"allowed_entity_types": [RP, "oauth_client"], "max_path_length": 1},
        "metadata_policy": {RP: {"grant_types": {"subset_of": ["code"]}, "contacts": {"add": ["anchor"]}}},
    }));
    let claims = tree.resolved(&tree.proxy().await, "leaf").await;
    let resolved = json!({"client_name": "Registered", "grant_types": ["code"], "contacts": ["anchor", "middle"]});
    assert_eq!(
        claims["metadata"],
        json!({RP: resolved, "federation_entity": {}})
    );
    assert_eq!(
        issuers(&claims),
        tree.ids(&["leaf", "middle", "anchor", "anchor"])
    );
    assert_eq!(claims["iss"], RESOLVER);
    assert_eq!(claims["sub"], tree.id("leaf"));
    assert_eq!(claims["exp"], exp);
}

#[tokio::test]
async fn each_way_to_break_a_chain_is_refused_with_its_place() {
    const CHAIN: &str = "invalid_trust_chain";
    const METADATA: &str = "invalid_metadata";
    let stranger = Key::new("leaf").jwks();
    let fixed = |value| json!({"metadata_policy": {RP: {"p": {"value": value}}}});
    let naming = |kind: &str, host| json!({"constraints": {"naming_constraints": {kind: [host]}}});

    let essential = json!({"metadata_policy": {RP: {"q": {"essential": true}}}});
    // Who changes what about whom, and the error that follows.
    let cases = [
        (
            "leaf",
            "leaf",
            json!({"source_endpoint": "x"}),
            CHAIN,
            "claim source_endpoint",
        ),
        (
            "leaf",
            "leaf",
            json!({"authority_hints": ["https://other.example"]}),
            CHAIN,
            "authority_hints do not name",
        ),
        (
            "middle",
            "leaf",
            json!({"trust_anchor": "https://other.example"}),
            CHAIN,
            "claim trust_anchor",
        ),
        ("leaf", "leaf", json!({"exp": 1}), CHAIN, "expired"),
        (
            "leaf",
            "leaf",
            json!({"iat": now() + 3600}),
            CHAIN,
            "in the future",
        ),
        ("leaf", "leaf", json!({"iat": null}), CHAIN, "iat"),
        (
            "leaf",
            "leaf",
            json!({"crit": ["x"], "x": 1}),
            CHAIN,
            "critical claim x",
        ),
        (
            "leaf",
            "leaf",
            json!({"metadata": {RP: {"p": null}}}),
            CHAIN,
            "has a null",
        ),
        (
            "leaf",
            "leaf",
            fixed(1),
            CHAIN,
            "must not have the claim metadata_policy",
        ),
        (
            "leaf",
            "leaf",
            json!({"jwks": stranger}),
            CHAIN,
            "bad signature",
        ),
        (
            "middle",
            "leaf",
            json!({"jwks": stranger}),
            CHAIN,
            "vouches for",
        ),
        (
            "middle",
            "leaf",
            json!({"jwks": {"keys": []}}),
            CHAIN,
            "no usable signing key",
        ),
        ("middle", "leaf", json!({"exp": 1}), CHAIN, "expired"),
        (
            "middle",
            "leaf",
            json!({"aud": "x"}),
            CHAIN,
            "must not have the claim aud",
        ),
        (
            "middle",
            "leaf",
            json!({"metadata_policy_crit": ["regexp"]}),
            CHAIN,
            "operator regexp",
        ),
        (
            "middle",
            "leaf",
            json!({"constraints": {"max_path_length": -1}}),
            CHAIN,
            "expected JSON",
        ),
        ("middle", "leaf", fixed(2), METADATA, "different values"),
        (
            "middle",
            "leaf",
            essential,
            METADATA,
            "essential, but absent",
        ),
        (
            "anchor",
            "anchor",
            json!({"constraints": {"max_path_length": 0}}),
            "not_found",
            "no valid chain",
        ),
        (
            "anchor",
            "middle",
            json!({"constraints": {"max_path_length": 0}}),
            "not_found",
            "no valid chain",
        ),
        (
            "middle",
            "leaf",
            naming("permitted", ".example"),
            CHAIN,
            "naming_constraints",
        ),
        (
            "middle",
            "leaf",
            naming("excluded", "127.0.0.1"),
            CHAIN,
            "naming_constraints",
        ),
        (
            "anchor",
            "middle",
            json!({"jwks": stranger}),
            "not_found",
            "no valid chain",
        ),
        (
            "middle",
            "middle",
            json!({"authority_hints": null}),
            "not_found",
            "no valid chain",
        ),
    ];
    for (issuer, subject, claims, code, reason) in cases {
        let tree = Tree::of_three();
        tree.state("anchor", "middle", &fixed(1));
        if issuer == subject {
            tree.claim(issuer, &claims);
        } else {
            tree.state(issuer, subject, &claims);
        }
        let got = tree.resolve(&tree.proxy().await, "leaf").await;
        got.expect(if code == "not_found" { 404 } else { 400 }, reason);
        assert_eq!(got.json()["error"], code, "{claims}");
    }
}

#[tokio::test]
async fn a_statement_must_be_signed_by_a_key_that_the_issuers_superior_vouches_for() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    let extra = Key::new("extra");
    let own = tree.edit("middle", |node| node.key.jwks());
    tree.claim(
        "middle",
        &json!({"jwks": {"keys": [own["keys"][0], extra.jwks()["keys"][0]]}}),
    );
    proxy.advance(101);
    tree.resolve(&proxy, "leaf").await.expect(200, "");

    let configuration = proxy
        .get(&format!(
            "{}/.well-known/openid-federation",
            tree.id("middle")
        ))
        .await;
    let configuration = Answer::new(200, JWT, configuration.body);
    tree.edit("middle", |node| node.key = extra);
    tree.edit("middle", |node| node.configuration = Some(configuration));
    proxy.advance(101);
    tree.resolve(&proxy, "leaf")
        .await
        .expect(400, "the statement by");
}

#[tokio::test]
async fn the_shortest_valid_chain_is_preferred_and_another_is_used_when_it_fails() {
    let tree = Tree::of_three();
    tree.enrol("leaf", &tree, "anchor");
    let proxy = tree.proxy().await;
    assert_eq!(
        issuers(&tree.resolved(&proxy, "leaf").await),
        tree.ids(&["leaf", "anchor", "anchor"])
    );
    tree.state(
        "anchor",
        "leaf",
        &json!({"metadata_policy": {RP: {"p": {"essential": true}}}}),
    );
    proxy.advance(101);
    assert_eq!(issuers(&tree.resolved(&proxy, "leaf").await).len(), 4);
}

#[tokio::test]
async fn explain_shows_each_chain_and_where_it_breaks() {
    let tree = Tree::of_three();
    tree.enrol("leaf", &tree, "anchor");
    tree.state(
        "anchor",
        "leaf",
        &json!({"metadata_policy": {RP: {"<p>": {"essential": true}}}}),
    );
    tree.claim(
        "leaf",
        &json!({"trust_marks": [{"trust_mark_type": "seal", "trust_mark": "x"}]}),
    );
    tree.add("usurped", &["anchor"]);
    tree.add("below", &["usurped"]);
    tree.edit("usurped", |node| node.key = Key::new("other"));
    let proxy = tree.proxy().await;
    let query = |name| format!("?identifier={}", encode(&tree.id(name)));

    let explained = proxy
        .admin(&format!("/explain{}", query("leaf")))
        .await
        .json();
    let mount = &explained["mounts"][0];
    assert_eq!(mount["answer"]["status"], 200);
    let [short, long] = &mount["trust_chains"].as_array().unwrap()[..] else {
        panic!("{mount}")
    };
    assert_eq!(short["entities"], json!(tree.ids(&["leaf", "anchor"])));
    assert!(
        short["problem"]
            .as_str()
            .unwrap()
            .contains("<p>: it is essential")
    );
    assert_eq!(
        long["entities"],
        json!(tree.ids(&["leaf", "middle", "anchor"]))
    );
    assert_eq!(long["problem"], Value::Null);
    assert_eq!(
        long["trust_marks_left_out"],
        json!(["seal: it is not a signed JWT"])
    );

    let page = proxy.admin(&format!("/{}", query("leaf"))).await;
    page.expect(200, "&lt;p&gt;: it is essential");
    let hidden = proxy.admin(&format!("/explain{}", query("below"))).await;
    hidden.expect(
        200,
        &format!("such as the configuration of {}", tree.id("usurped")),
    );
}

#[tokio::test]
async fn a_key_without_a_kid_binds_nothing() {
    let tree = Tree::of_three();
    let mut jwks = tree.edit("leaf", |node| node.key.jwks());
    jwks["keys"][0]["kid"] = Value::Null;
    tree.state("middle", "leaf", &json!({"jwks": jwks}));
    tree.resolve(&tree.proxy().await, "leaf")
        .await
        .expect(400, "has its kid");
}

#[tokio::test]
async fn the_anchor_resolves_to_its_own_configuration() {
    let tree = Tree::of_three();
    assert_eq!(
        issuers(&tree.resolved(&tree.proxy().await, "anchor").await),
        [tree.id("anchor")]
    );
}

#[tokio::test]
async fn the_parameters_choose_the_anchor_and_the_entity_types() {
    let first = Tree::of_three();
    let second = Tree::of_three();
    second.claim("leaf", &json!({"metadata": {RP: {}, OP: {}}}));
    let config = format!(
        "{}[[federation.upstream]]\nentity_id = '{}'",
        first.mount(""),
        second.id("anchor")
    );
    let proxy = start_resolver(&config).await;
    let ask = |query: String| proxy.get(&format!("/federation/resolve?{query}"));
    let sub = format!("sub={}", second.id("leaf"));
    let [wrong, right] =
        [&first, &second].map(|tree| format!("trust_anchor={}", tree.id("anchor")));
    let got = ask(format!(
        "{sub}&trust_anchor=x&{wrong}&{right}&entity_type={OP}&entity_type=y"
    ))
    .await;
    assert_eq!(part(got.text(), 1)["metadata"], json!({OP: {}}));
    ask(format!("{sub}&{wrong}")).await.expect(404, "not_found");
    ask(format!("{sub}&trust_anchor=x"))
        .await
        .expect(404, "invalid_trust_anchor");
    ask(sub).await.expect(400, "trust_anchor is missing");
    ask(right).await.expect(400, "sub is missing");
}

#[tokio::test]
async fn a_response_is_signed_once_per_change_and_expires_with_its_chain() {
    let tree = Tree::of_three();
    tree.state("middle", "leaf", &json!({"exp": now() + 1000}));
    let proxy = tree.proxy().await;
    let before = tree.count();
    let first = tree.resolve(&proxy, "leaf").await;
    assert_eq!(
        first.header("content-type"),
        "application/resolve-response+jwt"
    );
    assert!((1..=100).contains(&first.freshness_left()));
    let repeat = tree
        .resolve(&proxy, "leaf")
        .with("if-none-match", first.header("etag"))
        .await;
    assert_eq!((repeat.status, tree.count()), (304, before));

    tree.break_down();
    proxy.advance(900);
    let stale = tree.resolve(&proxy, "leaf").await;
    assert_eq!(
        stale.body, first.body,
        "an ECDSA signature would differ each time"
    );
    assert_eq!(stale.header("cache-status"), "metagate; hit; detail=stale");
    proxy.advance(101);
    tree.resolve(&proxy, "leaf")
        .await
        .expect(503, "temporarily_unavailable");
}

#[tokio::test]
async fn each_kind_of_key_signs_responses_that_verify_under_the_published_configuration() {
    let tree = Tree::of_three();
    let next = rcgen::KeyPair::generate().unwrap();
    for (kind, algorithm) in [
        (&rcgen::PKCS_ECDSA_P256_SHA256, "ES256"),
        (&rcgen::PKCS_ECDSA_P384_SHA384, "ES384"),
        (&rcgen::PKCS_ED25519, "EdDSA"),
        (&rcgen::PKCS_RSA_SHA256, "RS256"),
    ] {
        let folder = Folder::new();
        folder.write(
            "resolver.key",
            rcgen::KeyPair::generate_for(kind).unwrap().serialize_pem(),
        );
        folder.write("next.key", next.serialize_pem());
        let proxy = Proxy::start_in(&folder, &tree.mount("resolver.next_key = 'next.key'")).await;
        let configuration = proxy.get(OWN_CONFIGURATION).await;
        let claims = part(configuration.text(), 1);
        let keys = claims["jwks"]["keys"].as_array().unwrap();
        assert_eq!(keys.len(), 2);
        let endpoints = &claims["metadata"]["federation_entity"];
        assert_eq!(
            endpoints["federation_resolve_endpoint"],
            format!("{RESOLVER}/resolve")
        );
        let response = tree.resolve(&proxy, "leaf").await;
        for (jwt, typ) in [
            (configuration.text(), "entity-statement+jwt"),
            (response.text(), "resolve-response+jwt"),
        ] {
            assert_eq!(
                part(jwt, 0),
                json!({"alg": algorithm, "kid": keys[0]["kid"], "typ": typ})
            );
            assert!(verifies(jwt, &keys[0]), "{algorithm}");
        }
    }
}

#[tokio::test]
async fn a_reload_keeps_the_tree_but_a_new_key_and_new_pins_take_effect_at_once() {
    let tree = Tree::of_three();
    let proxy = tree.proxy().await;
    let kid = async || part(tree.resolve(&proxy, "leaf").await.text(), 0)["kid"].clone();
    let old = kid().await;
    tree.answer(Answer::never());
    proxy.folder.write(
        "resolver.key",
        rcgen::KeyPair::generate().unwrap().serialize_pem(),
    );
    proxy.reload(&tree.mount(""));
    assert_ne!(kid().await, old);

    tree.recover();
    proxy
        .folder
        .write("pins.json", Key::new("anchor").jwks().to_string());
    proxy.reload(&(tree.mount("") + "jwks = 'pins.json'"));
    tree.resolve(&proxy, "leaf")
        .await
        .expect(503, "bad signature");
    assert_eq!(proxy.get("/federation/collection").await.status, 503);
}

#[tokio::test]
async fn setting_the_clock_back_does_not_prolong_a_response() {
    let tree = Tree::of_three();
    let clock = metagate::Clock::default();
    let step = std::time::Duration::from_secs(200);
    clock.advance(step);
    let proxy = Proxy::start_at(&resolver_folder(), &tree.mount(""), clock.clone()).await;
    tree.resolved(&proxy, "leaf").await;
    let before = tree.requests_to("leaf");
    clock.step_back(step);
    tree.resolved(&proxy, "leaf").await;
    eventually(async || tree.requests_to("leaf") > before).await;
}
