//! What a gateway keeps in memory, and how it is counted.

use super::{DISK, document, signer};
use crate::harness::{saml::*, *};

const PADDING: usize = 40_000;

/// Does not compress well, so that its gzip form is of some size.
fn large_entity(id: &str) -> Answer {
    let mut random = fastrand::Rng::with_seed(1);
    let noise: String = (0..PADDING).map(|_| random.alphanumeric()).collect();
    metadata(entity(id, &noise))
}

async fn bytes_counted(proxy: &Proxy) -> usize {
    let bytes = proxy.status().await["cache"]["documents"]["bytes"].as_u64();
    bytes.unwrap().try_into().unwrap()
}

fn signing_mount(path: &str, key: &str, upstream: &Upstream) -> String {
    let signing = format!("signing = {{ certificate = '{key}.pem', key = '{key}.key' }}");
    format!(
        "[[mdq]]\npath = '{path}'\n{signing}\nupstream = [{{ url = '{}', trusted = true }}]\n",
        upstream.url
    )
}

#[tokio::test]
async fn a_signed_entity_shares_the_bytes_of_its_source_and_a_gzip_form_counts_once_it_is_made() {
    let folder = Folder::new();
    let key = signer(&folder, "key");
    let upstream = Upstream::always(large_entity(A));
    let proxy = Proxy::start_in(&folder, &signing_mount("/mdq/", "key", &upstream)).await;
    let plain = proxy.entity(A).await;
    assert!(verifies(plain.text(), &key));
    assert_eq!(proxy.entity(A).http2().await.body, plain.body);
    let before = bytes_counted(&proxy).await;
    assert!((PADDING..PADDING / 4 * 5).contains(&before), "{before}");

    let packed = proxy.entity(A).with("accept-encoding", "gzip").await.body;
    let unpacked = std::io::read_to_string(flate2::read::GzDecoder::new(&packed[..]));
    assert_eq!(unpacked.unwrap(), plain.text());
    let growth = bytes_counted(&proxy).await - before;
    assert!(
        (packed.len()..packed.len() / 4 * 5).contains(&growth),
        "{growth}"
    );
}

#[tokio::test]
async fn each_mount_of_one_upstream_signs_with_its_own_key_and_only_once() {
    let folder = Folder::new();
    let keys = ["a", "b"].map(|name| signer(&folder, name));
    let upstream = responder(&[A], "v1");
    let toml = signing_mount("/a/", "a", &upstream) + &signing_mount("/b/", "b", &upstream);
    let proxy = Proxy::start_in(&folder, &toml).await;
    let mut bodies = Vec::new();
    for (name, key) in ["a", "b"].iter().zip(&keys).cycle().take(4) {
        let got = proxy.get(&format!("/{name}/entities/{}", encode(A))).await;
        assert!(verifies(got.text(), key));
        bodies.push(got.body);
    }
    // No two ECDSA signatures are alike.
    assert_eq!(bodies[..2], bodies[2..]);
}

#[tokio::test]
async fn a_higher_responder_that_gains_an_entity_wins_once_its_404_is_over_or_purged() {
    for is_purged in [false, true] {
        let upstreams = [
            responder(&[], ""),
            responder(&[], ""),
            responder(&[A], "third"),
        ];
        let proxy = Proxy::start(&mount(&upstreams.each_ref().map(|each| &*each.url))).await;
        proxy.entity(A).await.expect(200, "third");
        upstreams[1].script(knowing(&[A], "second"));
        let got = proxy.entity(A).await;
        got.expect(200, "third");
        assert_eq!(got.header("cache-status"), "metagate; hit");
        if is_purged {
            proxy.purge(json!({"upstream": upstreams[1].url})).await;
        } else {
            proxy.advance(101);
        }
        proxy.entity(A).await.expect(200, "second");
    }
}

#[tokio::test]
async fn an_entity_that_a_higher_responder_gives_by_hash_is_its_own_by_name_too() {
    let upstreams = [
        responder(&[], ""),
        responder(&[], ""),
        responder(&[A], "third"),
    ];
    let proxy = Proxy::start(&mount(&upstreams.each_ref().map(|each| &*each.url))).await;
    for _ in 0..2 {
        proxy.entity(A).await.expect(200, "third");
    }
    upstreams[0].answer(document("first"));
    proxy.entity(&hashed(A)).await.expect(200, "first");
    proxy.entity(A).await.expect(200, "first");
}

#[tokio::test]
async fn mounts_with_one_key_and_different_validities_do_not_make_each_other_sign_again() {
    let folder = Folder::new();
    signer(&folder, "key");
    let upstream = responder(&[A], "v1");
    let mount = |days| {
        signing_mount(&format!("/{days}/"), "key", &upstream)
            + &format!("signed_validity = '{days}d'\n")
    };
    let proxy = Proxy::start_in(&folder, &(mount(3) + &mount(7))).await;
    let mut bodies = Vec::new();
    for days in [3, 7, 3, 7] {
        bodies.push(
            proxy
                .get(&format!("/{days}/entities/{}", encode(A)))
                .await
                .body,
        );
    }
    assert_ne!(bodies[0], bodies[1]);
    assert_eq!(bodies[..2], bodies[2..]);
}

#[tokio::test]
async fn a_budget_is_too_small_when_what_it_evicts_is_needed_again() {
    let upstream =
        Upstream::new(|seen| metadata(entity(seen.path().rsplit('/').next().unwrap(), "v1")));
    let proxy = Proxy::start(&format!(
        "cache.memory = '32 KiB'\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    for is_too_small in [false, true] {
        for number in 0..200 {
            proxy.entity(&format!("urn:{number}")).await;
            if number % 20 == 0 {
                // Looking at the status has moka evict now.
                proxy.status().await;
            }
        }
        let problems = proxy.status().await["problems"].to_string();
        assert_eq!(
            problems.contains("cache.memory"),
            is_too_small,
            "{problems}"
        );
    }
}

#[tokio::test]
async fn an_entity_that_comes_back_from_the_disk_is_signed_again_only_if_it_has_changed() {
    let folder = Folder::new();
    let key = signer(&folder, "key");
    let upstream = Upstream::always(large_entity(A));
    let mount = signing_mount("/mdq/", "key", &upstream);
    // The entity is larger than the budget.
    let toml = format!("cache.memory = '32 KiB'\n{DISK}{mount}");
    let proxy = Proxy::start_in(&folder, &toml).await;
    let first = proxy.entity(A).await;
    proxy.settle().await;
    proxy.await_stores().await;
    assert_eq!(bytes_counted(&proxy).await, 0);

    let again = proxy.entity(A).await;
    assert_eq!(again.header("cache-status"), "metagate; hit; detail=stored");
    // No two ECDSA signatures are alike.
    assert_eq!(again.body, first.body);
    assert_eq!(again.header("etag"), first.header("etag"));

    upstream.answer(document("v2"));
    proxy.advance(1000);
    let changed = proxy.entity(A).await;
    changed.expect(200, "v2");
    assert!(verifies(changed.text(), &key));
}

/// A proxy whose disk has `count` entities, named `urn:0` and up. Its memory is full of the last few.
async fn with_most_on_disk(folder: &Folder, count: usize) -> (Proxy, Upstream) {
    let upstream = Upstream::new(|seen| large_entity(seen.path().rsplit('/').next().unwrap()));
    let toml = format!(
        "cache.memory = '512 KiB'\n{DISK}{}",
        mount(&[&upstream.url])
    );
    let proxy = Proxy::start_in(folder, &toml).await;
    for number in 0..count {
        proxy.entity(&format!("urn:{number}")).await;
    }
    proxy.settle().await;
    proxy.await_stores().await;
    (proxy, upstream)
}

async fn comes_from_memory(proxy: &Proxy, number: usize) -> bool {
    let got = proxy.entity(&format!("urn:{number}")).await;
    got.expect(200, &format!(r#""urn:{number}""#));
    match got.header("cache-status") {
        "metagate; hit" => true,
        "metagate; hit; detail=stored" => false,
        other => panic!("{other}"),
    }
}

#[tokio::test]
async fn one_pass_over_the_disk_evicts_nothing_and_an_entity_that_is_asked_for_twice_is_kept() {
    let folder = Folder::new();
    let (proxy, _upstream) = with_most_on_disk(&folder, 60).await;
    for number in 0..40 {
        assert!(!comes_from_memory(&proxy, number).await);
        // Looking at the status has moka evict now.
        proxy.status().await;
    }
    assert!(comes_from_memory(&proxy, 59).await);

    assert!(!comes_from_memory(&proxy, 39).await);
    assert!(comes_from_memory(&proxy, 39).await);
}

#[tokio::test]
async fn clients_that_reach_the_disk_together_each_get_their_own_entity() {
    let folder = Folder::new();
    let (proxy, upstream) = with_most_on_disk(&folder, 60).await;
    let asking = (0..40).map(|number| comes_from_memory(&proxy, number));
    let answers = futures_util::future::join_all(asking).await;
    assert_eq!(answers, [false; 40]);
    assert_eq!(upstream.count(), 60);
}
