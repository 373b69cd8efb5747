//! Who owns an entity, and what follows when its owner revokes it.

use crate::harness::{anchor::*, *};

fn revoking(numbers: impl IntoIterator<Item = usize>, revoked: usize) -> Anchor {
    let anchor = Anchor::new(numbers, Dialect::EntityId);
    anchor.state().revoked = vec![revoked];
    anchor
}

async fn list(proxy: &Proxy, query: &str) -> Value {
    proxy.get(&format!("/federation/list?{query}")).await.json()
}

#[tokio::test]
async fn a_revoked_entity_is_in_no_plain_list_whatever_a_lower_upstream_says() {
    let high = revoking([1, 3], 1);
    let low = Anchor::new([1, 5], Dialect::Plain);
    let both = Proxy::start(&mount("", &[&high, &low])).await;
    let alone = Proxy::start(&mount("", &[&high])).await;
    for query in ["", "entity_type=op"] {
        assert_eq!(list(&both, query).await, json!(members([3, 5])));
        assert_eq!(list(&alone, query).await, json!(members([3])));
    }
    assert_eq!(ids(&both.walk("").await), members([1, 3, 5]));
}

#[tokio::test]
async fn a_revoked_entity_has_no_statement_from_a_lower_upstream() {
    for control in ["max-age=100", "no-store"] {
        let high = revoking([1], 1);
        high.state().listing_control = control;
        let low = Anchor::new([1, 2], Dialect::Plain);
        let proxy = Proxy::start(&mount("", &[&high, &low])).await;
        proxy.fetch(&member(1)).await.expect(404, "not_found");
        proxy.fetch(&member(2)).await.expect(200, &low.statement(2));
        let by_issuer = format!("/federation/fetch?sub={}&iss={}", member(1), low.id);
        proxy.get(&by_issuer).await.expect(200, &low.statement(1));
    }
}

#[tokio::test]
async fn a_revocation_in_the_listing_overrules_a_cached_statement() {
    let anchor = Anchor::new([1], Dialect::EntityId);
    anchor.state().listing_control = "max-age=20";
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    proxy.fetch(&member(1)).await.expect(200, "");
    anchor.state().revoked = vec![1];
    proxy.advance(21);
    assert_eq!(list(&proxy, "").await, json!([]));
    proxy.fetch(&member(1)).await.expect(404, "revoked");
}

#[tokio::test]
async fn the_expired_statement_of_a_revoked_entity_blocks_no_page() {
    let anchor = revoking([1, 3], 1);
    let expired = {
        let state = anchor.state();
        state
            .key
            .sign("entity-statement+jwt", &state.claims(&member(1), 0))
    };
    anchor.state().statements.insert(member(1), expired);
    anchor.state().volunteers_statements = true;
    anchor.answer_at("/fetch", Answer::status(500));
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    let rows = [
        json!({"id": member(1)}),
        json!({"id": member(3), "subordinate_statement": anchor.statement(3)}),
    ];
    for query in ["", "claims=subordinate_statement", "entity_type=op"] {
        assert_eq!(proxy.walk(query).await, rows, "{query}");
    }
}

#[tokio::test]
async fn an_upstream_that_refuses_audit_timestamps_is_asked_without_them_from_then_on() {
    let anchor = Anchor::new([1], Dialect::EntityId);
    anchor.hook(|seen| {
        (!seen.values("audit_timestamps").is_empty()).then(|| error(400, "unsupported_parameter"))
    });
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    proxy.advance(1000);
    assert_eq!(list(&proxy, "").await, json!([member(1)]));
    assert_eq!(anchor.asked("/extended_list").len(), 3);
    proxy
        .get("/federation/list_extended?audit_timestamps=true")
        .await
        .expect(400, "unsupported_parameter");
}

#[tokio::test]
async fn a_filtered_list_keeps_an_entity_that_gains_a_higher_owner() {
    let high = Anchor::new([1], Dialect::EntityId);
    let low = Anchor::new([3], Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&high, &low])).await;
    high.state().listing_control = "max-age=1000";
    high.hook(|seen| {
        let page = json!({"immediate_subordinate_entities": [{"id": member(1)}]});
        seen.values("entity_type")
            .is_empty()
            .then(|| Answer::json(200, &page))
    });
    assert_eq!(list(&proxy, "entity_type=op").await, json!(members([1, 3])));

    high.hook(|_| None);
    high.state().numbers.push(3);
    proxy.advance(200);
    assert_eq!(list(&proxy, "entity_type=op").await, json!(members([1, 3])));
    let before = high.count();
    list(&proxy, "entity_type=op").await;
    assert_eq!(
        high.count(),
        before,
        "once in step, the listings cost nothing"
    );
}

#[tokio::test]
async fn a_filtered_list_that_only_the_disk_has_room_for_is_brought_in_step_too() {
    // A listing of this size leaves a memory that is too small at once.
    let odd = || (0..5000).map(|number| 2 * number + 1);
    let newcomer = 10_001;
    let high = Anchor::new(odd(), Dialect::Plain);
    let low = Anchor::new([newcomer], Dialect::Plain);
    high.hook(move |seen| {
        let is_filtered = !seen.values("entity_type").is_empty();
        is_filtered.then(|| Answer::json(200, &json!(members(odd()))).control("max-age=1000"))
    });
    let small = "cache = { dir = 'cache', memory = '64 KiB' }\n";
    let proxy = Proxy::start(&format!("{small}{}", mount("", &[&high, &low]))).await;
    let has_newcomer = async || {
        let listed = list(&proxy, "entity_type=op").await;
        listed
            .as_array()
            .unwrap()
            .contains(&json!(member(newcomer)))
    };
    assert!(has_newcomer().await);
    proxy.await_stores().await;

    high.hook(|_| None);
    high.state().numbers.push(newcomer);
    proxy.advance(200);
    assert!(has_newcomer().await);
}

#[tokio::test]
async fn a_filtered_list_keeps_an_entity_that_loses_its_higher_owner() {
    let high = Anchor::new([1, 3], Dialect::EntityId);
    let low = Anchor::new([3], Dialect::Plain);
    let proxy = Proxy::start(&mount("", &[&high, &low])).await;
    high.state().numbers.pop();
    assert_eq!(list(&proxy, "entity_type=op").await, json!(members([1, 3])));
}

#[tokio::test]
async fn a_partial_listing_leaves_out_what_the_missing_upstream_is_known_to_own() {
    let high = Anchor::new([1], Dialect::EntityId);
    let low = Anchor::new([1, 3], Dialect::Plain);
    let proxy = Proxy::start(&mount("partial_listings = true", &[&high, &low])).await;
    high.break_down();
    assert_eq!(list(&proxy, "entity_type=op").await, json!([member(3)]));
    assert_eq!(ids(&proxy.walk("claims=metadata").await), [member(3)]);
}

#[tokio::test]
async fn an_intermediate_above_its_anchor_does_not_hide_the_statement_about_itself() {
    for control in ["max-age=100", "no-store"] {
        let middle = Anchor::new([], Dialect::Plain);
        let top = Anchor::new([], Dialect::Plain);
        let listing = Answer::json(200, &json!([middle.id])).control(control);
        let about_middle = {
            let state = top.state();
            state
                .key
                .sign("entity-statement+jwt", &state.claims(&middle.id, 1000))
        };
        let own = middle.state().configuration();
        for (anchor, statement) in [(&middle, own), (&top, about_middle.clone())] {
            let listing = listing.clone();
            anchor.hook(move |seen| match seen.path().as_str() {
                "/list" => Some(listing.clone()),
                "/fetch" => Some(Answer::new(200, JWT, statement.clone())),
                _ => None,
            });
        }
        let proxy = Proxy::start(&mount("", &[&middle, &top])).await;
        assert_eq!(proxy.fetch(&middle.id).await.text(), about_middle);
        let rows = proxy.walk("claims=subordinate_statement").await;
        assert_eq!(
            rows,
            [json!({"id": middle.id, "subordinate_statement": about_middle})]
        );
        let at_middle = format!("{0}/fetch?tenant=1&sub={0}", middle.id);
        proxy.get(&at_middle).await.expect(400, "invalid_request");
        assert!(middle.asked("/fetch").is_empty());
    }
}
