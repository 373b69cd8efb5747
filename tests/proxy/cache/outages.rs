//! No one waits for an upstream or a disk that is known to be out.

use std::{fs, process::Command};

use super::{DISK, document, is_store_up};
use crate::harness::{
    anchor::{Anchor, Dialect, members},
    saml::*,
    *,
};

/// Far past `slow_window`, and within `stale_if_error`.
const LONG_AGO: u64 = 50_000;

async fn with_old_copies() -> (Proxy, Upstream) {
    let upstream = responder(&[A, B], "v1");
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + IMPATIENT)).await;
    proxy.entity(A).await;
    proxy.entity(B).await;
    proxy.advance(LONG_AGO);
    (proxy, upstream)
}

#[tokio::test]
async fn once_an_upstream_has_failed_any_usable_copy_is_served_while_the_retry_hangs() {
    let (proxy, upstream) = with_old_copies().await;
    upstream.break_down();
    proxy.entity(A).await.expect(200, "v1");

    let gate = Gate::new();
    upstream.answer(metadata(entity(B, "v2")).after(&gate));
    proxy.entity(B).await.expect(200, "v1");
    gate.cancel();
    proxy.settle().await;
    proxy.entity(B).await.expect(200, "v2");
}

#[tokio::test]
async fn a_waiting_client_gets_its_old_copy_when_another_request_finds_the_outage() {
    let (proxy, upstream) = with_old_copies().await;
    upstream.answer(Answer::never());
    let waiting = tokio::spawn(proxy.entity(A).into_future());
    eventually(async || upstream.count() == 3).await;
    upstream.break_down();
    proxy.entity(B).await;
    waiting.await.unwrap().expect(200, "v1");
}

#[tokio::test]
async fn an_old_copy_is_not_served_for_an_upstream_that_is_merely_slow() {
    let (proxy, upstream) = with_old_copies().await;
    let gate = Gate::new();
    upstream.answer(document("v2").after(&gate));
    let waiting = tokio::spawn(proxy.entity(A).into_future());
    eventually(async || upstream.count() == 3).await;

    // This one is let go after `slow_wait`, so that much time has passed for the other too.
    upstream.answer(metadata(entity(C, "v1")));
    proxy.entity(C).await;
    upstream.answer(Answer::never());
    proxy.advance(101);
    proxy.entity(C).await.expect(200, "v1");

    gate.cancel();
    waiting.await.unwrap().expect(200, "v2");
}

#[tokio::test]
async fn an_aggregate_and_a_listing_are_served_while_their_retries_hang() {
    let feed = Upstream::always(metadata(aggregate("", &[entity(A, "v1")])));
    let anchor = Anchor::new(0..3, Dialect::Opaque);
    let mdq = format!("[[mdq]]\n[[mdq.upstream]]\naggregate = '{}'\n", feed.url);
    let federation = format!(
        "[[federation]]\n[[federation.upstream]]\nentity_id = '{}'\n",
        anchor.id
    );
    let proxy = Proxy::start(&[&mdq, IMPATIENT, &federation, IMPATIENT].concat()).await;
    for outage in [Answer::status(500), Answer::never()] {
        feed.answer(outage.clone());
        anchor.answer(outage);
        proxy.advance(LONG_AGO / 10);
        proxy.entity(A).await.expect(200, "v1");
        assert_eq!(
            proxy.get("/federation/list").await.json(),
            json!(members(0..3))
        );
    }
}

/// The binary under strace, which holds these calls on the cache file once its folder is renamed.
async fn before_a_disk_that_can_stall(calls: &str, upstream: &Upstream) -> Binary {
    let folder = Folder::new();
    let listeners =
        "listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'\nupstream.slow_wait = '1h'\n";
    folder.write(
        "metagate.toml",
        [listeners, DISK, &mount(&[&upstream.url])].concat(),
    );
    let mut strace = Command::new("strace");
    strace.current_dir(folder.path());
    strace.args(["--daemonize", "--follow-forks", "--output=/dev/null"]);
    strace.arg(format!("--trace={calls}"));
    strace.arg(format!("--inject={calls}:delay_enter=200s"));
    strace
        .arg("-P")
        .arg(folder.path().join("stalled/cache.redb"));
    strace.args([
        "sh",
        "-c",
        "echo $$ >pid; exec \"$0\" serve -c metagate.toml",
    ]);
    strace.arg(env!("CARGO_BIN_EXE_metagate"));
    Binary::spawn(&folder, strace).await
}

/// A process cannot end while strace holds one of its calls.
fn end_the_stall(proxy: &Binary) {
    let pid = proxy.folder.read("pid");
    let status = fs::read_to_string(format!("/proc/{}/status", pid.trim())).unwrap();
    let tracer = status
        .lines()
        .find_map(|line| line.strip_prefix("TracerPid:"));
    assert_ne!(tracer.unwrap().trim(), "0");
    let kill = format!("kill -KILL {}", tracer.unwrap());
    assert!(
        Command::new("sh")
            .args(["-c", &kill])
            .status()
            .unwrap()
            .success()
    );
}

#[tokio::test]
#[ignore = "needs strace; run with --ignored"]
async fn a_stalled_disk_holds_up_no_request_and_keeps_no_removed_entity_in_service() {
    let upstream = Upstream::always(document("v1").control("max-age=0"));
    let proxy = before_a_disk_that_can_stall("fdatasync,fsync,pread64", &upstream).await;
    proxy.entity(A).await;
    proxy
        .purge(json!({"identifier": "other"}))
        .await
        .expect(200, r#""stores_told":true"#);
    let folder = proxy.folder.path();
    fs::rename(folder.join("cache"), folder.join("stalled")).unwrap();

    upstream.script(knowing(&[B], "v1"));
    assert_eq!(proxy.entity(A).await.status, 404);
    proxy.entity(B).await.expect(200, "v1");
    eventually(async || !is_store_up(&proxy).await).await;
    proxy
        .purge(json!({"identifier": B}))
        .await
        .expect(200, r#""stores_told":false"#);
    upstream.break_down();
    assert_eq!(proxy.entity(B).await.status, 502);
    assert_eq!(proxy.log().matches("the disk store is down").count(), 1);
    end_the_stall(&proxy);
}

#[tokio::test]
async fn two_fetches_that_read_one_record_at_once_both_have_it_in_an_outage() {
    let ids: Vec<_> = (0..30).map(|number| format!("urn:{number}")).collect();
    let ids: Vec<_> = ids.iter().map(String::as_str).collect();
    let upstream = responder(&ids, "v1");
    let folder = Folder::new();
    let toml = format!("{DISK}{}", mount(&[&upstream.url]));
    let proxy = Proxy::start_in(&folder, &toml).await;
    for id in &ids {
        proxy.entity(id).await;
    }
    let clock = proxy.stop().await;
    upstream.break_down();
    let proxy = Proxy::start_at(&folder, &toml, clock).await;
    proxy.advance(LONG_AGO);
    for id in ids {
        // A name and its hash share a record, but not a fetch.
        let (by_name, by_hash) = tokio::join!(proxy.entity(id), proxy.entity(&hashed(id)));
        by_name.expect(200, "v1");
        by_hash.expect(200, "v1");
    }
}
