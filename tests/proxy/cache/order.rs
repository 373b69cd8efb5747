//! What came later wins, however the fetches, the purges and the clock run.

use std::time::Duration;

use metagate::Clock;

use super::{DISK, document};
use crate::harness::{saml::*, *};

/// A lookup by name gets `slow`, but only after a later one by hash has had `quick`. Returns the
/// answers by name and by hash, which have to be the same after a restart.
async fn overtaken(slow: Answer, quick: Answer) -> [String; 2] {
    let gate = Gate::new();
    let upstream = Upstream::always(slow.after(&gate));
    let folder = Folder::new();
    let toml = format!("{DISK}{}", mount(&[&upstream.url]));
    let proxy = Proxy::start_in(&folder, &toml).await;
    let first = tokio::spawn(proxy.entity(A).into_future());
    eventually(async || upstream.count() == 1).await;
    upstream.answer(quick);
    proxy.entity(&hashed(A)).await;
    gate.cancel();
    first.await.unwrap();

    upstream.break_down();
    let answers = in_both_forms(&proxy).await;
    let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
    assert_eq!(in_both_forms(&proxy).await, answers);
    answers
}

async fn in_both_forms(proxy: &Proxy) -> [String; 2] {
    let by_name = proxy.entity(A).await;
    let by_hash = proxy.entity(&hashed(A)).await;
    [by_name.text().into(), by_hash.text().into()]
}

#[tokio::test]
async fn a_slow_older_fetch_does_not_replace_a_newer_document() {
    assert_eq!(
        overtaken(document("old"), document("new")).await,
        [&*entity(A, "new"); 2]
    );
}

#[tokio::test]
async fn a_404_in_one_form_replaces_no_document_of_the_other() {
    let expected = [&*entity(A, "v1"); 2].map(String::from);
    assert_eq!(
        overtaken(Answer::status(404), document("v1")).await,
        expected
    );
    assert_eq!(
        overtaken(document("v1"), Answer::status(404)).await,
        expected
    );
}

#[tokio::test]
async fn a_fetch_that_began_before_a_denial_does_not_bring_the_copy_back() {
    let (proxy, upstream) = logged_in_at(document("v1")).await;
    proxy.entity(A).await;
    proxy.advance(1000);
    let gate = Gate::new();
    upstream.answer(document("v1").after(&gate));
    let early = tokio::spawn(proxy.entity(&hashed(A)).into_future());
    eventually(async || upstream.count() == 2).await;
    upstream.answer(Answer::status(403));
    assert_eq!(proxy.entity(A).await.status, 502);
    gate.cancel();
    early.await.unwrap();
    upstream.break_down();
    assert_eq!(proxy.entity(A).await.status, 502);
}

#[tokio::test]
async fn a_client_that_was_waiting_gets_no_copy_that_has_been_purged_meanwhile() {
    let (proxy, upstream) = before(document("v1")).await;
    proxy.entity(A).await;
    proxy.advance(1000);
    let gate = Gate::new();
    upstream.answer(Answer::status(500).after(&gate));
    let waiting = tokio::spawn(proxy.entity(A).into_future());
    eventually(async || upstream.count() == 2).await;
    proxy.purge(json!({"identifier": A})).await;
    gate.cancel();
    assert_eq!(waiting.await.unwrap().status, 502);
}

#[tokio::test]
async fn a_purge_reaches_a_large_record_on_its_way_to_the_disk() {
    let padding = "x".repeat(4_000_000);
    let upstream = Upstream::always(metadata(aggregate("", &[entity(A, &padding)])));
    let folder = Folder::new();
    let toml = format!("{DISK}{}", mount(&[&upstream.url]));
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.get("/mdq/entities").method(http::Method::HEAD).await;
    proxy.purge(json!({"mount": "/mdq/"})).await;
    let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
    upstream.break_down();
    assert_eq!(proxy.get("/mdq/entities").await.status, 502);
}

#[tokio::test]
async fn a_step_of_the_clock_breaks_no_purge_and_no_caching_after_one() {
    let upstream = responder(&[A], "old");
    let clock = Clock::default();
    let proxy = Proxy::start_at(&Folder::new(), &mount(&[&upstream.url]), clock.clone()).await;
    proxy.entity(A).await;
    upstream.script(knowing(&[A], "new"));
    clock.step_back(Duration::from_secs(20));
    proxy.purge(json!({"identifier": A})).await;
    clock.step_back(Duration::from_secs(20));
    proxy.entity(A).await.expect(200, "new");
    proxy.entity(A).await.expect(200, "new");
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn a_purge_covers_what_was_stored_before_a_restart_with_an_earlier_clock() {
    let upstream = responder(&[A], "v1");
    let folder = Folder::new();
    let toml = format!("{DISK}{}", mount(&[&upstream.url]));
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.advance(50_000);
    proxy.entity(A).await;
    proxy.stop().await;
    upstream.break_down();
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.purge(json!({"identifier": A})).await;
    assert_eq!(proxy.entity(A).await.status, 502);
}

#[tokio::test]
async fn a_step_of_the_clock_lengthens_neither_a_pause_nor_a_lifetime() {
    let upstream = Upstream::always(document("v1").control("max-age=0"));
    let clock = Clock::default();
    let proxy = Proxy::start_at(&Folder::new(), &mount(&[&upstream.url]), clock.clone()).await;
    proxy.entity(A).await;
    upstream.break_down();
    proxy.entity(A).await.expect(200, "v1");
    clock.step_back(Duration::from_hours(10));
    proxy.advance(5);
    upstream.answer(document("v2"));
    proxy.entity(A).await.expect(200, "v2");
}
