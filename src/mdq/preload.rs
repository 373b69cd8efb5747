//! `preload`: fetching a responder's entities before anyone asks for them.
//!
//! Each is fetched singly, so that it has the responder's own signature. Patterns take their names
//! from the responder's `entities`, which also shows when an entity has changed.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::{check::Metadata, responder::Responder, scope::Scope, wanted::Wanted, xml::Outline};
use crate::{
    base_url::Segment,
    cache::{Answer, Fetch, Order, Reserve, Value},
    clock::Timestamp,
    config::{MdqUpstream, Rate},
    digest::Digest,
    report::Coverage,
    upstream::Failure,
    work,
};

const TICK: Duration = Duration::from_secs(1);

/// The shortest pause between two requests for `entities`.
const SHORTEST_PAUSE: Duration = Duration::from_secs(5);

/// The pause if the responder forbids caching `entities`.
const UNCACHED_PAUSE: Duration = Duration::from_mins(5);

/// The entities of one responder that are kept in reserve.
pub struct Preload {
    choice: Arc<Choice>,
    reserve: Reserve<Fetch<Outline>>,
    index: Mutex<Index>,
}

/// Which entities are wanted.
struct Choice {
    names: Vec<String>,
    /// None if there are only names, and so no need of `entities`.
    patterns: Option<Scope>,
    responder: Arc<Responder>,
}

/// What is known of the responder's `entities`.
#[derive(Default)]
struct Index {
    /// The version that the reserve's orders were made from.
    digest: Option<Digest>,
    failure: Option<Failure>,
}

impl Preload {
    /// None if the upstream has no `preload`. `budget` is its own rate limit, if it has one.
    pub fn new(
        config: &MdqUpstream,
        budget: Option<Rate>,
        responder: &Arc<Responder>,
    ) -> Option<Self> {
        if config.preload.0.is_empty() {
            return None;
        }
        let texts = config.preload.0.iter().map(|text| text.trim().to_owned());
        let (patterns, names): (Vec<_>, Vec<_>) = texts.partition(|text| is_pattern(text));
        let choice = Choice {
            names,
            patterns: (!patterns.is_empty()).then(|| Scope::new(&patterns)),
            responder: Arc::clone(responder),
        };
        let rate = config.preload_rate.unwrap_or(Rate::per_minute(600));
        let reserve = Reserve::new(&responder.cache, rate, budget);
        reserve.order(choice.orders(None), Timestamp::EPOCH);
        Some(Self {
            choice: Arc::new(choice),
            reserve,
            index: Mutex::default(),
        })
    }

    /// It never returns.
    pub async fn run(&self) {
        tokio::join!(self.reserve.keep_filled(), self.follow());
    }

    pub fn coverage(&self, upstream: &str) -> Coverage {
        let index = self.index.lock();
        let failure = index.failure.as_ref().filter(|_| index.digest.is_none());
        Coverage {
            index_error: failure.map(Failure::to_string),
            ..self.reserve.coverage(upstream)
        }
    }

    /// Keeps the reserve's orders in step with the responder's `entities`.
    async fn follow(&self) {
        if self.choice.patterns.is_none() {
            return;
        }
        let responder = &self.choice.responder;
        let cache = &responder.cache;
        // The version from before a restart comes first, so that what has changed since is seen.
        responder.all.recall().await;
        let mut next_request = Timestamp::EPOCH;
        loop {
            if let Some(copy) = responder.all.peek() {
                next_request = next_request.max(copy.validity().fresh_until);
                self.take_up(&copy).await;
            }
            if cache.now() >= next_request {
                let pause = self.request().await;
                next_request = cache.now() + pause;
            }
            sleep(TICK).await;
        }
    }

    /// Asks for `entities`, and returns the least time until it may be asked for again.
    async fn request(&self) -> Duration {
        let answer = match self.choice.responder.all.refresh().await {
            Ok(answer) => answer,
            Err(failure) => {
                self.index.lock().failure = Some(failure);
                return SHORTEST_PAUSE;
            }
        };
        self.index.lock().failure = answer.required().err().map(|own| own.of("entities"));
        self.take_up(&answer).await;
        let validity = answer.validity();
        if answer.value().is_none() || validity.fresh_until <= validity.born {
            UNCACHED_PAUSE
        } else {
            SHORTEST_PAUSE
        }
    }

    async fn take_up(&self, answer: &Answer<Metadata>) {
        let Some(document) = answer.value().cloned() else {
            return;
        };
        let digest = Some(*document.digest());
        if self.index.lock().digest == digest {
            return;
        }
        let choice = Arc::clone(&self.choice);
        if let Ok(orders) = work::offload(move || choice.orders(Some(&document.parsed))).await {
            self.reserve.order(orders, answer.validated());
            self.index.lock().digest = digest;
        }
    }
}

impl Choice {
    /// The names, and those of the responder's `entities` that match a pattern.
    fn orders(&self, entities: Option<&Outline>) -> Vec<Order<Fetch<Outline>>> {
        let rules = &self.responder.rules;
        let mut versions: HashMap<&str, Option<Digest>> = HashMap::new();
        for name in &self.names {
            if rules.rules_out(name.as_bytes()).is_none() {
                versions.insert(name, None);
            }
        }
        for member in entities.iter().flat_map(|outline| outline.members()) {
            let id = &*member.entity.id;
            let mut patterns = self.patterns.iter();
            if versions.contains_key(id) || patterns.any(|all| all.covers(id.as_bytes())) {
                versions.insert(id, Some(Digest::of(&member.standalone())));
            }
        }
        let orders = versions.into_iter();
        orders
            .filter_map(|(id, version)| self.order(id, version))
            .collect()
    }

    fn order(&self, id: &str, version: Option<Digest>) -> Option<Order<Fetch<Outline>>> {
        let wanted = Wanted::identified(Segment::new(id.as_bytes().to_vec()).ok()?);
        let responder = Arc::clone(&self.responder);
        Some(Order {
            key: responder.key(&wanted),
            source: Arc::new(move || responder.fetch(&wanted)),
            version,
        })
    }
}

/// A question mark that starts a query, as in `https://idp.example/?tenant=a`, is part of a name.
fn is_pattern(text: &str) -> bool {
    let has_wildcard_mark = text
        .rsplit_once('?')
        .is_some_and(|(_, rest)| !rest.contains('='));
    text.contains('*') || has_wildcard_mark
}
