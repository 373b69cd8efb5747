//! Random sequences of changes, outages, reloads, purges and restarts, held against a small model.
//!
//! The model knows which copies the proxy has been given. From that it says which answers are allowed,
//! when a 200 is owed, and how often the upstream may be asked.

use std::{fs, time::Duration};

use fastrand::Rng;
use metagate::Clock;

use super::{DISK, sharing, signer};
use crate::harness::{redis::Redis, saml::*, *};

const STEPS: usize = 70;
const IDS: [&str; 2] = [A, B];

/// In seconds. No multiple of the stride comes near a border, so the real time that passes, and the
/// seconds that the steps add, decide nothing.
const STRIDE: u64 = 6000;
const LIFETIME: u64 = 10_000;
const SLOW_WINDOW: u64 = 3000;
const STALE_WINDOWS: [u64; 2] = [11_000, 53_000];

/// Longer than any pause between retries.
const PAUSE: u64 = 6;

const SIGNERS: [&str; 2] = ["x", "y"];
const TRUST: [&[usize]; 4] = [&[0], &[1], &[0, 1], &[1, 0]];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Condition {
    Healthy,
    ServerError,
    Throttling,
    Garbling,
    Denying,
    /// It says nothing until the client has an answer, and then fails.
    Hanging,
}

#[derive(Clone, Copy, Debug, Default)]
struct Settings {
    /// A row of [`TRUST`].
    trust: usize,
    stale_if_error: u64,
    has_mirror: bool,
    password: u8,
    user: u8,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    Ask(usize, Condition),

    Publish {
        entity: usize,
        signer: usize,
    },
    Remove(usize),

    Wait(u64),
    Reload(Settings),
    Purge {
        entity: usize,
        clock_steps_back: bool,
    },
    Restart {
        settings: Settings,
        loses_store: bool,
    },
}

#[derive(Clone, Debug)]
struct Document {
    xml: String,
    signer: usize,
}

/// An answer that the proxy has been given, and when.
#[derive(Clone, Debug)]
struct Copy {
    /// None for a 404.
    document: Option<Document>,
    fetched: u64,
}

impl Copy {
    fn is(&self, got: &Got) -> bool {
        match &self.document {
            Some(document) => got.status == 200 && got.text() == document.xml,
            None => got.status == 404,
        }
    }
}

struct Model {
    now: u64,
    settings: Settings,
    published: [Option<Document>; 2],
    /// For each entity, what has been neither purged nor withdrawn, the latest last.
    copies: [Vec<Copy>; 2],
    /// Whether the upstream's last answer to this process was a server error.
    is_outage_known: bool,
}

impl Model {
    fn trusts(&self, document: &Document) -> bool {
        TRUST[self.settings.trust].contains(&document.signer)
    }

    fn is_fresh(&self, copy: &Copy) -> bool {
        let is_trusted = copy
            .document
            .as_ref()
            .is_none_or(|document| self.trusts(document));
        is_trusted && self.now < copy.fetched + LIFETIME
    }

    fn is_usable_for(&self, copy: &Copy, window: u64) -> bool {
        let is_trusted = copy
            .document
            .as_ref()
            .is_some_and(|document| self.trusts(document));
        is_trusted && self.now < copy.fetched + LIFETIME + window
    }

    fn can_stand_in(&self, copy: &Copy) -> bool {
        self.is_usable_for(copy, self.settings.stale_if_error)
    }

    /// Whether a client must be answered although the upstream says nothing.
    fn owes_without_waiting(&self, entity: usize) -> bool {
        self.copies[entity].last().is_some_and(|latest| {
            self.is_usable_for(latest, SLOW_WINDOW)
                || (self.is_outage_known && self.can_stand_in(latest))
        })
    }

    /// Judges the answer to one client, for which the upstream saw `requests`, and learns from it.
    fn judge(
        &mut self,
        entity: usize,
        condition: Condition,
        got: &Got,
        requests: usize,
    ) -> Result<(), &'static str> {
        let copies = &self.copies[entity];
        if requests == 0 {
            let is_allowed = copies
                .iter()
                .any(|copy| self.is_fresh(copy) && copy.is(got));
            return require(
                is_allowed,
                "the upstream was not asked, and this is no fresh copy",
            );
        }
        require(requests == 1, "the upstream was asked more than once")?;
        let has_fresh = copies.last().is_some_and(|latest| self.is_fresh(latest));
        require(!has_fresh, "the upstream was asked for a fresh copy")?;

        // A busy machine may pass for a slow upstream, so a usable copy is always allowed.
        let is_stale_copy = copies
            .iter()
            .any(|copy| self.can_stand_in(copy) && copy.is(got));
        let owed = copies
            .last()
            .filter(|latest| self.can_stand_in(latest))
            .cloned();
        let current = Copy {
            document: self.published[entity].clone(),
            fetched: self.now,
        };
        self.is_outage_known = matches!(condition, Condition::ServerError | Condition::Hanging);
        match condition {
            Condition::Healthy if self.is_fresh(&current) => {
                let is_current = current.is(got);
                if current.document.is_none() {
                    self.copies[entity].clear();
                }
                self.copies[entity].push(current);
                require(
                    is_current || is_stale_copy,
                    "this is not what a healthy upstream says",
                )
            }
            Condition::Denying => {
                self.copies[entity].clear();
                require(got.status == 502 || is_stale_copy, "a denial is no answer")
            }
            _ => match owed {
                Some(latest) => require(latest.is(got), "the latest copy was owed"),
                None => require(got.status >= 500 || is_stale_copy, "no copy was usable"),
            },
        }
    }

    fn change_settings(&mut self, settings: Settings) {
        if settings.user != self.settings.user {
            self.copies = Default::default();
        }
        self.settings = settings;
    }

    fn pick_step(&self, random: &mut Rng) -> Step {
        let entity = random.usize(..IDS.len());
        match random.u8(..30) {
            0..5 => Step::Ask(entity, Condition::Healthy),
            5..7 if self.owes_without_waiting(entity) => Step::Ask(entity, Condition::Hanging),
            5..10 => Step::Ask(entity, Condition::ServerError),
            10 => Step::Ask(entity, Condition::Throttling),
            11 => Step::Ask(entity, Condition::Garbling),
            12..14 => Step::Ask(entity, Condition::Denying),
            14..16 => Step::Publish {
                entity,
                signer: random.usize(..SIGNERS.len()),
            },
            16 => Step::Remove(entity),
            17..22 => Step::Wait(STRIDE * random.u64(1..5)),
            22..26 => Step::Reload(self.pick_settings(random)),
            26 => Step::Purge {
                entity,
                clock_steps_back: random.bool(),
            },
            _ => Step::Restart {
                settings: self.pick_settings(random),
                loses_store: random.u8(..4) == 0,
            },
        }
    }

    fn pick_settings(&self, random: &mut Rng) -> Settings {
        let mut settings = self.settings;
        match random.u8(..9) {
            0..2 => settings.trust = random.usize(..TRUST.len()),
            2..5 if settings.stale_if_error == STALE_WINDOWS[0] => {
                settings.stale_if_error = STALE_WINDOWS[1]
            }
            2..5 => settings.stale_if_error = STALE_WINDOWS[0],
            5 => settings.has_mirror = !settings.has_mirror,
            6 => settings.password += 1,
            7 => settings.user += 1,
            _ => {}
        }
        settings
    }
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(otherwise) }
}

/// The real things around the proxy.
struct World<'a> {
    folder: Folder,
    clock: Clock,
    upstream: Upstream,
    mirror: DeadPort,
    signers: [Identity; 2],
    /// Without it, the store is on disk.
    redis: Option<&'a Redis>,
}

impl World<'_> {
    fn configuration(&self, settings: &Settings) -> String {
        let Settings {
            stale_if_error,
            user,
            ..
        } = settings;
        self.folder.write("password", settings.password.to_string());
        let certificates: Vec<_> = TRUST[settings.trust]
            .iter()
            .map(|signer| format!("{}.pem", SIGNERS[*signer]))
            .collect();
        let mut toml = self
            .redis
            .map_or(DISK.into(), |redis| sharing(&redis.host()));
        toml += &mount(&[&self.upstream.url]);
        toml += IMPATIENT;
        toml += &format!("certificate = {certificates:?}\nfailure_threshold = 1000\n");
        toml += &format!("stale_if_error = '{stale_if_error}s'\nslow_window = '{SLOW_WINDOW}s'\n");
        toml += &format!("credentials = {{ username = 'u{user}', password.file = 'password' }}\n");
        if settings.has_mirror {
            toml += &format!("mirrors = '{}'\n", self.mirror.url);
        }
        toml
    }

    async fn start(&self, settings: &Settings) -> Proxy {
        Proxy::start_at(
            &self.folder,
            &self.configuration(settings),
            self.clock.clone(),
        )
        .await
    }

    fn lose_store(&self) {
        match self.redis {
            Some(redis) => assert_eq!(redis.cli("flushall").trim(), "OK"),
            None => fs::remove_dir_all(self.folder.path().join("cache")).unwrap(),
        }
    }

    fn document(&self, entity_number: usize, signer: usize, version: usize) -> Document {
        let unsigned = entity(IDS[entity_number], &version.to_string());
        Document {
            xml: signed(&unsigned, "", &self.signers[signer]),
            signer,
        }
    }

    async fn ask(
        &self,
        proxy: &Proxy,
        model: &mut Model,
        entity: usize,
        condition: Condition,
    ) -> Result<(), &'static str> {
        let answer = match (condition, &model.published[entity]) {
            (Condition::Healthy, Some(document)) => metadata(document.xml.clone()),
            (Condition::Healthy, None) => Answer::status(404),
            (Condition::ServerError | Condition::Hanging, _) => Answer::status(500),
            (Condition::Throttling, _) => Answer::status(429),
            (Condition::Garbling, _) => metadata("<html/>"),
            (Condition::Denying, _) => Answer::status(403),
        };
        let gate = Gate::new();
        if condition != Condition::Hanging {
            gate.cancel();
        }
        self.upstream
            .answer(answer.control(&format!("max-age={LIFETIME}")).after(&gate));
        let before = self.upstream.count();
        let got = tokio::time::timeout(Duration::from_secs(30), proxy.entity(IDS[entity])).await;
        let got = got.map_err(|_| "the client was kept waiting")?;
        gate.cancel();
        proxy.settle().await;
        proxy.advance(PAUSE);
        model.judge(entity, condition, &got, self.upstream.count() - before)
    }
}

async fn run(seed: u64, redis: Option<&Redis>) {
    let folder = Folder::new();
    let world = World {
        signers: SIGNERS.map(|name| signer(&folder, name)),
        folder,
        clock: Clock::default(),
        upstream: Upstream::always(Answer::status(500)),
        mirror: DeadPort::new(),
        redis,
    };
    let mut model = Model {
        now: 0,
        settings: Settings {
            trust: 2,
            stale_if_error: STALE_WINDOWS[1],
            ..Settings::default()
        },

        published: [0, 1].map(|entity| Some(world.document(entity, entity, 0))),
        copies: Default::default(),
        is_outage_known: false,
    };
    let mut random = Rng::with_seed(seed);
    let mut proxy = world.start(&model.settings).await;
    let mut steps = Vec::new();
    while steps.len() < STEPS {
        let step = model.pick_step(&mut random);
        steps.push(step);
        let mut verdict = Ok(());
        match step {
            Step::Ask(entity, condition) => {
                verdict = world.ask(&proxy, &mut model, entity, condition).await
            }
            Step::Publish { entity, signer } => {
                model.published[entity] = Some(world.document(entity, signer, steps.len()))
            }
            Step::Remove(entity) => model.published[entity] = None,

            Step::Wait(seconds) => {
                proxy.advance(seconds);
                model.now += seconds;
            }
            Step::Reload(settings) => {
                proxy.reload(&world.configuration(&settings));
                model.change_settings(settings);
            }
            Step::Purge {
                entity,
                clock_steps_back,
            } => {
                let seconds = if clock_steps_back { 50 } else { 0 };
                world.clock.step_back(Duration::from_secs(seconds));
                proxy.purge(json!({"identifier": IDS[entity]})).await;
                proxy.advance(seconds);
                model.copies[entity].clear();
            }
            Step::Restart {
                settings,
                loses_store,
            } => {
                proxy.stop().await;
                if loses_store {
                    world.lose_store();
                    model.copies = Default::default();
                }
                proxy = world.start(&settings).await;
                model.change_settings(settings);
                model.is_outage_known = false;
            }
        }
        if let Err(problem) = verdict {
            panic!("seed {seed}: {problem}, at the last of {steps:?}");
        }
    }
    proxy.stop().await;
}

#[tokio::test]
async fn every_answer_is_allowed_and_every_owed_one_is_given() {
    futures_util::future::join_all((0..16).map(|seed| run(seed, None))).await;
}

#[tokio::test]
#[ignore = "needs redis-server; run with --ignored"]
async fn the_same_holds_with_redis() {
    futures_util::future::join_all((100..108).map(async |seed| {
        run(seed, Some(&Redis::start("").await)).await;
    }))
    .await;
}
