//! Anchors that differ from ours in ways that real ones do.

use aws_lc_rs::{
    rand::SystemRandom,
    signature::{ECDSA_P256K1_SHA256_FIXED_SIGNING, EcdsaKeyPair, Ed25519KeyPair, KeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};

use crate::harness::{anchor::*, *};

const CONFIGURATION: &str = "/.well-known/openid-federation";

/// Has `anchor` publish `jwk`, and sign its configuration and its statement about member 1 with `sign`.
async fn assert_accepted(algorithm: &str, jwk: Value, sign: impl Fn(&[u8]) -> Vec<u8>) {
    let anchor = Anchor::new([1], Dialect::Plain);
    let header = json!({"alg": algorithm, "kid": "k"});
    let mut own = part(&anchor.state().configuration(), 1);
    own["jwks"] = json!({"keys": [jwk]});
    anchor.answer_at(
        CONFIGURATION,
        Answer::new(200, JWT, jwt(&header, &own, &sign)),
    );
    let claims = anchor.state().claims(&member(1), 1000);
    let statement = jwt(&header, &claims, &sign);
    let proxy = Proxy::start(&mount("", &[&anchor])).await;

    let forged = jwt(&header, &claims, |_| sign(b"something else"));
    anchor.state().statements.insert(member(1), forged);
    proxy.fetch(&member(1)).await.expect(502, "bad signature");
    anchor
        .state()
        .statements
        .insert(member(1), statement.clone());
    proxy.fetch(&member(1)).await.expect(200, &statement);
}

#[tokio::test]
async fn eddsa_verifies_under_either_of_its_names() {
    let pair = Ed25519KeyPair::generate().unwrap();
    let x = BASE64.encode(pair.public_key());
    for (in_header, in_key) in [("EdDSA", "Ed25519"), ("Ed25519", "EdDSA")] {
        let jwk = json!({"kty": "OKP", "crv": "Ed25519", "kid": "k", "alg": in_key, "x": x});
        assert_accepted(in_header, jwk, |message| pair.sign(message).as_ref().into()).await;
    }
}

#[tokio::test]
async fn es256k_verifies() {
    let pair = EcdsaKeyPair::generate(&ECDSA_P256K1_SHA256_FIXED_SIGNING).unwrap();
    let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
    let jwk = json!({"kty": "EC", "crv": "secp256k1", "kid": "k", "x": BASE64.encode(x), "y": BASE64.encode(y)});
    assert_accepted("ES256K", jwk, |message| {
        pair.sign(&SystemRandom::new(), message)
            .unwrap()
            .as_ref()
            .into()
    })
    .await;
}

#[tokio::test]
async fn a_new_key_under_the_old_kid_refreshes_the_configuration() {
    let anchor = Anchor::new(0..2, Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    anchor.state().key = Key::new("first");
    proxy
        .fetch(&member(1))
        .await
        .expect(200, &anchor.statement(1));
}

#[tokio::test]
async fn fetch_names_the_issuer_for_anchors_that_demand_it() {
    let anchor = Anchor::new([1], Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    proxy.fetch(&member(1)).await.expect(200, "");
    assert_eq!(anchor.last().values("iss"), [anchor.id.as_str()]);
}

#[tokio::test]
async fn a_filter_reaches_an_upstream_under_the_name_of_its_own_draft() {
    for (known, value, asked) in [
        ("trust_mark_type", "m", "trust_mark_id=m"),
        ("trust_mark_id", "m", "trust_mark_id=m"),
        ("trust_mark_id", "m", "trust_mark_type=m"),
        ("intermediate", "false", "is_leaf=true"),
        ("is_leaf", "true", "is_leaf=true"),
    ] {
        let anchor = Anchor::new(0..3, Dialect::Plain);
        anchor.hook(move |seen| {
            (seen.values(known) == [value]).then(|| Answer::json(200, &json!([member(2)])))
        });
        let proxy = Proxy::start(&mount("", &[&anchor])).await;
        for base in ["/federation", &anchor.id] {
            let got = proxy.get(&format!("{base}/list?{asked}")).await;
            assert_eq!(got.json(), json!([member(2)]), "{asked} to {known}");
        }
    }
}

#[tokio::test]
async fn a_plain_list_takes_iss_and_refuses_the_filters_that_it_cannot_apply() {
    let high = Anchor::new([1], Dialect::EntityId);
    let low = Anchor::new([2], Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&high, &low])).await;
    let of_low = proxy.get(&format!("/federation/list?iss={}", low.id)).await;
    assert_eq!(of_low.json(), json!([member(2)]));
    proxy
        .get("/federation/list?updated_after=5")
        .await
        .expect(400, "unsupported_parameter");
}

#[tokio::test]
async fn null_is_an_empty_list() {
    let plain = Anchor::new([], Dialect::Plain);
    plain.answer_at("/list", Answer::json(200, &Value::Null));
    let extended = Anchor::new([], Dialect::Opaque);
    extended.answer_at(
        "/extended_list",
        Answer::json(200, &json!({"immediate_subordinate_entities": null})),
    );
    let proxy = Proxy::start(&mount("", &[&plain, &extended])).await;
    assert_eq!(proxy.get("/federation/list").await.json(), json!([]));
}

#[tokio::test]
async fn the_fractions_of_times_count() {
    let anchor = Anchor::new([], Dialect::EntityId);
    let rows = json!([{"id": "a", "updated": 2000.2}, {"id": "b", "updated": 2000.7}]);
    anchor.answer_at(
        "/extended_list",
        Answer::json(200, &json!({"immediate_subordinate_entities": rows})),
    );
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    for (query, expected) in [
        ("updated_after=2000.5", &["b"][..]),
        ("updated_after=2000.2&updated_before=2000.7", &["a", "b"]),
        ("updated_before=2000.5", &["a"]),
        ("updated_before=2000", &[]),
    ] {
        assert_eq!(ids(&proxy.walk(query).await), expected, "{query}");
    }
}

#[tokio::test]
async fn a_leaf_as_an_upstream_has_no_subordinates() {
    let leaf = Anchor::new([], Dialect::Plain);
    let own = {
        let state = leaf.state();
        state
            .key
            .sign("entity-statement+jwt", &state.claims(&leaf.id, 1000))
    };
    leaf.answer_at(CONFIGURATION, Answer::new(200, JWT, own.clone()));
    let anchor = Anchor::new([1], Dialect::EntityId);
    let proxy = Proxy::start(&mount("", &[&leaf, &anchor])).await;
    assert_eq!(ids(&proxy.walk("updated_after=1").await), [member(1)]);
    proxy.fetch(&member(1)).await.expect(200, "");
    proxy.fetch(&member(2)).await.expect(404, "not_found");
    proxy
        .get(&format!("{}{CONFIGURATION}", leaf.id))
        .await
        .expect(200, &own);
    assert_eq!(leaf.count(), 1);
}
