//! Crawls that go wrong, and listings that change.

use crate::harness::{anchor::*, *};

fn page(numbers: &[usize], next: Value) -> Answer {
    let rows: Vec<_> = numbers
        .iter()
        .map(|number| json!({"id": member(*number)}))
        .collect();
    Answer::json(
        200,
        &json!({"immediate_subordinate_entities": rows, "next": next, "next_entity_id": null}),
    )
}

/// An anchor whose extended listing is `pages` of the cursor.
fn paging(mut pages: impl FnMut(usize) -> Answer + Send + 'static) -> Anchor {
    let anchor = Anchor::new([], Dialect::Opaque);
    let cursor = |seen: &Seen| {
        seen.values("from")
            .pop()
            .map_or(0, |cursor| cursor.parse().unwrap())
    };
    anchor.hook(move |seen| (seen.path() == "/extended_list").then(|| pages(cursor(seen))));
    anchor
}

async fn list<P>(proxy: &Proxy<P>) -> Got {
    proxy.get("/federation/list").await
}

#[tokio::test]
async fn duplicates_and_empty_pages_are_taken_in_stride() {
    let anchor = paging(|cursor| {
        [
            page(&[2, 1, 2], json!("1")),
            page(&[], json!("2")),
            page(&[1, 0], json!("")),
        ][cursor]
            .clone()
    });
    assert_eq!(
        list(&Proxy::start(&mount("", &[&anchor])).await)
            .await
            .json(),
        json!(members(0..3))
    );
}

#[tokio::test]
async fn a_cursor_that_vanishes_or_repeats_restarts_the_crawl() {
    for stumble in [
        error(400, "entity_id_not_found"),
        error(404, "page_not_found"),
        page(&[9], json!("1")),
    ] {
        let mut stumble = Some(stumble);
        let anchor = paging(move |cursor| {
            if cursor == 0 {
                page(&[0], json!("1"))
            } else {
                stumble.take().unwrap_or(page(&[1], Value::Null))
            }
        });
        assert_eq!(
            list(&Proxy::start(&mount("", &[&anchor])).await)
                .await
                .json(),
            json!(members(0..2))
        );
        assert_eq!(anchor.asked("/extended_list").len(), 4);
    }
}

#[tokio::test]
async fn a_listing_without_end_is_given_up_with_the_reason() {
    type Pages = fn(usize) -> Answer;
    let endless: [(Pages, &str, &str); 4] = [
        (
            |_| page(&[0], json!("1")),
            "",
            "repeated a cursor in each of 3 crawls",
        ),
        (
            |cursor| page(&[], json!((cursor + 1).to_string())),
            "",
            "empty pages without end",
        ),
        (
            |cursor| page(&[cursor], json!((cursor + 1).to_string())),
            "limits.listing = '50 KiB'",
            "limits.listing",
        ),
        (
            |cursor| page(&[cursor], json!((cursor + 1).to_string())),
            "upstream.bulk_timeout = '300ms'",
            "bulk_timeout",
        ),
    ];
    for (pages, keys, reason) in endless {
        let anchor = paging(pages);
        list(&Proxy::start(&format!("{keys}\n{}", mount("", &[&anchor]))).await)
            .await
            .expect(503, reason);
    }
}

#[tokio::test]
async fn an_unfinished_crawl_never_replaces_a_finished_one() {
    for failure in [
        Answer::status(500),
        Answer::status(400),
        Answer::json(200, &json!({"other": []})),
    ] {
        let anchor = Anchor::new(0..6, Dialect::EntityId);
        let proxy = Proxy::start(&mount("", &[&anchor])).await;
        anchor.state().numbers = (10..16).collect();
        anchor
            .hook(move |seen| (!seen.values("from_entity_id").is_empty()).then(|| failure.clone()));
        proxy.advance(1000);
        let got = list(&proxy).await;
        assert_eq!(
            (got.json(), got.header("cache-status")),
            (json!(members(0..6)), "metagate; hit; detail=stale")
        );
    }
}

#[tokio::test]
async fn a_refresh_revalidates_every_page_and_keeps_the_tags_if_only_the_order_changed() {
    let anchor = Anchor::new(0..7, Dialect::Opaque);
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    let tag = proxy
        .get("/federation/list_extended")
        .await
        .header("etag")
        .to_owned();
    let is_unchanged = async || {
        proxy.advance(1000);
        let got = proxy
            .get("/federation/list_extended")
            .with("if-none-match", &tag)
            .await;
        got.status == 304 && got.freshness_left() > 0
    };
    assert!(is_unchanged().await);
    let conditional: Vec<_> = anchor
        .asked("/extended_list")
        .iter()
        .map(|seen| seen.header("if-none-match").is_some())
        .collect();
    assert_eq!(conditional, [false, false, false, true, true, true]);
    anchor.state().numbers.reverse();
    assert!(is_unchanged().await);
    anchor.state().numbers.pop();
    assert!(!is_unchanged().await);
}

#[tokio::test]
async fn an_opaque_cursor_survives_a_refresh_that_removes_its_entity() {
    let anchor = Anchor::new(0..6, Dialect::EntityId);
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    let first = proxy.get("/federation/list_extended?limit=3").await.json();
    anchor.state().numbers.remove(3);
    proxy.advance(1000);
    assert_eq!(
        ids(&proxy
            .walk(&format!("from={}", first["next"].as_str().unwrap()))
            .await),
        members(4..6)
    );
    proxy
        .get(&format!(
            "/federation/list_extended?from_entity_id={}",
            member(3)
        ))
        .await
        .expect(400, "entity_id_not_found");
}

#[tokio::test]
async fn a_listing_that_lacks_an_upstream_is_refused_or_declared() {
    let up = Anchor::new([1], Dialect::Plain);
    let down = Anchor::new([2], Dialect::Plain);
    down.break_down();
    let strict = Proxy::start(&mount("", &[&up, &down])).await;
    list(&strict).await.expect(503, "temporarily_unavailable");
    let lenient = Proxy::start(&mount("partial_listings = true", &[&up, &down])).await;
    lenient
        .get(&format!(
            "/federation/list_extended?from_entity_id={}",
            member(2)
        ))
        .await
        .expect(200, "[]");
    let partial = list(&lenient).await;
    assert_eq!(partial.json(), json!([member(1)]));
    assert_eq!(
        (
            partial.header("metagate-partial"),
            partial.header("cache-control")
        ),
        (&*down.url, "max-age=0")
    );
    down.recover();
    strict.advance(5);
    eventually(async || list(&strict).await.json() == json!(members([1, 2]))).await;
}

#[tokio::test]
async fn no_store_forces_a_crawl_per_request_and_the_operator_is_told_how_to_stop_that() {
    let anchor = Anchor::new(0..2, Dialect::EntityId);
    anchor.state().listing_control = "no-store";
    let proxy = Binary::run(&mount("", &[&anchor])).await;
    for crawls in [2, 3] {
        assert_eq!(
            (
                list(&proxy).await.header("cache-control"),
                anchor.asked("/extended_list").len()
            ),
            ("no-store", crawls)
        );
    }
    proxy.admin("/").await.expect(200, "min_lifetime");
    proxy
        .reload(&(mount("", &[&anchor]) + "min_lifetime = '1h'"))
        .await;
    assert_eq!(proxy.log().matches("set min_lifetime").count(), 1);
    list(&proxy).await;
    assert_eq!(
        (
            list(&proxy).await.header("cache-control"),
            anchor.asked("/extended_list").len()
        ),
        ("max-age=3600", 4)
    );
}

#[tokio::test]
async fn a_crawl_under_way_shows_its_progress_and_blocks_no_request() {
    let anchor = Anchor::new(0..6, Dialect::Opaque);
    let proxy = Proxy::start(&mount("", &[&anchor])).await;
    anchor.hook(|seen| (!seen.values("from").is_empty()).then(Answer::never));
    proxy.advance(91);
    eventually(async || proxy.status().await["mounts"][0]["holdings"][1]["crawl_progress"] == 3)
        .await;
    proxy
        .admin("/")
        .await
        .expect(200, "Crawling: 3 read so far");
    assert_eq!(ids(&proxy.walk("limit=4").await), members(0..6));
}

#[tokio::test]
async fn endpoints_may_be_given_in_place_of_a_configuration() {
    let anchor = Anchor::new(0..2, Dialect::Plain);
    let folder = Folder::new();
    folder.write("keys.json", anchor.state().key.jwks().to_string());
    let keys = format!(
        "jwks = 'keys.json'\nlist_endpoint = '{0}list'\nfetch_endpoint = '{0}fetch'",
        anchor.url
    );
    let proxy = Proxy::start_in(&folder, &(mount("", &[&anchor]) + &keys)).await;
    assert_eq!(
        proxy.walk("claims=iss").await,
        [0, 1].map(|number| json!({"id": member(number), "iss": anchor.id}))
    );
    assert!(anchor.asked("openid-federation").is_empty());
}
