//! The proxy at an anchor's own address: nothing that worked without it may break.

use http::Method;

use crate::harness::{anchor::*, *};

const CONFIGURATION: &str = "/.well-known/openid-federation";
const RESOLVED: &str = "application/resolve-response+jwt";

struct Fronted {
    anchor: Anchor,
    proxy: Proxy,
}

impl Fronted {
    async fn start(anchor: Anchor) -> Self {
        let proxy = Proxy::start(&mount("", &[&anchor])).await;
        Self { anchor, proxy }
    }

    fn get(&self, target: &str) -> Ask {
        self.proxy
            .get(target)
            .with("host", &self.anchor.address.to_string())
    }

    fn resolve_response(&self, key: &Key, subject: &str, lifetime: u64) -> String {
        key.sign(
            "resolve-response+jwt",
            &self.anchor.state().claims(subject, lifetime),
        )
    }

    fn own_key(&self) -> Key {
        std::mem::replace(&mut self.anchor.state().key, Key::new("spare"))
    }
}

#[tokio::test]
async fn while_an_anchors_endpoints_are_unknown_its_host_gets_no_404() {
    let anchor = Anchor::new([1], Dialect::Plain);
    anchor.break_down();
    let front = Fronted::start(anchor).await;
    let fetch = format!("/fetch?tenant=1&sub={}", member(1));
    for target in [CONFIGURATION, &fetch, "/any/other/path"] {
        front
            .get(target)
            .await
            .expect(502, "temporarily_unavailable");
    }
    front
        .get("/federation/other")
        .await
        .expect(404, "the endpoints here");
    front.anchor.recover();
    front.proxy.advance(10);
    front
        .get(&fetch)
        .await
        .expect(200, &front.anchor.statement(1));
    front
        .get("/any/other/path")
        .await
        .expect(404, "nothing is mounted");
}

#[tokio::test]
async fn a_doubled_slash_before_well_known_is_understood() {
    let front = Fronted::start(Anchor::new([], Dialect::Plain)).await;
    let doubled = format!("{}/{CONFIGURATION}", front.anchor.id);
    assert_eq!(
        front.get(&doubled).await.body,
        front.get(CONFIGURATION).await.body
    );
}

#[tokio::test]
async fn a_statement_for_an_audience_is_kept_apart() {
    let front = Fronted::start(Anchor::new([1], Dialect::Plain)).await;
    for audience in ["", "&aud=a", "&aud=b", "&aud=a", ""] {
        front
            .get(&format!("/fetch?tenant=1&sub={}{audience}", member(1)))
            .await
            .expect(200, "");
    }
    let asked = front.anchor.asked("/fetch");
    let audiences: Vec<_> = asked
        .iter()
        .map(|seen| seen.values("aud").concat())
        .collect();
    assert_eq!(audiences, ["", "a", "b"]);
}

#[tokio::test]
async fn the_plain_list_is_the_anchors_own_and_needs_no_extended_listing() {
    let anchor = Anchor::new(0..3, Dialect::EntityId);
    anchor.state().revoked = vec![1];
    anchor.answer_at("/extended_list", Answer::status(500));
    let front = Fronted::start(anchor).await;
    for _ in 0..2 {
        assert_eq!(front.get("/list").await.json(), json!(members([0, 2])));
    }
    assert_eq!(front.anchor.asked("/list").len(), 1);
}

#[tokio::test]
async fn the_extended_listing_stands_in_for_a_plain_list_that_is_down() {
    let anchor = Anchor::new(0..3, Dialect::EntityId);
    anchor.state().revoked = vec![1];
    let front = Fronted::start(anchor).await;
    front.anchor.break_down();
    assert_eq!(front.get("/list").await.json(), json!(members([0, 2])));
}

#[tokio::test]
async fn an_uncacheable_list_or_page_costs_the_anchor_one_request() {
    let anchor = Anchor::new(0..20, Dialect::EntityId);
    anchor.state().listing_control = "no-store";
    let front = Fronted::start(anchor).await;
    let page = format!("/extended_list?from_entity_id={}", member(6));
    for target in ["/list", &page] {
        let before = front.anchor.count();
        front.get(target).await.expect(200, &member(7));
        assert_eq!(front.anchor.count(), before + 1, "{target}");
    }
}

#[tokio::test]
async fn an_entity_under_the_anchors_host_keeps_its_configuration_and_its_endpoints() {
    let front = Fronted::start(Anchor::new([], Dialect::Plain)).await;
    let tenant = Anchor::new([5], Dialect::Plain);
    tenant.state().id = format!("{}/tenant", front.anchor.id);
    let own = tenant.state().configuration();
    let statement = tenant.statement(5);
    let documents = (own.clone(), statement.clone());
    front.anchor.hook(move |seen| match seen.path().as_str() {
        "/tenant/.well-known/openid-federation" | "/thief/.well-known/openid-federation" => {
            Some(Answer::new(200, JWT, documents.0.clone()))
        }
        "/tenant/fetch" => Some(Answer::new(200, JWT, documents.1.clone())),
        "/tenant/list" => Some(Answer::json(200, &json!([member(5)]))),
        _ => None,
    });
    front
        .get(&format!("/thief{CONFIGURATION}"))
        .await
        .expect(502, "and not by");
    front
        .get(&format!("/nobody{CONFIGURATION}"))
        .await
        .expect(404, "not_found");
    front
        .get(&format!("/x/../tenant{CONFIGURATION}"))
        .await
        .expect(404, "nothing is mounted");
    front
        .get("/tenant/admin")
        .await
        .expect(404, "nothing is mounted");
    for _ in ["up", "down"] {
        let fetch = format!("/tenant/fetch?tenant=1&sub={}", member(5));
        front.get(&fetch).await.expect(200, &statement);
        front.get("/tenant/list").await.expect(200, &member(5));
        front
            .get(&format!("/tenant{CONFIGURATION}"))
            .await
            .expect(200, &own);
        front.anchor.break_down();
        front.proxy.advance(200);
    }
}

#[tokio::test]
async fn a_resolve_response_outlives_an_outage_and_a_restart_but_not_its_exp() {
    let anchor = Anchor::new([], Dialect::Plain);
    let config = format!("cache.dir = 'cache'\n{}", mount("", &[&anchor]));
    let proxy = Proxy::start(&config).await;
    let mut front = Fronted { anchor, proxy };
    let response = front.resolve_response(&front.own_key(), "a", 1000);
    front
        .anchor
        .answer(Answer::new(200, RESOLVED, response.clone()));
    front
        .get("/resolve?sub=a&trust_anchor=t")
        .await
        .expect(200, &response);

    front.anchor.break_down();
    let folder = front.proxy.folder.clone();
    front.proxy = Proxy::start_at(&folder, &config, front.proxy.stop().await).await;
    front.proxy.advance(500);
    let stale = front.get("/resolve?trust_anchor=t&sub=a").await;
    stale.expect(200, &response);
    assert_eq!(stale.header("content-type"), RESOLVED);
    front.proxy.advance(501);
    front
        .get("/resolve?sub=a&trust_anchor=t")
        .await
        .expect(502, "temporarily_unavailable");
}

#[tokio::test]
async fn a_resolve_response_that_fails_a_check_is_refused() {
    let front = Fronted::start(Anchor::new([], Dialect::Plain)).await;
    front.anchor.answer_at(CONFIGURATION, Answer::status(500));
    let key = front.own_key();
    for (response, reason) in [
        (
            front.resolve_response(&Key::new("first"), "a", 1000),
            "bad signature",
        ),
        (front.resolve_response(&key, "b", 1000), "another entity"),
        (front.resolve_response(&key, "a", 0), "expired"),
        ("{}".into(), "not a signed JWT"),
    ] {
        front.anchor.answer(Answer::new(200, RESOLVED, response));
        front.get("/resolve?sub=a").await.expect(502, reason);
    }
}

#[tokio::test]
async fn a_404_keeps_its_own_error_and_is_cached_but_never_stands_in_for_an_outage() {
    let front = Fronted::start(Anchor::new([], Dialect::Plain)).await;
    front
        .anchor
        .answer_at("/resolve", error(404, "invalid_trust_anchor"));
    for _ in 0..2 {
        front
            .get("/resolve?sub=a")
            .await
            .expect(404, "invalid_trust_anchor");
    }
    assert_eq!(front.anchor.asked("/resolve").len(), 1);
    front.anchor.break_down();
    front.proxy.advance(101);
    front
        .get("/resolve?sub=a")
        .await
        .expect(502, "temporarily_unavailable");
}

#[tokio::test]
async fn a_browser_may_read_what_the_anchor_lets_it_read_and_no_more() {
    const ALLOW: &str = "access-control-allow-origin";
    let anchor = Anchor::new(0..2, Dialect::Plain);
    let own = Answer::new(200, JWT, anchor.state().configuration()).with(ALLOW, "*");
    let open = Answer::new(200, JWT, anchor.statement(1)).with(ALLOW, "https://viewer.example");
    anchor.hook(move |seen| match seen.path().as_str() {
        CONFIGURATION => Some(own.clone()),
        _ if seen.method == Method::OPTIONS => {
            Some(Answer::status(204).with(ALLOW, seen.header("origin")?))
        }
        _ => (seen.values("sub") == [member(1)]).then(|| open.clone()),
    });
    let front = Fronted::start(anchor).await;
    let fetch = |number| format!("/fetch?tenant=1&sub={}", member(number));
    for (target, allowed) in [
        (CONFIGURATION.into(), "*"),
        ("/list".into(), "*"),
        (fetch(0), ""),
        (fetch(1), "https://viewer.example"),
        (fetch(9), "*"),
    ] {
        assert_eq!(front.get(&target).await.header(ALLOW), allowed, "{target}");
    }
    let preflight = front
        .get("/list")
        .method(Method::OPTIONS)
        .with("origin", "https://o.example");
    let got = preflight
        .with("access-control-request-method", "POST")
        .await;
    assert_eq!(got.header(ALLOW), "https://o.example");
}
