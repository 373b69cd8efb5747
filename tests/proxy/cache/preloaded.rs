//! Preloaded entities stay at hand, whatever clients, reloads and the stores do.

use super::sharing;
use crate::harness::{redis::Redis, saml::*, *};

const SIZE: usize = 30_000;

const MONTH: u64 = 30 * 86_400;

/// It has any entity, valid for so many seconds.
fn knowing_all(seconds: u64) -> impl Fn(&Seen) -> Answer {
    move |seen| {
        let path = seen.path();
        let (_, id) = path.split_once("/entities/").unwrap();
        metadata(entity_with(id, &"x".repeat(SIZE), &valid_for(seconds)))
    }
}

fn ids(count: usize) -> Vec<String> {
    (0..count).map(|each| format!("urn:sp:{each}")).collect()
}

fn preloading(upstream: &Upstream, count: usize) -> String {
    let mount = mount(&[&upstream.url]);
    format!(
        "{mount}preload = {:?}\npreload_rate = '1000/s'\n",
        ids(count)
    )
}

async fn await_held(proxy: &Proxy, count: usize) {
    let held = async || proxy.status().await["mounts"][0]["reserves"][0]["held"] == count;
    proxy.hurry_until(held).await;
}

async fn expect_all(proxy: &Proxy, count: usize) {
    for id in ids(count) {
        proxy.entity(&id).await.expect(200, "");
    }
}

async fn ask_for_others(proxy: &Proxy, count: usize) {
    for number in 0..count {
        proxy
            .entity(&format!("urn:other:{number}"))
            .await
            .expect(200, "");
    }
}

#[tokio::test]
async fn a_copy_that_a_client_has_replaced_is_renewed_by_its_own_dates() {
    let upstream = Upstream::new(knowing_all(MONTH));
    let proxy = Proxy::start(&preloading(&upstream, 1)).await;
    await_held(&proxy, 1).await;
    upstream.answer(metadata(entity_with("urn:sp:0", "short", &valid_for(2000))));
    proxy.advance(1000);
    proxy.entity("urn:sp:0").await.expect(200, "short");
    upstream.answer(metadata(entity("urn:sp:0", "renewed")));
    proxy.advance(500);
    proxy.hurry_until(async || upstream.count() == 3).await;
}

#[tokio::test]
async fn a_longer_stale_if_error_in_an_outage_costs_no_copy_of_a_reserve_that_fills_memory() {
    let upstream = Upstream::new(knowing_all(MONTH));
    let toml = format!("cache.memory = '4 MiB'\n{}", preloading(&upstream, 100));
    let proxy = Proxy::start(&toml).await;
    await_held(&proxy, 100).await;
    upstream.break_down();
    proxy.reload(&(toml + "stale_if_error = '3d'"));
    await_held(&proxy, 100).await;
    proxy.advance(2 * 86_400);
    expect_all(&proxy, 100).await;
}

#[tokio::test]
async fn reserves_that_fit_only_singly_name_the_memory_that_they_need() {
    let upstreams = [(); 2].map(|()| Upstream::new(knowing_all(MONTH)));
    let second = preloading(&upstreams[1], 20).replacen('\n', "\npath = '/second/'\n", 1);
    let toml = format!(
        "cache.memory = '1 MiB'\n{}{second}",
        preloading(&upstreams[0], 20)
    );
    let proxy = Proxy::start(&toml).await;
    let is_named = async || {
        proxy
            .status()
            .await
            .to_string()
            .contains("needs a cache.memory of 1.")
    };
    proxy.hurry_until(is_named).await;
}

#[tokio::test]
async fn a_smaller_dir_size_takes_the_reserve_last() {
    let upstream = Upstream::new(knowing_all(MONTH));
    let toml = |size| {
        format!(
            "cache = {{ dir = 'cache', dir_size = '{size}' }}\n{}",
            preloading(&upstream, 40)
        )
    };
    let proxy = Proxy::start(&toml("16 MiB")).await;
    await_held(&proxy, 40).await;
    ask_for_others(&proxy, 150).await;
    let folder = proxy.folder.clone();
    proxy.stop().await;
    upstream.break_down();

    // The first write comes before the reserve is known, as it does with patterns.
    let unaware =
        "cache = { dir = 'cache', dir_size = '4 MiB' }\n".to_owned() + &mount(&[&upstream.url]);
    let proxy = Proxy::start_in(&folder, &unaware).await;
    proxy.await_stores().await;
    proxy.stop().await;
    expect_all(&Proxy::start_in(&folder, &toml("4 MiB")).await, 40).await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn redis_evicts_the_reserve_last_however_soon_it_expires() {
    let redis =
        Redis::start("maxmemory 6mb\nmaxmemory-policy volatile-ttl\nmaxmemory-samples 50").await;
    let upstream = Upstream::new(knowing_all(2 * 86_400));
    let toml = format!(
        "cache.memory = '1 MiB'\n{}{}",
        sharing(&redis.host()),
        preloading(&upstream, 50)
    );
    let proxy = Proxy::start(&toml).await;
    await_held(&proxy, 50).await;
    upstream.script(knowing_all(MONTH));
    ask_for_others(&proxy, 300).await;
    upstream.break_down();
    expect_all(&Proxy::start(&toml).await, 50).await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn a_flushed_redis_is_given_what_only_the_disk_has() {
    let redis = Redis::start("").await;
    let upstream = Upstream::new(knowing_all(MONTH));
    let shared = sharing(&redis.host()) + &preloading(&upstream, 80);
    let proxy = Proxy::start(&format!(
        "cache = {{ dir = 'cache', memory = '1 MiB' }}\n{shared}"
    ))
    .await;
    await_held(&proxy, 80).await;
    proxy.await_stores().await;
    upstream.break_down();
    redis.cli("flushall");
    let records = || redis.cli("keys metagate:{*}").lines().count();
    proxy.hurry_until(async || records() >= 80).await;
    expect_all(&Proxy::start(&shared).await, 80).await;
}
