//! The cache rules, seen through the MDQ front end.

use futures_util::future::join_all;

use crate::harness::{saml::*, *};

fn document(mark: &str) -> Answer {
    metadata(entity(A, mark))
}

#[tokio::test]
async fn a_fresh_document_is_fetched_once_and_served_byte_for_byte() {
    let (proxy, upstream) = before(document("v1")).await;
    assert_eq!(
        proxy.entity(A).await.header("cache-status"),
        "metagate; fwd=uri-miss; stored"
    );
    proxy.advance(40);
    let got = proxy.entity(A).with("cache-control", "no-cache").await;
    assert_eq!(
        (got.text(), got.header("cache-status")),
        (&*entity(A, "v1"), "metagate; hit")
    );
    assert_eq!(got.header("cache-control"), "max-age=100");
    assert!((40..=60).contains(&got.freshness_left()));
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn the_lifetime_comes_from_the_first_header_that_gives_one() {
    let bare = || document("v1").without("cache-control");
    let dated = || {
        bare()
            .with("date", "Sun, 06 Nov 1994 08:00:00 GMT")
            .with("expires", "Sun, 06 Nov 1994 08:10:00 GMT")
    };
    for (answer, expected) in [
        (dated().control("max-age=20, s-maxage=30"), "max-age=30"),
        (dated().control("max-age=20"), "max-age=20"),
        (dated(), "max-age=600"),
        (bare(), "max-age=300"),
        (Answer::status(404).without("cache-control"), "max-age=60"),
        (bare().control("max-age=999999"), "max-age=86400"),
        (
            metadata(entity_with(A, "v1", r#"cacheDuration="PT1M""#)),
            "max-age=60",
        ),
    ] {
        assert_eq!(
            before(answer)
                .await
                .0
                .entity(A)
                .await
                .header("cache-control"),
            expected
        );
    }
}

#[tokio::test]
async fn the_upstreams_age_counts() {
    let (proxy, upstream) = before(document("v1").with("age", "70")).await;
    assert!((1..=30).contains(&proxy.entity(A).await.freshness_left()));
    proxy.advance(31);
    proxy.entity(A).await;
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn a_revalidation_sends_the_tag_as_it_came_and_takes_the_new_lifetime() {
    let (proxy, upstream) = before(document("v1").with("etag", "unquoted")).await;
    proxy.entity(A).await;
    upstream.answer(Answer::status(304).without("etag").control("max-age=5000"));
    proxy.advance(3000);
    let got = proxy.entity(A).await;
    assert_eq!(upstream.last().header("if-none-match"), Some("unquoted"));
    assert_eq!(
        (got.text(), got.header("cache-control")),
        (&*entity(A, "v1"), "max-age=5000")
    );
    assert!(got.header("cache-status").contains("revalidated"));
    proxy.advance(6000);
    proxy.entity(A).await;
    assert_eq!(
        (upstream.count(), upstream.last().header("if-none-match")),
        (3, Some("unquoted"))
    );
}

#[tokio::test]
async fn without_a_tag_a_revalidation_goes_by_date() {
    let date = "Sun, 06 Nov 1994 08:49:37 GMT";
    let (proxy, upstream) =
        before(document("v1").without("etag").with("last-modified", date)).await;
    proxy.entity(A).await;
    upstream.answer(document("v2"));
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "v2");
    assert_eq!(upstream.last().header("if-modified-since"), Some(date));
}

#[tokio::test]
async fn an_absence_is_cached_for_its_lifetime_and_never_served_stale() {
    for status in [404, 410] {
        let (proxy, upstream) = before(Answer::status(status)).await;
        proxy.entity(A).await;
        let got = proxy.entity(A).await;
        assert_eq!(
            (got.status, got.header("cache-control"), upstream.count()),
            (404, "max-age=100", 1)
        );
        upstream.break_down();
        proxy.advance(101);
        assert_eq!(proxy.entity(A).await.status, 502);
        upstream.answer(document("v1"));
        assert_eq!(proxy.entity(A).await.status, 200);
    }
}

#[tokio::test]
async fn a_404_replaces_a_document_for_good() {
    let (proxy, upstream) = before(document("v1")).await;
    proxy.entity(A).await;
    upstream.answer(Answer::status(404));
    proxy.advance(1000);
    assert_eq!(proxy.entity(A).await.status, 404);
    upstream.break_down();
    proxy.advance(101);
    assert_eq!(proxy.entity(A).await.status, 502);
}

#[tokio::test]
async fn the_last_good_copy_stands_in_for_a_day() {
    for failure in [
        Answer::status(503),
        Answer::status(429),
        metadata("<html/>"),
    ] {
        let (proxy, upstream) = before(document("v1")).await;
        proxy.entity(A).await;
        upstream.answer(failure);
        proxy.advance(86_000);
        let got = proxy.entity(A).await;
        assert_eq!(
            (got.text(), got.header("cache-status")),
            (&*entity(A, "v1"), "metagate; hit; detail=stale")
        );
        assert!(got.freshness_left() <= -85_900);
        proxy.advance(600);
        assert_eq!(proxy.entity(A).await.status, 502);
    }
}

#[tokio::test]
async fn an_upstream_can_forbid_or_shorten_staleness() {
    for (directives, status) in [
        ("max-age=100, must-revalidate", 502),
        ("max-age=100, proxy-revalidate", 502),
        ("no-cache", 502),
        ("s-maxage=100", 502),
        ("s-maxage=100, stale-if-error=500", 200),
        ("max-age=100, stale-if-error=50", 502),
        ("max-age=0", 200),
    ] {
        let (proxy, upstream) = before(document("v1").control(directives)).await;
        proxy.entity(A).await;
        upstream.break_down();
        proxy.advance(200);
        assert_eq!(proxy.entity(A).await.status, status, "{directives}");
    }
}

#[tokio::test]
async fn a_denial_takes_the_copy_away() {
    for status in [401, 403] {
        let (proxy, upstream) = logged_in_at(document("v1")).await;
        proxy.entity(A).await;
        upstream.answer(Answer::status(status));
        proxy.advance(1000);
        assert_eq!(proxy.entity(A).await.status, 502);
        upstream.break_down();
        assert_eq!(proxy.entity(A).await.status, 502);
    }
}

#[tokio::test]
async fn nothing_is_served_past_its_own_expiry_even_after_a_304() {
    let (proxy, upstream) = before(metadata(entity_with(A, "v1", &valid_for(60)))).await;
    assert!((1..=60).contains(&proxy.entity(A).await.freshness_left()));
    proxy.advance(61);
    proxy.entity(A).await.expect(502, "expired");
    upstream.break_down();
    proxy.entity(A).await.expect(502, "500");
}

#[tokio::test]
async fn a_failing_document_is_not_asked_for_on_every_request() {
    let (proxy, upstream) = before(document("v1")).await;
    proxy.entity(A).await;
    upstream.break_down();
    proxy.advance(1000);
    for _ in 0..30 {
        proxy.entity(A).await.expect(200, "v1");
    }
    assert!(upstream.count() < 10);
    upstream.answer(document("v2"));
    proxy.advance(5);
    proxy.entity(A).await.expect(200, "v2");
}

#[tokio::test]
async fn a_hanging_upstream_holds_up_no_client_that_has_a_recent_copy() {
    let upstream = Upstream::always(document("v1"));
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + IMPATIENT)).await;
    proxy.entity(A).await;
    let gate = Gate::new();
    upstream.answer(document("v2").after(&gate));
    proxy.advance(101);
    proxy.entity(A).await.expect(200, "v1");
    gate.cancel();
    proxy.settle().await;
    proxy.entity(A).await.expect(200, "v2");
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn stale_while_revalidate_serves_at_once_within_its_window() {
    let (proxy, upstream) =
        before(document("v1").control("max-age=100, stale-while-revalidate=5000")).await;
    proxy.entity(A).await;
    upstream.answer(document("v2").control("max-age=100, stale-while-revalidate=5000"));
    proxy.advance(4000);
    proxy.entity(A).await.expect(200, "v1");
    proxy.settle().await;
    upstream.answer(document("v3"));
    proxy.advance(6000);
    proxy.entity(A).await.expect(200, "v3");
}

#[tokio::test]
async fn a_document_in_use_is_refreshed_ahead_once_and_an_idle_one_never() {
    let upstream = Upstream::new(|seen| knowing(&[A, B], "v1")(seen).control("max-age=1000"));
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    join_all([A, B].map(|id| proxy.entity(id).into_future())).await;
    for (seconds, requests) in [(700, 2), (201, 3), (200, 3)] {
        proxy.advance(seconds);
        for _ in 0..3 {
            assert_eq!(
                proxy.entity(A).await.header("cache-status"),
                "metagate; hit"
            );
        }
        proxy.settle().await;
        assert_eq!(upstream.count(), requests);
    }
}

#[tokio::test]
async fn concurrent_misses_share_one_fetch_that_outlives_its_first_client() {
    let gate = Gate::new();
    let (proxy, upstream) = before(document("v1").after(&gate)).await;
    let first = tokio::spawn(proxy.entity(A).into_future());
    eventually(async || upstream.count() == 1).await;
    first.abort();
    let others = join_all((0..50).map(|_| tokio::spawn(proxy.entity(A).into_future())));
    eventually(async || proxy.status().await["connections"].as_u64() >= Some(50)).await;
    gate.cancel();
    others
        .await
        .into_iter()
        .for_each(|got| got.unwrap().expect(200, "v1"));
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn what_may_not_be_stored_is_passed_on_as_such() {
    for (directives, passed_on) in [
        ("no-store", "no-store"),
        ("private, max-age=100", "private, max-age=100"),
    ] {
        let (proxy, upstream) = before(document("v1").control(directives)).await;
        proxy.entity(A).await;
        assert_eq!(proxy.entity(A).await.header("cache-control"), passed_on);
        assert_eq!(
            (upstream.count(), upstream.last().header("if-none-match")),
            (2, None)
        );
    }
}

#[tokio::test]
async fn no_cache_is_stored_and_revalidated_on_each_use() {
    let (proxy, upstream) = before(document("v1").control("no-cache, max-age=100")).await;
    proxy.entity(A).await;
    assert_eq!(proxy.entity(A).await.header("cache-control"), "max-age=0");
    assert!(upstream.last().header("if-none-match").is_some());
}

#[tokio::test]
async fn a_minimum_lifetime_overrides_the_upstream() {
    let upstream = Upstream::always(document("v1").control("no-store"));
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + "min_lifetime = '2m'")).await;
    proxy.entity(A).await;
    assert_eq!(
        (
            proxy.entity(A).await.header("cache-control"),
            upstream.count()
        ),
        ("max-age=120", 1)
    );
}

#[tokio::test]
async fn a_flood_of_misses_evicts_no_document() {
    let upstream = responder(&[A], "v1");
    let proxy = Proxy::start(&format!(
        "cache = {{ memory = '16 KiB', negative_memory = '16 KiB' }}\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    proxy.entity(A).await;
    for number in 0..200 {
        assert_eq!(proxy.entity(&format!("urn:{number}")).await.status, 404);
    }
    assert!(proxy.status().await["cache"]["absences"]["bytes"].as_u64() <= Some(16 * 1024));
    assert_eq!(
        proxy.entity(A).await.header("cache-status"),
        "metagate; hit"
    );
}

#[tokio::test]
async fn a_full_cache_stays_within_its_budget_and_admits_new_documents() {
    let upstream = Upstream::new(|seen| {
        metadata(entity(
            seen.path().rsplit('/').next().unwrap(),
            &"x".repeat(4000),
        ))
    });
    let proxy = Proxy::start(&format!(
        "cache.memory = '64 KiB'\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    for number in 0..100 {
        proxy.entity(&format!("urn:{number}")).await;
    }
    assert!(proxy.status().await["cache"]["documents"]["entries"].as_u64() <= Some(16));
    assert_eq!(
        proxy.entity("urn:99").await.header("cache-status"),
        "metagate; hit"
    );
}

#[tokio::test]
async fn a_document_in_use_outlasts_any_number_of_others() {
    let upstream = Upstream::new(|seen| {
        metadata(entity(
            seen.path().rsplit('/').next().unwrap(),
            &"x".repeat(4000),
        ))
    });
    let proxy = Proxy::start(&format!(
        "cache.memory = '256 KiB'\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    for number in 0..100 {
        proxy.entity("urn:used").await;
        proxy.entity(&format!("urn:{number}")).await;
        // Looking at the status has moka evict now, instead of after its next batch of writes.
        assert!(proxy.status().await["cache"]["documents"]["entries"].as_u64() < Some(40));
    }
    assert_eq!(upstream.count(), 101);
}

#[tokio::test]
async fn the_longest_lifetime_also_caps_the_least() {
    let upstream = Upstream::always(document("v1"));
    let proxy =
        Proxy::start(&(mount(&[&upstream.url]) + "min_lifetime = '2h'\nmax_lifetime = '1h'")).await;
    assert_eq!(
        proxy.entity(A).await.header("cache-control"),
        "max-age=3600"
    );
}
