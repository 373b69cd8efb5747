//! `preload`: fetching a responder's entities before anyone asks for them.
//!
//! Each is fetched singly, so that it has the responder's own signature. Patterns take their names
//! from the responder's `entities`, which also shows when an entity has changed.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;

use super::Responder;
use crate::{
    base_url::Segment,
    cache::{Answer, Fetch, Reservation, Reserve, Value},
    clock::Timestamp,
    config::{MdqUpstream, Rate},
    digest::Digest,
    mdq::{
        admit::{Metadata, Outline, Scope},
        request::Wanted,
    },
    report::Coverage,
    text::printable,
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
    /// Without any, there is no need of `entities`.
    patterns: Vec<Pattern>,
    responder: Arc<Responder>,
}

struct Pattern {
    /// As the configuration has it.
    text: String,
    scope: Scope,
}

/// What is known of the responder's `entities`.
#[derive(Default)]
struct Index {
    /// The version that the reserve's orders were made from.
    digest: Option<Digest>,
    failure: Option<Failure>,
    /// The patterns that match no entity of that version.
    unused_patterns: Vec<String>,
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
            patterns: patterns.into_iter().map(Pattern::new).collect(),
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
        let mut coverage = self.reserve.coverage(upstream);
        if coverage.missing > 0 && coverage.last_error.is_none() {
            coverage.last_error = self.choice.first_absence();
        }
        let index = self.index.lock();
        let failure = index.failure.as_ref().filter(|_| index.digest.is_none());
        coverage.index_error = failure.map(Failure::to_string);
        coverage
    }

    /// The entityIDs that the configuration names, except those that the upstream's rules rule out.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.choice.names_in_scope()
    }

    /// The patterns that match none of the responder's `entities`. Empty until that is loaded.
    pub fn unused_patterns(&self) -> Vec<String> {
        self.index.lock().unused_patterns.clone()
    }

    /// The patterns that match none of these `entities`.
    pub fn patterns_unused_in(&self, entities: &Outline) -> Vec<String> {
        self.choice.unused_patterns(entities)
    }

    /// Whether it has this pattern, and that is not known to match nothing.
    pub fn uses(&self, pattern: &str) -> bool {
        let has_it = self.choice.patterns.iter().any(|own| own.text == pattern);
        has_it && !self.unused_patterns().iter().any(|own| own == pattern)
    }

    /// Keeps the reserve's orders in step with the responder's `entities`.
    async fn follow(&self) {
        if self.choice.patterns.is_empty() {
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
        let job = move || {
            let entities = &document.parsed;
            (
                choice.orders(Some(entities)),
                choice.unused_patterns(entities),
            )
        };
        if let Ok((orders, unused_patterns)) = work::bulk(job).await {
            self.reserve.order(orders, answer.validated());
            let mut index = self.index.lock();
            index.digest = digest;
            index.unused_patterns = unused_patterns;
        }
    }
}

impl Choice {
    /// The names, and those of the responder's `entities` that match a pattern.
    fn orders(&self, entities: Option<&Outline>) -> Vec<Reservation<Fetch<Outline>>> {
        let mut versions: HashMap<&str, Option<Digest>> = HashMap::new();
        for name in self.names_in_scope() {
            versions.insert(name, None);
        }
        for member in entities.iter().flat_map(|outline| outline.members()) {
            let id = &*member.entity.id;
            let mut patterns = self.patterns.iter();
            if versions.contains_key(id) || patterns.any(|pattern| pattern.covers(id)) {
                versions.insert(id, Some(member.digest()));
            }
        }
        let orders = versions.into_iter();
        orders
            .filter_map(|(id, version)| self.order(id, version))
            .collect()
    }

    fn names_in_scope(&self) -> impl Iterator<Item = &str> {
        let rules = &self.responder.rules;
        let names = self.names.iter().map(String::as_str);
        names.filter(|name| rules.rules_out(name.as_bytes()).is_none())
    }

    fn unused_patterns(&self, entities: &Outline) -> Vec<String> {
        let mut unused = Vec::new();
        for pattern in &self.patterns {
            if !entities
                .entities()
                .iter()
                .any(|each| pattern.covers(&each.id))
            {
                unused.push(pattern.text.clone());
            }
        }
        unused
    }

    /// Says which of the names is the first that the responder lacks. A 404 is no failure, so the
    /// reserve has no error for it.
    fn first_absence(&self) -> Option<String> {
        let name = self.names_in_scope().find(|name| self.is_absent(name))?;
        Some(format!("the responder does not have {}", printable(name)))
    }

    fn is_absent(&self, id: &str) -> bool {
        let Some(wanted) = wanted(id) else {
            return false;
        };
        let key = self.responder.key(&wanted);
        let entry = self.responder.cache.peek::<Metadata>(&key);
        entry.is_some_and(|entry| entry.value.is_none())
    }

    fn order(&self, id: &str, version: Option<Digest>) -> Option<Reservation<Fetch<Outline>>> {
        let wanted = wanted(id)?;
        let responder = Arc::clone(&self.responder);
        Some(Reservation {
            key: responder.key(&wanted),
            source: Arc::new(move || responder.fetch(&wanted)),
            version,
        })
    }
}

impl Pattern {
    fn new(text: String) -> Self {
        Self {
            scope: Scope::new(std::slice::from_ref(&text)),
            text,
        }
    }

    fn covers(&self, id: &str) -> bool {
        self.scope.covers(id.as_bytes())
    }
}

/// None if `id` cannot stand in a path.
pub fn wanted(id: &str) -> Option<Wanted<'static>> {
    let segment = Segment::new(id.as_bytes().to_vec()).ok()?;
    Some(Wanted::identified(segment))
}

/// A question mark that starts a query, as in `https://idp.example/?tenant=a`, is part of a name.
fn is_pattern(text: &str) -> bool {
    let has_wildcard_mark = text
        .rsplit_once('?')
        .is_some_and(|(_, rest)| !rest.contains('='));
    text.contains('*') || has_wildcard_mark
}
