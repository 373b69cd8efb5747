//! Greedy clients and stores that are short of room or lose things, in random order. Whatever has
//! happened: while the verdict is `ok`, all that is shown as held is served in a total outage.

use std::fs;

use fastrand::Rng;
use futures_util::future::join_all;

use super::sharing;
use crate::harness::{redis::Redis, saml::*, *};

const SIZE: usize = 30_000;

/// The first fits into the half of memory that the reserve gets beside a store. The second does not fit at all.
const COUNTS: [usize; 2] = [10, 150];

#[derive(Clone, Copy, Debug)]
enum Step {
    /// A client asks for `entities` in many media types.
    ManyTypes,
    /// A client asks for more other entities than memory, or a short store, holds.
    ManyEntities,
    StoreLosesAll,
    Restart,
}

#[derive(Clone, Copy)]
enum Store<'a> {
    None,
    Disk(&'a str),
    Redis(&'a Redis),
}

struct World<'a> {
    ids: Vec<String>,
    upstream: Upstream,
    folder: Folder,
    store: Store<'a>,
}

impl<'a> World<'a> {
    fn new(count: usize, store: Store<'a>) -> Self {
        let upstream = Upstream::new(|seen| match seen.path().split_once("/entities/") {
            Some((_, id)) => metadata(padded(id, SIZE)),
            None => Answer::new(200, seen.header("accept").unwrap(), vec![b' '; 200_000]),
        });
        Self {
            ids: (0..count).map(|each| format!("urn:sp:{each}")).collect(),
            upstream,
            folder: Folder::new(),
            store,
        }
    }

    fn configuration(&self) -> String {
        let store = match self.store {
            Store::None => String::new(),
            Store::Disk(size) => format!("dir = 'cache'\ndir_size = '{size}'\n"),
            Store::Redis(redis) => sharing(&redis.host()),
        };
        let mount = mount(&[&self.upstream.url]);
        let preload = format!("preload = {:?}\npreload_rate = '1000/s'", self.ids);
        format!("[cache]\nmemory = '1 MiB'\n{store}{mount}{preload}")
    }

    /// The number of documents in the store. None if there is no store.
    fn stored(&self) -> Option<usize> {
        match self.store {
            Store::None => None,
            Store::Disk(_) => Some(self.bodies().count()),
            Store::Redis(redis) => Some(redis.cli("dbsize").trim().parse().unwrap()),
        }
    }

    fn bodies(&self) -> fs::ReadDir {
        fs::read_dir(self.folder.path().join("cache/bodies")).unwrap()
    }

    fn lose_all(&self) {
        match self.store {
            Store::None => {}
            Store::Disk(_) => {
                for file in self.bodies() {
                    let _ = fs::remove_file(file.unwrap().path());
                }
            }
            Store::Redis(redis) => drop(redis.cli("flushall")),
        }
    }

    /// Waits until the proxy has its reserve in order, or says that it cannot. True for the first.
    async fn settle(&self, proxy: &Proxy) -> bool {
        let mut is_whole = false;
        proxy.await_stores().await;
        proxy
            .hurry_until(async || {
                let is_stored = self.stored().is_none_or(|count| count >= self.ids.len());
                let status = proxy.status().await;
                let reserve = &status["mounts"][0]["reserves"][0];
                is_whole = is_stored && reserve["held"] == self.ids.len();
                let is_short = status["problems"].to_string().contains("raise ");
                is_whole || (is_short && !self.has_room() && reserve["pending"] == 0)
            })
            .await;
        is_whole
    }

    fn has_room(&self) -> bool {
        self.ids.len() == COUNTS[0] || !matches!(self.store, Store::None | Store::Disk("4 MiB"))
    }

    async fn take(&self, step: Step, proxy: Proxy, random: &mut Rng) -> Proxy {
        match step {
            Step::ManyTypes => {
                for _ in 0..12 {
                    let accept = format!("application/x-{}", random.u32(..));
                    let got = proxy.get("/mdq/entities").with("accept", &accept).await;
                    got.expect(200, "");
                }
            }
            Step::ManyEntities => {
                for _ in 0..140 {
                    let id = format!("urn:other:{}", random.u32(..));
                    proxy.entity(&id).await.expect(200, "");
                }
            }
            Step::StoreLosesAll => {
                proxy.await_stores().await;
                self.lose_all();
            }
            Step::Restart => return self.restart(proxy).await,
        }
        proxy
    }

    async fn restart(&self, proxy: Proxy) -> Proxy {
        Proxy::start_at(&self.folder, &self.configuration(), proxy.stop().await).await
    }
}

async fn run(seed: u64, count: usize, store: Store<'_>) {
    let mut random = Rng::with_seed(seed);
    let world = World::new(count, store);
    let mut proxy = Proxy::start_in(&world.folder, &world.configuration()).await;
    let mut is_whole = world.settle(&proxy).await;
    let mut steps = [
        Step::ManyTypes,
        Step::ManyEntities,
        Step::StoreLosesAll,
        Step::Restart,
    ];
    random.shuffle(&mut steps);
    for step in steps {
        proxy = world.take(step, proxy, &mut random).await;
        is_whole = world.settle(&proxy).await;
    }
    let case = format!("seed {seed}, {count} entities, {steps:?}");
    assert_eq!(is_whole, world.has_room(), "{case}");
    assert!(is_whole || !proxy.is_well().await, "{case}");

    // The outage leaves no time to mend what the last client has done.
    proxy = world.take(Step::ManyEntities, proxy, &mut random).await;
    proxy.await_stores().await;
    world.upstream.break_down();
    if is_whole && world.stored().is_some() && random.bool() {
        proxy = world.restart(proxy).await;
    }
    proxy.advance(3600);
    let served = async || {
        let mut count = 0;
        for id in &world.ids {
            count += u64::from(proxy.entity(id).await.status == 200);
        }
        count
    };
    if is_whole {
        return assert_eq!(served().await, count as u64, "{case}");
    }
    // A store that is short evicts all the time, and the status follows with the next audit.
    proxy
        .hurry_until(async || {
            let held = proxy.status().await["mounts"][0]["reserves"][0]["held"].as_u64();
            served().await >= held.unwrap()
        })
        .await;
}

#[tokio::test]
async fn what_is_shown_as_held_is_served_in_an_outage() {
    let stores = [Store::None, Store::Disk("4 MiB"), Store::Disk("8 MiB")];
    let cases = stores
        .iter()
        .flat_map(|store| COUNTS.map(|count| (count, *store)));
    join_all(
        (0..)
            .zip(cases)
            .map(|(seed, (count, store))| run(seed, count, store)),
    )
    .await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn the_same_holds_with_redis() {
    join_all((10..).zip(COUNTS).map(async |(seed, count)| {
        run(seed, count, Store::Redis(&Redis::start("").await)).await;
    }))
    .await;
}
