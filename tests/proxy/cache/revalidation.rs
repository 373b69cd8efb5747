//! The corners of RFC 9111: redirects, validators, `Vary` and time in transit.

use crate::harness::{anchor, saml::*, *};

const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

/// Sends entities to `/version/MARK`. All versions have the same validators, and a long lifetime.
fn versioned(redirect: Answer, mark: &str) -> impl Fn(&Seen) -> Answer + use<> {
    let redirect = redirect.with("location", &format!("/version/{mark}"));
    move |seen| match seen.path().strip_prefix("/version/") {
        Some(mark) => metadata(entity(A, mark))
            .with("etag", "\"same\"")
            .control("max-age=9000"),
        None => redirect.clone(),
    }
}

/// Answers each conditional request with a 304 that has this `tag`, and others with `answer`.
fn unmodified_as(tag: &'static str, answer: Answer) -> impl Fn(&Seen) -> Answer {
    move |seen| match seen.header("if-none-match") {
        Some(_) => Answer::status(304).with("etag", tag),
        None => answer.clone(),
    }
}

#[tokio::test]
async fn a_redirects_own_lifetime_bounds_the_answers() {
    let bare = |status| Answer::status(status).without("cache-control");
    for (redirect, lifetime) in [
        (bare(302).control("no-store"), 0),
        (bare(307).control("max-age=50").with("age", "20"), 30),
        (bare(302), 300),
        (bare(301).control("max-age=40"), 40),
        (bare(308), 9000),
    ] {
        let upstream = Upstream::new(versioned(redirect.clone(), "v1"));
        let proxy = Proxy::start(&mount(&[&upstream.url])).await;
        let got = proxy.entity(A).await;
        assert!(
            (lifetime - 5..=lifetime).contains(&got.freshness_left()),
            "{got:?}"
        );
        upstream.script(versioned(redirect, "v2"));
        proxy.advance(lifetime.unsigned_abs());
        proxy.entity(A).await.expect(200, "v2");
    }
}

#[tokio::test]
async fn a_copy_from_behind_an_uncacheable_redirect_is_revalidated_and_stands_in() {
    let upstream = Upstream::new(versioned(Answer::status(302).control("no-store"), "v1"));
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    proxy.entity(A).await;
    proxy.entity(A).await.expect(200, "v1");
    let seen = upstream.seen();
    let conditions: Vec<_> = seen
        .iter()
        .map(|seen| seen.header("if-none-match"))
        .collect();
    assert_eq!(conditions, [None, None, None, Some("\"same\"")]);
    upstream.break_down();
    proxy.entity(A).await.expect(200, "v1");
}

#[tokio::test]
async fn a_mirror_does_not_get_anothers_validator() {
    let version = |mark| {
        metadata(entity(A, mark))
            .without("etag")
            .with("last-modified", DATE)
    };
    let first = Upstream::always(version("v1"));
    let second = Upstream::always(version("v2"));
    let proxy = Proxy::start(&format!(
        "{}mirrors = '{}'",
        mount(&[&first.url]),
        second.url
    ))
    .await;
    proxy.entity(A).await;
    first.break_down();
    proxy.advance(101);
    proxy.entity(A).await.expect(200, "v2");
    assert_eq!(first.last().header("if-modified-since"), Some(DATE));
    assert_eq!(second.last().header("if-modified-since"), None);
}

#[tokio::test]
async fn a_304_for_another_tag_renews_nothing() {
    let (proxy, upstream) = before(metadata(entity(A, "v1")).with("etag", "\"1\"")).await;
    proxy.entity(A).await;
    upstream.script(unmodified_as("\"2\"", metadata(entity(A, "v2"))));
    proxy.advance(101);
    proxy.entity(A).await.expect(200, "v2");
}

#[tokio::test]
async fn a_304_that_was_not_asked_for_renews_nothing() {
    let (proxy, upstream) = before(metadata(entity(A, "v1")).without("etag")).await;
    proxy.entity(A).await;
    upstream.answer(Answer::status(304));
    proxy.advance(101);
    assert_eq!(
        proxy.entity(A).await.header("cache-status"),
        "metagate; hit; detail=stale"
    );
}

#[tokio::test]
async fn a_tag_that_compression_has_marked_still_earns_a_304() {
    for (given, sent) in [
        (r#""1-gzip""#, r#""1-gzip", "1""#),
        (r#"W/"1""#, r#"W/"1""#),
    ] {
        let document = metadata(entity(A, "v1")).with("etag", given);
        let upstream = Upstream::new(unmodified_as("\"1\"", document));
        let proxy = Proxy::start(&mount(&[&upstream.url])).await;
        for _ in 0..3 {
            proxy.entity(A).await.expect(200, "v1");
            proxy.advance(101);
        }
        assert_eq!(upstream.count(), 3);
        assert_eq!(upstream.last().header("if-none-match"), Some(sent));
    }
}

#[tokio::test]
async fn vary_star_is_revalidated_on_each_use_even_if_a_304_does_not_repeat_it() {
    let document = metadata(entity(A, "v1")).with("etag", "\"1\"");
    let upstream = Upstream::new(unmodified_as("\"1\"", document.with("vary", "Accept, *")));
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    for count in 1..=3 {
        let got = proxy.entity(A).await;
        assert_eq!(got.header("cache-control"), "max-age=0");
        assert_eq!(upstream.count(), count);
    }
}

#[tokio::test]
async fn time_in_transit_counts_as_age() {
    let gate = Gate::new();
    let (proxy, upstream) = before(metadata(entity(A, "v1")).with("age", "10").after(&gate)).await;
    let asking = tokio::spawn(proxy.entity(A).into_future());
    eventually(async || upstream.count() == 1).await;
    proxy.advance(20);
    gate.cancel();
    assert!((65..=70).contains(&asking.await.unwrap().freshness_left()));
}

#[tokio::test]
async fn the_pages_of_a_crawl_follow_the_same_rules() {
    let moved = Answer::status(302)
        .control("no-store")
        .with("location", "/pages/1");
    let anchor = anchor::Anchor::new([], anchor::Dialect::Opaque);
    let proxy = Proxy::start(&anchor::mount("", &[&anchor])).await;
    for number in [1, 2] {
        let rows = json!({"immediate_subordinate_entities": [{"id": anchor::member(number)}]});
        let page = unmodified_as("\"other\"", Answer::json(200, &rows));
        let moved = moved.clone();
        anchor.hook(move |seen| match seen.path().as_str() {
            "/extended_list" => Some(moved.clone()),
            "/pages/1" => Some(page(seen)),
            _ => None,
        });
        let listed = proxy.get("/federation/list?entity_type=op").await;
        assert_eq!(listed.json(), json!(anchor::members([number])));
    }
}

#[tokio::test]
async fn an_object_stores_403_is_an_absence_only_where_that_is_set() {
    let store = Upstream::always(Answer::status(403));
    for (keys, status) in [("", 502), ("treat_403_as_404 = true", 404)] {
        let proxy = Proxy::start(&(mount(&[&store.url]) + keys)).await;
        assert_eq!(proxy.entity(A).await.status, status);
    }
}
