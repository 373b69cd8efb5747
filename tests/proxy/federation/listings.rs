//! The parameters of `list` and `list_extended`.

use crate::harness::{anchor::*, *};

/// Overlapping, differently ordered, and one in each dialect.
async fn three_anchors() -> (Proxy, [Anchor; 3]) {
    let anchors = [
        Anchor::new((0..10).rev(), Dialect::EntityId),
        Anchor::new(7..16, Dialect::Opaque),
        Anchor::new(14..20, Dialect::Plain),
    ];
    (Proxy::start(&mount("", &anchors.each_ref())).await, anchors)
}

async fn one_anchor(keys: &str, anchor: &Anchor) -> Proxy {
    Proxy::start(&mount(keys, &[anchor])).await
}

#[tokio::test]
async fn paging_is_sorted_inclusive_and_costs_the_upstreams_nothing() {
    let (proxy, anchors) = three_anchors().await;
    let before = anchors.each_ref().map(|anchor| anchor.count());
    let page = proxy
        .get(&format!(
            "/federation/list_extended?limit=2&unknown=1&from_entity_id={}",
            member(8)
        ))
        .await;
    assert_eq!(page.header("content-type"), "application/json");
    assert_eq!(
        page.json()["immediate_subordinate_entities"],
        json!([{"id": member(8)}, {"id": member(9)}])
    );
    assert_eq!(page.json()["next_entity_id"], member(10));
    assert_eq!(
        proxy.get("/federation/list").await.json(),
        json!(members(0..20))
    );
    assert_eq!(
        proxy
            .get("/federation/list_extended?limit=20")
            .await
            .json()
            .as_object()
            .unwrap()
            .len(),
        1
    );
    assert_eq!(anchors.each_ref().map(|anchor| anchor.count()), before);
}

#[tokio::test]
async fn a_limit_is_capped_at_the_page_size() {
    let anchor = Anchor::new(0..10, Dialect::Plain);
    let proxy = one_anchor("page_size = 4", &anchor).await;
    for query in ["", "limit=5", "limit=99999999999999999999999"] {
        assert_eq!(
            proxy
                .get(&format!("/federation/list_extended?{query}"))
                .await
                .json()["next_entity_id"],
            member(4)
        );
    }
}

#[tokio::test]
async fn each_bad_parameter_gets_its_error() {
    let (proxy, _anchors) = three_anchors().await;
    for (target, status, code) in [
        (
            "list_extended?from_entity_id=https://nobody.example",
            400,
            "entity_id_not_found",
        ),
        ("list_extended?from=%21%21", 404, "page_not_found"),
        ("list_extended?from=YWJj", 404, "page_not_found"),
        ("list_extended?limit=0", 400, "invalid_request"),
        ("list_extended?limit=-1", 400, "invalid_request"),
        ("list_extended?limit=", 400, "invalid_request"),
        ("list_extended?updated_after=NaN", 400, "invalid_request"),
        ("list?trust_marked=perhaps", 400, "invalid_request"),
        (
            "list_extended?updated_after=1",
            400,
            "unsupported_parameter",
        ),
        (
            "list_extended?audit_timestamps=true",
            400,
            "unsupported_parameter",
        ),
        ("fetch", 400, "invalid_request"),
        ("fetch?sub=x&iss=y", 404, "invalid_issuer"),
        ("other", 404, "not_found"),
    ] {
        let got = proxy.get(&format!("/federation/{target}")).await;
        assert_eq!(
            (got.status, &got.json()["error"], got.header("content-type")),
            (status, &json!(code), "application/json"),
            "{target}"
        );
    }
}

#[tokio::test]
async fn filters_are_forwarded_with_one_crawl_per_distinct_set() {
    let anchor = Anchor::new(0..6, Dialect::EntityId);
    let proxy = one_anchor("custom_filters = 'region'", &anchor).await;
    let query = "entity_type=op&trust_marked=True&trust_mark_type=b&trust_mark_type=a&intermediate=FALSE&region=n&other=x";
    assert_eq!(
        ids(&proxy.walk(&format!("{query}&limit=2")).await),
        members([1, 3, 5])
    );
    let sent = "entity_type=op&intermediate=false&region=n&trust_mark_type=a&trust_mark_type=b&trust_marked=true&limit=1000";
    assert_eq!(anchor.last().uri.query(), Some(sent));
    let before = anchor.count();
    let reordered = query.rsplit('&').collect::<Vec<_>>().join("&");
    assert_eq!(
        proxy
            .get(&format!("/federation/list?{reordered}"))
            .await
            .json(),
        json!(members([1, 3, 5]))
    );
    assert_eq!(anchor.count(), before);
}

#[tokio::test]
async fn only_the_owners_verdict_on_a_filter_counts() {
    let owner = Anchor::new([1, 2], Dialect::EntityId);
    let other = Anchor::new([2, 4], Dialect::Plain);
    other.hook(|seen| {
        (!seen.values("entity_type").is_empty()).then(|| Answer::json(200, &json!(members([2, 4]))))
    });
    let proxy = Proxy::start(&mount("", &[&owner, &other])).await;
    assert_eq!(ids(&proxy.walk("entity_type=op").await), members([1, 4]));
}

#[tokio::test]
async fn an_upstreams_unsupported_parameter_reaches_the_client() {
    let (proxy, anchors) = three_anchors().await;
    anchors[1].hook(|seen| {
        (!seen.values("intermediate").is_empty()).then(|| error(400, "unsupported_parameter"))
    });
    proxy
        .get("/federation/list?intermediate=true")
        .await
        .expect(400, r#""error":"unsupported_parameter""#);
}

#[tokio::test]
async fn new_sets_of_filters_are_rate_limited() {
    let anchor = Anchor::new(0..4, Dialect::Plain);
    let proxy = one_anchor("crawl_budget = '2/h'", &anchor).await;
    for (query, status) in [
        ("entity_type=a", 200),
        ("entity_type=b", 200),
        ("entity_type=c", 429),
        ("entity_type=a", 200),
        ("", 200),
    ] {
        proxy.advance(101);
        assert_eq!(
            proxy.get(&format!("/federation/list?{query}")).await.status,
            status,
            "{query}"
        );
    }
}

#[tokio::test]
async fn claims_are_those_asked_for_from_each_entitys_owner() {
    let (proxy, anchors) = three_anchors().await;
    let owner = |number: usize| &anchors[usize::from(number >= 10) + usize::from(number >= 16)];
    let rows = |row: &dyn Fn(usize) -> Value| (0..20).map(row).collect::<Vec<_>>();
    let statement = |number| json!({"id": member(number), "subordinate_statement": owner(number).statement(number)});
    assert_eq!(
        proxy.walk("claims=subordinate_statement").await,
        rows(&statement)
    );
    let stated = |number| json!({"id": member(number), "iss": owner(number).id, "metadata": {"federation_entity": {"organization_name": member(number)}}});
    for query in [
        "claims=metadata,iss,trust_marks",
        "claims=trust_marks&claims=iss&claims=metadata",
    ] {
        assert_eq!(proxy.walk(query).await, rows(&stated));
    }
    assert_eq!(
        anchors[0].last().values("claims"),
        ["subordinate_statement,iss,metadata,trust_marks"]
    );
    assert_eq!(
        anchors
            .each_ref()
            .map(|anchor| anchor.asked("/fetch").len()),
        [0, 0, 4]
    );
    assert_eq!(anchors[2].asked("/list").len(), 1);
}

#[tokio::test]
async fn a_volunteered_statement_is_passed_on_unless_other_claims_are_chosen() {
    let anchor = Anchor::new([1], Dialect::EntityId);
    anchor.state().volunteers_statements = true;
    let proxy = one_anchor("", &anchor).await;
    for query in ["", "claims="] {
        assert_eq!(
            proxy.walk(query).await,
            [json!({"id": member(1), "subordinate_statement": anchor.statement(1)})]
        );
    }
    assert_eq!(proxy.walk("claims=id").await, [json!({"id": member(1)})]);
}

#[tokio::test]
async fn a_page_that_needs_fetches_has_at_most_100_rows() {
    let anchor = Anchor::new(0..130, Dialect::Plain);
    let page = one_anchor("", &anchor)
        .await
        .get("/federation/list_extended?claims=metadata")
        .await
        .json();
    assert_eq!(
        (&page["next_entity_id"], anchor.asked("/fetch").len()),
        (&json!(member(100)), 100)
    );
}

#[tokio::test]
async fn a_statement_that_is_forged_expired_or_missing_fails_the_page() {
    for dialect in [Dialect::Plain, Dialect::Opaque] {
        let anchor = Anchor::new(0..2, dialect);
        anchor.state().statement_lifetime = 50;
        let proxy = one_anchor("", &anchor).await;
        let ask = || proxy.get("/federation/list_extended?claims=subordinate_statement");
        assert!((1..=50).contains(&ask().await.freshness_left()));
        proxy.advance(51);
        ask().await.expect(503, "expired");

        let forged = Key::new("first").sign(
            "entity-statement+jwt",
            &anchor.state().claims(&member(0), 9999),
        );
        anchor.state().statements.insert(member(0), forged);
        proxy.advance(1000);
        ask().await.expect(503, "bad signature");
        anchor.hook(|seen| (seen.path() == "/fetch").then(|| error(404, "not_found")));
        ask().await.expect(503, "no statement");
    }
}

#[tokio::test]
async fn time_filters_are_inclusive_imply_timestamps_and_share_one_crawl() {
    let anchor = Anchor::new(0..10, Dialect::EntityId);
    let proxy = one_anchor("", &anchor).await;
    let timed =
        |number: usize| json!({"id": member(number), "registered": 1000, "updated": 2000 + number});
    assert_eq!(
        proxy
            .walk("updated_after=2005&updated_before=2006&limit=1")
            .await,
        [timed(5), timed(6)]
    );
    let before = anchor.count();
    assert_eq!(
        proxy
            .walk("updated_after=2008.5&audit_timestamps=False")
            .await,
        [json!({"id": member(9)})]
    );
    assert_eq!(
        proxy.walk("audit_timestamps=true").await,
        (0..10).map(timed).collect::<Vec<_>>()
    );
    assert_eq!(anchor.count(), before);
}

#[tokio::test]
async fn an_upstream_that_ignores_audit_timestamps_cannot_pass_a_time_filter() {
    let anchor = Anchor::new([], Dialect::EntityId);
    anchor.hook(|seen| {
        (seen.path() == "/extended_list").then(|| {
            Answer::json(
                200,
                &json!({"immediate_subordinate_entities": [{"id": "a"}]}),
            )
        })
    });
    one_anchor("", &anchor)
        .await
        .get("/federation/list_extended?updated_after=1")
        .await
        .expect(400, "unsupported_parameter");
}

#[tokio::test]
async fn a_revoked_entity_counts_as_changed_and_needs_no_statement() {
    let anchor = Anchor::new([], Dialect::EntityId);
    let revoked = json!({"id": "a", "registered": 1, "updated": 2, "revoked": 9});
    let page = Answer::json(
        200,
        &json!({"immediate_subordinate_entities": [revoked, {"id": "b", "registered": 3}]}),
    );
    anchor.hook(move |seen| (seen.path() == "/extended_list").then(|| page.clone()));
    assert_eq!(
        one_anchor("", &anchor)
            .await
            .walk("updated_after=5&claims=metadata")
            .await,
        [revoked]
    );
}

#[tokio::test]
async fn a_withdrawn_key_takes_its_statements_off_the_pages() {
    let anchor = Anchor::new(0..2, Dialect::Opaque);
    let proxy = one_anchor("", &anchor).await;
    proxy.walk("claims=subordinate_statement").await;
    anchor.state().key = Key::new("second");
    anchor.state().statements.clear();
    proxy
        .get(&format!("/federation/fetch?sub={}", member(1)))
        .await
        .expect(200, "");
    assert_eq!(
        proxy.walk("claims=subordinate_statement").await[0]["subordinate_statement"],
        anchor.statement(0)
    );
}
