//! `/explain`, and the same from `metagate check`.

use super::portrait::Portrait;
use crate::harness::{
    anchor::{self, Anchor, Dialect, member},
    saml::*,
    *,
};

/// The explanation of the first mount.
async fn explain<P>(proxy: &Proxy<P>, identifier: &str) -> Value {
    let target = format!("/explain?identifier={}", encode(identifier));
    proxy.admin(&target).await.json()["mounts"][0].clone()
}

fn parts(explanation: &Value) -> Vec<&str> {
    let upstreams = explanation["upstreams"].as_array().unwrap().iter();
    upstreams.map(|own| own["part"].as_str().unwrap()).collect()
}

#[tokio::test]
async fn each_upstream_has_its_part_in_order() {
    let scoped = responder(&[A], "scoped");
    let lacking = responder(&[], "");
    let broken = Upstream::always(Answer::status(500));
    let winner = responder(&[A], "winner");
    let lower = responder(&[A], "lower");
    let others = mount(&[
        &lacking.url,
        &broken.url,
        &winner.url,
        &lower.url,
        &lacking.url,
    ]);
    let toml = mount(&[&scoped.url]) + "scope = 'urn:*'" + &others.replacen("[[mdq]]", "", 1);
    let proxy = Proxy::start(&toml).await;

    let found = explain(&proxy, &format!(" {A}\n")).await;
    assert_eq!(
        parts(&found),
        [
            "out_of_scope",
            "not_found",
            "passed_over",
            "answered",
            "overridden",
            "not_found"
        ]
    );
    assert_eq!(found["upstreams"][3]["upstream"], winner.url);
    assert!(found["upstreams"][1]["fresh_until"].is_string());
    assert!(
        found["upstreams"][2]["reason"]
            .as_str()
            .unwrap()
            .contains("500")
    );
    assert_eq!([scoped.count(), winner.count()], [0, 1]);
    assert_eq!(proxy.status().await["mounts"][0]["requests"]["miss"], 0);

    let got = proxy
        .get(found["answer"]["request"].as_str().unwrap())
        .await;
    got.expect(200, "winner");
    assert_eq!(found["answer"]["status"], 200);
    assert_eq!(
        found["answer"]["cache_control"],
        got.header("cache-control")
    );
}

#[tokio::test]
async fn it_names_the_key_that_verified_an_entity_and_says_when_a_stale_copy_runs_out() {
    let folder = Folder::new();
    let [old, new] = ["old", "new"].map(|name| {
        let identity = Identity::self_signed(&rcgen::PKCS_ECDSA_P256_SHA256);
        identity.save(&folder, name);
        identity
    });
    let document = entity_with(A, "v1", "validUntil='2099-01-01T00:00:00Z'");
    let upstream = Upstream::always(metadata(signed(&document, "", &new)));
    let toml = mount(&[&upstream.url]) + "certificate = ['old.pem', 'new.pem']";
    let proxy = Proxy::start_in(&folder, &toml).await;
    let part = &explain(&proxy, A).await["upstreams"][0];
    assert!(part["verified_by"].as_str().unwrap().contains("new.pem"));
    assert_eq!(part["expires"], "2099-01-01T00:00:00Z");

    upstream.answer(metadata(signed(&document, "", &old)));
    proxy.advance(1000);
    let part = &explain(&proxy, &hashed(A)).await["upstreams"][0];
    assert!(part["verified_by"].as_str().unwrap().contains("old.pem"));

    upstream.break_down();
    proxy.advance(1000);
    let found = explain(&proxy, A).await;
    assert_eq!(found["answer"]["cache"], "stale");
    assert!(found["upstreams"][0]["usable_until"].is_string());
}

#[tokio::test]
async fn an_entity_that_is_left_out_says_why_in_check_too() {
    let folder = Folder::new();
    let expired = entity_with(A, "", "validUntil='2001-01-01T00:00:00Z'");
    folder.write("all.xml", aggregate("", &[expired, entity(B, "")]));
    let proxy = Proxy::start_in(&folder, "[[mdq]]\nupstream = [{ aggregate = 'all.xml' }]").await;
    let found = explain(&proxy, A).await;
    assert_eq!(parts(&found), ["left_out"]);
    assert_eq!(found["answer"]["status"], 404);
    let reason = found["upstreams"][0]["reason"].as_str().unwrap();
    assert!(reason.contains("2001-01-01"), "{reason}");

    for (id, is_served, expected) in [(A, false, reason), (B, true, "answered")] {
        let arguments = ["check", "-c", "metagate.toml", "--probe", "--entity", id];
        let check = folder.command(&arguments).output().unwrap();
        let output = String::from_utf8(check.stdout).unwrap();
        assert!(
            check.status.success() == is_served && output.contains(expected),
            "{output}"
        );
    }
}

#[tokio::test]
async fn an_entity_is_described_by_its_names_roles_endpoints_and_certificates() {
    let (proxy, _upstream) = before(metadata(Portrait::new(A).xml())).await;
    let entity = &explain(&proxy, A).await["entity"];
    assert_eq!(entity["names"], json!(["Wiki"]));
    let role = &entity["roles"][0];
    assert_eq!(role["name"], "Service provider");
    assert_eq!(
        role["endpoints"],
        json!([{
            "service": "AssertionConsumerService",
            "binding": "HTTP-POST",
            "location": "https://a.example/acs",
        }])
    );
    assert_eq!(role["keys"][0]["use"], "signing");
    assert_eq!(
        role["keys"][0]["certificate"]["not_after"],
        "2031-01-01T00:00:00Z"
    );
}

#[tokio::test]
async fn an_identifier_shows_its_route() {
    let [listed, own, fallback] = ["listed", "own", "fallback"].map(iiidap::node);
    let tln = iiidap::tln(&json!([[["86"], [listed.url]]]));
    let toml = format!(
        "{}fallback = '{}'\nnode = [{{ url = '{}', prefixes = '86.7' }}]",
        iiidap::mount(&tln),
        fallback.url,
        own.url
    );
    let proxy = Proxy::start(&toml).await;
    for (identifier, prefix, source, node) in [
        ("86.1/a b", json!("86"), "bootstrap table", &listed),
        ("86.7.1/x", json!("86.7"), "configuration", &own),
        ("99/x", Value::Null, "fallback", &fallback),
    ] {
        let found = explain(&proxy, identifier).await;
        let route = json!({"prefix": prefix, "source": source, "servers": [node.url]});
        assert_eq!(found["route"], route);
        assert_eq!(parts(&found), ["answered"]);
        assert_eq!(found["entity"]["facts"][0]["value"], identifier);
    }
}

#[tokio::test]
async fn a_subordinate_shows_its_owner_and_the_key_of_its_statement() {
    let anchors = [vec![2], vec![1], vec![1]].map(|own| Anchor::new(own, Dialect::Plain));
    let upstream = responder(&[], "");
    let toml = mount(&[&upstream.url]) + &anchor::mount("", &anchors.each_ref());
    let proxy = Proxy::start(&toml).await;
    let found = explain(&proxy, &member(1)).await;
    assert_eq!(
        found["mount"], "/federation/",
        "the mount that has it comes first"
    );
    assert_eq!(parts(&found), ["not_found", "answered", "overridden"]);
    let key = format!("the key first of {}", anchors[1].id);
    assert_eq!(found["upstreams"][1]["verified_by"], key);
    assert_eq!(found["entity"]["names"], json!([member(1)]));

    let narrowed = proxy.admin("/explain?identifier=x&mount=/mdq").await.json();
    assert_eq!(narrowed["mounts"].as_array().unwrap().len(), 1);
    proxy
        .admin("/explain?identifier=x&mount=/y/")
        .await
        .expect(404, "no such mount");
    proxy.admin("/explain").await.expect(400, "identifier");
    for odd in ["..", "%00", "%FF", "a/../b", "%3F%23"] {
        proxy
            .admin(&format!("/explain?identifier={odd}"))
            .await
            .expect(200, "status");
    }
}

#[tokio::test]
async fn a_registrar_is_shown_only_from_where_a_selection_would_take_it() {
    let folder = Folder::new();
    let own_claim = Idp::default().registered_by("urn:claimed").extensions;
    let idp = Idp::new("a.example", "A")
        .registered_by("urn:registrar")
        .showing(&own_claim);
    folder.write("idp.xml", idp.xml());
    let proxy = Proxy::start_in(&folder, &mount_of("", &["aggregate = 'idp.xml'"])).await;
    let facts = explain(&proxy, &idp.id()).await["entity"]["facts"].to_string();
    assert!(facts.contains("urn:registrar"), "{facts}");
    assert!(!facts.contains("urn:claimed"), "{facts}");
}
