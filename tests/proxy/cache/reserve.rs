//! What is kept for an outage: aggregates and trees, and the large bodies among them.

use std::{fs, os::unix::fs::MetadataExt};

use tokio::io::AsyncWriteExt;

use super::{DISK, sharing, signer};
use crate::harness::{redis::Redis, saml::*, tree::*, *};

/// `/N` is a feed of about 800 kB, with the entities `urn:N:0` to `urn:N:99`.
fn feeds() -> Upstream {
    Upstream::new(|seen| metadata(feed(&seen.path()[1..])))
}

fn feed(name: &str) -> String {
    let ids = (0..100).map(|number| format!("urn:{name}:{number}"));
    aggregate("", &ids.map(|id| padded(&id, 8000)).collect::<Vec<_>>())
}

fn mount_of_feeds(upstream: &Upstream, count: usize) -> String {
    let table = |number| format!("[[mdq.upstream]]\naggregate = '{}{number}'\n", upstream.url);
    format!("[[mdq]]\n{}", (0..count).map(table).collect::<String>())
}

#[tokio::test]
async fn the_disk_holds_most_of_its_size() {
    let upstream = feeds();
    let toml = format!(
        "{DISK}cache.dir_size = '4 MiB'\n{}",
        mount_of_feeds(&upstream, 4)
    );
    let proxy = Proxy::start(&toml).await;
    let folder = proxy.folder.clone();
    proxy.stop().await;
    upstream.break_down();
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.entity("urn:3:0").await.expect(200, "");
}

#[tokio::test]
async fn an_aggregate_that_the_disk_cannot_keep_is_a_problem_that_names_the_size() {
    let upstream = feeds();
    let toml = format!(
        "{DISK}cache.dir_size = '4 MiB'\n{}",
        mount_of_feeds(&upstream, 6)
    );
    let proxy = Proxy::start(&toml).await;
    // The size grows until the last feed has been loaded.
    let names_the_size = async || {
        let problem = proxy.problem("reserve_incomplete").await;
        problem.contains("cache.dir_size must be about 5.")
    };
    eventually(names_the_size).await;
    proxy.reload(&mount(&[&upstream.url]));
    let is_over = async || {
        !proxy
            .status()
            .await
            .to_string()
            .contains("reserve_incomplete")
    };
    proxy.hurry_until(is_over).await;
}

#[tokio::test]
async fn a_disk_that_has_failed_for_a_while_is_given_what_it_missed() {
    let folder = Folder::new();
    let obstacle = folder.path().join("cache/bodies/draft");
    fs::create_dir_all(&obstacle).unwrap();
    let upstream = feeds();
    let toml = format!("{DISK}{}", mount_of_feeds(&upstream, 1));
    let proxy = Proxy::start_in(&folder, &toml).await;
    eventually(async || !proxy.is_well().await).await;
    fs::remove_dir(obstacle).unwrap();
    let is_written = || {
        fs::read_dir(folder.path().join("cache/bodies"))
            .unwrap()
            .count()
            == 1
    };
    proxy
        .hurry_until(async || is_written() && proxy.is_well().await)
        .await;
    upstream.break_down();
    let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
    proxy.entity("urn:0:0").await.expect(200, "");
}

#[tokio::test]
async fn a_304_leaves_the_body_on_the_disk_as_it_is() {
    let upstream = feeds();
    let proxy = Proxy::start(&format!("{DISK}{}", mount_of_feeds(&upstream, 1))).await;
    let written = async || {
        proxy.await_stores().await;
        let files = fs::read_dir(proxy.folder.path().join("cache/bodies")).unwrap();
        let files = files.map(|file| file.unwrap().metadata().unwrap());
        Vec::from_iter(files.map(|file| (file.ino(), file.modified().unwrap())))
    };
    eventually(async || written().await.len() == 1).await;
    let before = written().await;
    proxy
        .hurry_until(async || {
            proxy.advance(10);
            upstream.count() > 2
        })
        .await;
    assert_eq!((before.len(), written().await), (1, before));
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_304_sends_no_body_to_redis() {
    let redis = Redis::start("").await;
    let received = || -> usize {
        let statistics = redis.cli("info stats");
        let (_, rest) = statistics.split_once("total_net_input_bytes:").unwrap();
        rest.lines().next().unwrap().parse().unwrap()
    };
    let upstream = feeds();
    let proxy = Proxy::start(&(sharing(&redis.host()) + &mount_of_feeds(&upstream, 1))).await;
    eventually(async || received() > 800_000).await;
    proxy
        .hurry_until(async || {
            proxy.advance(10);
            upstream.count() > 3
        })
        .await;
    assert!(received() < 1_200_000);
}

#[tokio::test]
async fn feeds_that_each_fit_all_load_at_the_start() {
    let upstream = feeds();
    let limits = "[limits]\nbodies_in_flight = '1 MiB'\naggregate = '1 MiB'\ndocument = '1 MiB'\n";
    let proxy = Proxy::start(&format!("{limits}{}", mount_of_feeds(&upstream, 6))).await;
    assert!(proxy.is_well().await);
    assert_eq!(upstream.count(), 6);
}

#[tokio::test]
async fn a_mount_that_verifies_nothing_displaces_no_verified_copy_whichever_asked_first() {
    for first in ["mdq", "plain"] {
        let folder = Folder::new();
        let good = signed(&entity(A, "good"), "", &signer(&folder, "x"));
        let upstream = Upstream::always(metadata(good.clone()));
        let url = &upstream.url;
        let toml = format!(
            "{DISK}{}certificate = 'x.pem'\n[[mdq]]\npath = '/plain/'\nupstream = [{{ url = '{url}' }}]",
            mount(&[url])
        );
        let proxy = Proxy::start_in(&folder, &toml).await;
        let at = |mount| proxy.get(&format!("/{mount}/entities/{}", encode(A)));
        at(first).await.expect(200, "good");
        at("mdq").await.expect(200, "good");
        upstream.answer(metadata(entity(A, "unsigned")));
        proxy.advance(3600);
        at("plain").await.expect(200, "unsigned");
        let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
        assert_eq!(proxy.entity(A).await.text(), good);
    }
}

#[tokio::test]
async fn a_feed_that_waits_in_vain_for_room_is_not_blamed() {
    let (slow, _running) = misbehaving(async |mut stream| {
        let head = b"HTTP/1.1 200 OK\r\nContent-Length: 3000000\r\n\r\n";
        let _ = stream
            .write_all(&[head, &[b' '; 2_000_000][..]].concat())
            .await;
        std::future::pending::<()>().await;
    });
    let upstream = feeds();
    let toml = format!(
        "limits.bodies_in_flight = '1 MiB'\n{}bulk_timeout = '1s'\n",
        mount_of_feeds(&upstream, 1)
    );
    let proxy = Proxy::start(&toml).await;
    let second = format!("[[mdq.upstream]]\naggregate = '{slow}'\nsilence_timeout = '1h'");
    proxy.reload(&(toml + &second));
    let mut round = 0;
    proxy
        .hurry_until(async || {
            round += 1;
            upstream.answer(metadata(feed(&round.to_string())));
            proxy.advance(300);
            proxy.status().await["problems"]
                .to_string()
                .contains("limits.bodies_in_flight")
        })
        .await;
    let problems = proxy.status().await["problems"].to_string();
    assert!(!problems.contains("bulk_timeout"), "{problems}");
}

fn forest() -> (Tree, Vec<String>) {
    let tree = Tree::of_three();
    let leaves: Vec<_> = (0..40).map(|number| format!("leaf{number}")).collect();
    for leaf in &leaves {
        tree.add(leaf, &["middle"]);
    }
    (tree, leaves)
}

#[tokio::test]
async fn a_clients_pages_do_not_evict_the_tree() {
    let (tree, leaves) = forest();
    let proxy = start_resolver(&format!("cache.memory = '1 MiB'\n{}", tree.mount(""))).await;
    for limit in 100..700 {
        let page = proxy.get(&format!("/federation/collection?limit={limit}"));
        page.await.expect(200, "");
    }
    tree.break_down();
    for leaf in &leaves {
        tree.resolve(&proxy, leaf).await.expect(200, "");
    }
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn redis_is_given_the_tree_again_after_a_flush() {
    let redis = Redis::start("").await;
    let (tree, leaves) = forest();
    let toml = sharing(&redis.host()) + &tree.mount("");
    let proxy = start_resolver(&toml).await;
    let is_full = async || redis.cli("dbsize").trim().parse::<usize>().unwrap() >= 2 * 42 + 3;
    proxy.hurry_until(is_full).await;
    tree.break_down();
    redis.cli("flushall");
    proxy.hurry_until(is_full).await;
    let replica = start_resolver(&toml).await;
    for leaf in &leaves {
        tree.resolve(&replica, leaf).await.expect(200, "");
    }
}
