//! The disk store.

use std::{
    fs,
    io::Read,
    os::unix::fs::{MetadataExt, PermissionsExt},
    time::{Duration, UNIX_EPOCH},
};

use metagate::Clock;

use crate::harness::{
    anchor::{Anchor, Dialect, ids, member, members},
    saml::*,
    *,
};

const DISK: &str = "cache.dir = 'cache'\n";

fn file(folder: &Folder) -> std::path::PathBuf {
    folder.path().join("cache/cache.redb")
}

#[tokio::test]
async fn after_kill_9_it_answers_all_that_it_had_while_every_upstream_is_down() {
    let (upstream, anchor, node, folder) = (
        responder(&[A], "v1"),
        Anchor::new(0..7, Dialect::Opaque),
        iiidap::node("a"),
        Folder::new(),
    );
    let tln = iiidap::tln(&json!([[["86"], [node.url]]]));
    let toml = format!(
        "{DISK}{}{}{}",
        mount(&[&upstream.url]),
        anchor::mount("", &[&anchor]),
        iiidap::mount(&tln)
    );
    let targets = [
        "/mdq/entities",
        &format!("/mdq/entities/{}", encode(A)),
        "/iiidap/identifier/86.1",
        "/federation/list?entity_type=op",
        &format!("/federation/fetch?sub={}", member(1)),
    ];
    let first = Binary::run_in(&folder, &toml).await;
    let mut tags = Vec::new();
    for target in targets {
        tags.push(first.get(target).await.header("etag").to_owned());
    }
    first.settle().await;
    first.await_stores().await;
    drop(first);

    [&upstream, &*anchor, &node, &tln]
        .iter()
        .for_each(|upstream| upstream.break_down());
    let clock = Clock::default();
    clock.advance(Duration::from_secs(5000));
    let second = Proxy::start_at(&folder, &toml, clock).await;
    for (target, tag) in targets.iter().zip(tags) {
        let got = second.get(target).await;
        assert_eq!((got.status, got.header("etag")), (200, &*tag), "{target}");
        assert!(
            (5000..5200).contains(&got.header("age").parse().unwrap()),
            "{target}"
        );
    }
    assert_eq!(ids(&second.walk("").await), members(0..7));
    let mode = |path| fs::metadata(path).unwrap().permissions().mode() & 0o777;
    assert_eq!(
        [mode(folder.path().join("cache")), mode(file(&folder))],
        [0o700, 0o600]
    );
}

#[tokio::test]
async fn a_record_is_written_without_being_asked_for() {
    let (upstream, folder) = (responder(&[A], "written by itself"), Folder::new());
    let proxy = Proxy::start_in(&folder, &format!("{DISK}{}", mount(&[&upstream.url]))).await;
    proxy.entity(A).await;
    eventually(async || {
        String::from_utf8_lossy(&fs::read(file(&folder)).unwrap()).contains("written by itself")
    })
    .await;
}

#[tokio::test]
async fn a_restart_keeps_freshness_absences_and_validators_but_not_what_was_purged_or_withdrawn() {
    let (upstream, folder) = (responder(&[A, B, "urn:denied"], "v1"), Folder::new());
    let toml = format!("{DISK}{}{LOGIN}", mount(&[&upstream.url]));
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.entity("urn:denied").await;
    proxy.advance(1000);
    upstream.script(|seen| {
        if seen.path().contains("denied") {
            Answer::status(403)
        } else {
            knowing(&[A, B], "v1")(seen)
        }
    });
    for id in ["urn:denied", A, B, C] {
        proxy.entity(id).await;
    }
    proxy.purge(json!({"identifier": B})).await;

    let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
    upstream.break_down();
    for (id, status) in [
        (A, 200),
        (C, 404),
        (&hashed(C), 502),
        (B, 502),
        ("urn:denied", 502),
    ] {
        assert_eq!(proxy.entity(id).await.status, status, "{id}");
    }
    upstream.script(knowing(&[A], "v1"));
    proxy.advance(1000);
    proxy.entity(A).await;
    assert!(upstream.last().header("if-none-match").is_some());
}

#[tokio::test]
async fn a_stale_copy_on_disk_spares_a_client_a_hanging_upstream() {
    let (upstream, folder) = (responder(&[A], "v1"), Folder::new());
    let toml = format!("{DISK}{}{IMPATIENT}", mount(&[&upstream.url]));
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.entity(A).await;
    proxy.advance(101);
    upstream.answer(Answer::never());
    Proxy::start_at(&folder, &toml, proxy.stop().await)
        .await
        .entity(A)
        .await
        .expect(200, "v1");
}

#[tokio::test]
async fn a_corrupt_file_is_set_aside_with_a_warning() {
    let damages: [fn(&mut Vec<u8>); 3] = [
        |bytes| bytes.fill(7),
        |bytes| bytes.truncate(5000),
        |bytes| bytes[4096..].fill(7),
    ];
    for damage in damages {
        let (upstream, folder) = (responder(&[A], "v1"), Folder::new());
        let toml = format!("{DISK}{}", mount(&[&upstream.url]));
        let first = Proxy::start_in(&folder, &toml).await;
        first.entity(A).await;
        first.stop().await;
        let mut bytes = fs::read(file(&folder)).unwrap();
        damage(&mut bytes);
        fs::write(file(&folder), bytes).unwrap();

        let second = Binary::run_in(&folder, &toml).await;
        second.entity(A).await.expect(200, "v1");
        second.await_log("set aside").await;
        assert!(folder.path().join("cache/cache.redb.corrupt").exists());
        assert_eq!(second.status().await["cache"]["stores"][0]["up"], true);
    }
}

fn large_documents() -> Upstream {
    Upstream::new(|seen| {
        metadata(entity(
            seen.path().rsplit('/').next().unwrap(),
            &"x".repeat(100_000),
        ))
    })
}

#[tokio::test]
async fn a_full_disk_costs_only_caching() {
    let upstream =
        Upstream::new(|seen| metadata(padded(&seen.path()["/entities/".len()..], 2_200_000)));
    let proxy = Binary::run_limited(
        "trap '' XFSZ; ulimit -f 4096",
        &format!("{DISK}{}", mount(&[&upstream.url])),
    )
    .await;
    assert_eq!(proxy.entity("urn:0").await.status, 200);
    proxy.await_log("the disk store is down").await;
    assert_eq!(
        [
            proxy.entity("urn:0").await.status,
            proxy.entity("urn:new").await.status
        ],
        [200, 200]
    );
}

#[tokio::test]
async fn the_folder_stays_within_its_size_and_keeps_the_newest() {
    let (upstream, folder) = (large_documents(), Folder::new());
    let toml = format!(
        "{DISK}cache.dir_size = '8 MiB'\n{}",
        mount(&[&upstream.url])
    );
    let proxy = Proxy::start_in(&folder, &toml).await;
    for number in 0..300 {
        proxy.entity(&format!("urn:{number}")).await;
    }
    proxy.await_stores().await;
    let bodies = fs::read_dir(folder.path().join("cache/bodies")).unwrap();
    let files = bodies
        .map(|body| body.unwrap().path())
        .chain([file(&folder)]);
    let blocks: u64 = files.map(|path| fs::metadata(path).unwrap().blocks()).sum();
    assert!(blocks * 512 <= 8 << 20, "{blocks}");
    let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
    upstream.break_down();
    assert_eq!(
        [
            proxy.entity("urn:299").await.status,
            proxy.entity("urn:0").await.status
        ],
        [200, 502]
    );
}

#[tokio::test]
async fn two_processes_cannot_share_a_folder() {
    let (upstream, folder) = (responder(&[A], "v1"), Folder::new());
    let _first = Binary::run_in(&folder, &format!("{DISK}{}", mount(&[&upstream.url]))).await;
    let second = folder
        .command(&["serve", "-c", "metagate.toml"])
        .output()
        .unwrap();
    assert!(
        String::from_utf8(second.stderr)
            .unwrap()
            .contains("another process is using it")
    );
}

/// The fixture's upstreams. They are reached through an egress proxy, which is no part of a key.
fn fixture_mounts(egress: &str) -> String {
    let federation = "[[federation]]\nupstream = [{ entity_id = 'http://anchor.test' }]\n";
    let iiidap = "[[iiidap]]\nbootstrap = 'http://tln.test/bootstrap.json'\n";
    format!(
        "{DISK}upstream.proxy.url = '{egress}'\n{}{federation}{iiidap}",
        mount(&["http://mdq.test/"])
    )
}

/// Records that a release wrote must be read by every later one. This file must never be made anew.
#[tokio::test]
async fn a_store_of_version_1_opens_whole() {
    const WRITTEN: u64 = 1_797_710_187;
    let (folder, egress, mut bytes) = (
        Folder::new(),
        Upstream::always(Answer::status(500)),
        Vec::new(),
    );
    flate2::read::GzDecoder::new(&include_bytes!("../../fixtures/store-v1.redb.gz")[..])
        .read_to_end(&mut bytes)
        .unwrap();
    fs::create_dir(folder.path().join("cache")).unwrap();
    fs::write(file(&folder), bytes).unwrap();
    let clock = Clock::starting_at(UNIX_EPOCH + Duration::from_secs(WRITTEN + 10));
    let proxy = Proxy::start_at(&folder, &fixture_mounts(&egress.url), clock).await;
    assert_eq!(
        (proxy.entity(A).await.text(), proxy.entity(B).await.status),
        (&*entity(A, "v1"), 404)
    );
    assert_eq!(proxy.answerer("86.1/x").await, "a");
    assert_eq!(ids(&proxy.walk("updated_after=2002").await), members(2..5));
    proxy
        .get(&format!("/federation/fetch?sub={}", member(1)))
        .await
        .expect(200, "eyJ");
    assert_eq!(egress.count(), 0);
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "v1");
    assert!(
        egress
            .seen()
            .iter()
            .any(|seen| seen.path().ends_with(A) && seen.header("if-none-match").is_some())
    );
}

#[tokio::test]
async fn a_copy_that_was_denied_does_not_come_back_from_the_disk() {
    let upstream = Upstream::always(
        metadata(entity(A, "v1")).control("max-age=100, stale-while-revalidate=9999"),
    );
    let proxy = Proxy::start(&format!("{DISK}{}{LOGIN}", mount(&[&upstream.url]))).await;
    proxy.entity(A).await;
    proxy.await_stores().await;
    upstream.answer(Answer::status(403));
    proxy.advance(200);
    proxy.entity(A).await.expect(200, "v1");
    proxy.settle().await;
    assert_eq!(proxy.entity(A).await.status, 502);
}
