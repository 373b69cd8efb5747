//! `fetch`, the checks on statements and keys, and standing in for an anchor.

use std::time::Duration;

use aws_lc_rs::{
    rand::SystemRandom,
    rsa::{KeySize, PublicKeyComponents},
    signature::{self, EcdsaKeyPair, KeyPair, RsaKeyPair},
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use http::Method;
use metagate::Clock;

use crate::harness::{anchor::*, *};

const TYP: &str = "entity-statement+jwt";

#[tokio::test]
async fn fetch_answers_from_the_owner_or_the_issuer_named() {
    let a = Anchor::new([1, 2], Dialect::EntityId);
    let b = Anchor::new([2, 3], Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&a, &b])).await;
    for _ in 0..2 {
        let got = proxy.fetch(&member(2)).await;
        assert_eq!(
            (got.text(), got.header("content-type")),
            (&*a.statement(2), JWT)
        );
        assert_eq!(proxy.fetch(&member(3)).await.text(), b.statement(3));
    }
    assert_eq!([&a, &b].map(|anchor| anchor.asked("/fetch").len()), [1, 1]);
    assert_eq!(
        a.last().values("tenant"),
        ["1"],
        "the endpoint's own query is kept"
    );
    assert_eq!(
        proxy
            .get(&format!("/federation/fetch?sub={}&iss={}", member(2), b.id))
            .await
            .text(),
        b.statement(2)
    );
    proxy.fetch(&member(7)).await.expect(404, "not_found");
}

#[tokio::test]
async fn no_other_upstream_answers_for_an_owner_that_is_down() {
    let a = Anchor::new([1, 2], Dialect::EntityId);
    let b = Anchor::new([2, 3], Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&a, &b])).await;
    a.break_down();
    proxy.advance(1000);
    assert_eq!(
        [
            proxy.fetch(&member(2)).await.status,
            proxy.fetch(&member(3)).await.status,
            proxy.fetch(&member(7)).await.status
        ],
        [502, 200, 502]
    );
}

#[tokio::test]
async fn a_statement_that_fails_a_check_is_refused_with_the_reason() {
    let anchor = Anchor::new([1], Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    let claims = anchor.state().claims(&member(1), 1000);
    let changed = |name: &str, value: Value| {
        let mut claims = claims.clone();
        claims[name] = value;
        anchor.state().key.sign(TYP, &claims)
    };
    let trust_mark = anchor.state().key.sign("trust-mark+jwt", &claims);
    for (statement, reason) in [
        (Key::new("first").sign(TYP, &claims), "another key"),
        (Key::new("unheard-of").sign(TYP, &claims), "is unknown"),
        (
            jwt(&json!({"alg": "none"}), &claims, |_| Vec::new()),
            "not allowed",
        ),
        (
            jwt(&json!({"alg": "HS256", "kid": "first"}), &claims, |_| {
                vec![0; 32]
            }),
            "not allowed",
        ),
        (
            jwt(
                &json!({"alg": "ES256", "kid": "first", "crit": ["x"]}),
                &claims,
                |_| vec![0; 64],
            ),
            "critical",
        ),
        (changed("iss", json!(anchor.url)), "a final slash counts"),
        (
            changed("iss", json!("https://other.example")),
            "by https://other.example",
        ),
        (changed("sub", json!(member(2))), "about https://e002"),
        (changed("exp", json!(1)), "expired"),
        (changed("exp", Value::Null), "expected JSON"),
        (trust_mark, "trust-mark+jwt"),
        ("<html>".into(), "not a signed JWT"),
    ] {
        anchor.state().statements.insert(member(1), statement);
        proxy.fetch(&member(1)).await.expect(502, reason);
    }
}

#[tokio::test]
async fn every_rs_ps_and_es_algorithm_verifies() {
    let rsa = RsaKeyPair::generate(KeySize::Rsa2048).unwrap();
    let random = SystemRandom::new();
    let PublicKeyComponents::<Vec<u8>> { n, e } = rsa.public_key().into();
    let anchor = Anchor::new(0..9, Dialect::Plain);
    let mut keys =
        vec![json!({"kty": "RSA", "kid": "rsa", "n": BASE64.encode(n), "e": BASE64.encode(e)})];
    let mut numbers = 0..;
    let mut publish = |algorithm: &str, kid: &str, sign: &dyn Fn(&[u8]) -> Vec<u8>| {
        let subject = member(numbers.next().unwrap());
        let mut state = anchor.state();
        let statement = jwt(
            &json!({"alg": algorithm, "kid": kid}),
            &state.claims(&subject, 1000),
            sign,
        );
        state.statements.insert(subject, statement);
    };
    let paddings = [
        ("RS256", &signature::RSA_PKCS1_SHA256),
        ("RS384", &signature::RSA_PKCS1_SHA384),
        ("RS512", &signature::RSA_PKCS1_SHA512),
        ("PS256", &signature::RSA_PSS_SHA256),
        ("PS384", &signature::RSA_PSS_SHA384),
        ("PS512", &signature::RSA_PSS_SHA512),
    ];
    for (algorithm, padding) in paddings {
        publish(algorithm, "rsa", &|message| {
            let mut proof = vec![0; 256];
            rsa.sign(padding, &random, message, &mut proof)
                .map(|()| proof)
                .unwrap()
        });
    }
    let curves = [
        (
            "ES256",
            "P-256",
            &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
        ),
        (
            "ES384",
            "P-384",
            &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
        ),
        (
            "ES512",
            "P-521",
            &signature::ECDSA_P521_SHA512_FIXED_SIGNING,
        ),
    ];
    for (algorithm, curve, scheme) in curves {
        let pair = EcdsaKeyPair::generate(scheme).unwrap();
        let point = &pair.public_key().as_ref()[1..];
        let (x, y) = point.split_at(point.len() / 2);
        keys.push(json!({"kty": "EC", "kid": curve, "crv": curve, "x": BASE64.encode(x), "y": BASE64.encode(y)}));
        publish(algorithm, curve, &|message| {
            pair.sign(&random, message).unwrap().as_ref().into()
        });
    }
    let endpoints = format!(
        "jwks = 'keys.json'\nlist_endpoint = '{0}list'\nfetch_endpoint = '{0}fetch'",
        anchor.url
    );
    let proxy = Proxy::start_in(
        Folder::new().write("keys.json", json!({"keys": keys}).to_string()),
        &(mount("", &[&anchor]) + &endpoints),
    )
    .await;
    for number in 0..9 {
        assert_eq!(
            proxy.fetch(&member(number)).await.text(),
            anchor.statement(number)
        );
    }
}

#[tokio::test]
async fn an_unknown_key_refreshes_the_configuration_once() {
    let anchor = Anchor::new(0..9, Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    proxy.fetch(&member(0)).await.expect(200, "");
    anchor.state().key = Key::new("second");
    assert_eq!(proxy.fetch(&member(1)).await.text(), anchor.statement(1));
    proxy
        .fetch(&member(0))
        .await
        .expect(502, "the key first is unknown");
    assert_eq!(anchor.asked("openid-federation").len(), 2);
}

#[tokio::test]
async fn the_pause_between_key_refreshes_is_ten_seconds_even_if_the_clock_is_set_back() {
    let anchor = Anchor::new(0..9, Dialect::Plain);
    let clock = Clock::default();
    let proxy = Proxy::start_at(&Folder::new(), &mount("", &[&anchor]), clock.clone()).await;
    proxy.advance(9);
    anchor.state().key = Key::new("second");
    proxy.fetch(&member(0)).await.expect(200, "");
    anchor.state().key = Key::new("third");
    proxy.advance(2);
    proxy.fetch(&member(1)).await.expect(502, "is unknown");
    clock.step_back(Duration::from_secs(11));
    proxy.advance(10);
    proxy.fetch(&member(2)).await.expect(200, "");
}

#[tokio::test]
async fn pinned_keys_refuse_a_configuration_under_any_other() {
    let anchor = Anchor::new([1], Dialect::Plain);
    let folder = Folder::new();
    let own = anchor.state().key.jwks();
    let other = Key::new("first").jwks();
    let both = json!({"keys": [other["keys"][0], own["keys"][0]]});
    for (keys, status) in [(both, 200), (other, 503)] {
        let proxy = Proxy::start_in(
            folder.write("keys.json", utf16(&keys.to_string())),
            &(mount("", &[&anchor]) + "jwks = 'keys.json'"),
        )
        .await;
        assert_eq!(proxy.get("/federation/list").await.status, status);
    }
}

#[tokio::test]
async fn it_stands_in_for_an_anchors_own_endpoints_and_nothing_else() {
    let a = Anchor::new([1], Dialect::Opaque);
    let b = Anchor::new([2], Dialect::Plain);
    let stranger = Anchor::new([3], Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&a, &b])).await;
    let before = b.count();
    let at_b = |target: &str| proxy.get(target).with("host", &b.address.to_string());
    assert_eq!(at_b("/list").await.json(), json!([member(2)]));
    assert_eq!(
        at_b("/.well-known/openid-federation")
            .http2()
            .await
            .header("content-type"),
        JWT
    );
    assert_eq!(b.count(), before);
    assert_eq!(
        proxy
            .get(&format!("{}/fetch?tenant=1&sub={}", a.id, member(1)))
            .await
            .text(),
        a.statement(1)
    );
    proxy
        .get(&format!("{}/extended_list?limit=1", a.id))
        .await
        .expect(200, &member(1));
    at_b(&format!("/fetch?tenant=1&sub={}", member(1)))
        .await
        .expect(404, "not_found");

    for ask in [
        at_b("/admin"),
        at_b("/extended_list"),
        proxy.get(&format!("{}/list", stranger.id)),
        at_b("/list").with("host", "127.0.0.1"),
    ] {
        ask.await.expect(404, "nothing is mounted");
    }
    assert_eq!(stranger.count(), 0);
    proxy.reload(&mount("stand_in = false", &[&a, &b]));
    at_b("/list").await.expect(404, "nothing is mounted");
}

#[tokio::test]
async fn refusals_of_other_endpoints_and_post_are_relayed_uncached() {
    let anchor = Anchor::new([1], Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    anchor.script(|seen| {
        Answer::new(
            418,
            "application/resolve-response+jwt",
            format!("{} {} {:?}", seen.method, seen.target(), seen.body),
        )
    });
    let before = anchor.count();
    for _ in 0..2 {
        let got = proxy
            .get(&format!("{}/resolve?sub=x", anchor.id))
            .with("cookie", "a=b")
            .await;
        got.expect(418, "GET /resolve?sub=x");
        assert_eq!(
            (got.header("content-type"), got.header("cache-control")),
            ("application/resolve-response+jwt", "no-store")
        );
    }
    assert_eq!(
        (anchor.count(), anchor.last().header("cookie")),
        (before + 2, None)
    );
    let list = || proxy.get(&format!("{}/list", anchor.id));
    list()
        .post("application/x-www-form-urlencoded", "client_assertion=x")
        .await
        .expect(418, "POST /list b\"client_assertion=x\"");
    assert_eq!(
        anchor.last().header("content-type"),
        Some("application/x-www-form-urlencoded")
    );
    list()
        .post("text/plain", vec![0; 66_000])
        .await
        .expect(413, "limits.request_body");
    assert_eq!(
        list().method(Method::PUT).await.header("allow"),
        "GET, HEAD, POST"
    );
}

#[tokio::test]
async fn an_operator_fronts_their_own_anchor_with_connect_to() {
    let anchor = Anchor::new([1], Dialect::Plain);
    anchor.state().id = "http://anchor.test".into();
    let proxy = Proxy::start(&format!(
        "[[federation]]\nupstream = [{{ entity_id = 'http://anchor.test', connect_to = '{}' }}]",
        anchor.address
    ))
    .await;
    assert_eq!(
        proxy.get("/list").with("host", "anchor.test").await.json(),
        json!([member(1)])
    );
    assert!(
        anchor
            .seen()
            .iter()
            .all(|seen| seen.header("host") == Some("anchor.test"))
    );
}
