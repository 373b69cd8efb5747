//! Looking for a subject that the tree does not lead to: it may have joined or moved since the walk,
//! or its superior may not list it.
//!
//! Only superiors in the tree are asked. The subject is contacted later, once one has vouched for it.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures_util::{
    FutureExt, StreamExt,
    future::{BoxFuture, Shared},
    stream,
};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::{
    reader::{REFUSAL_LIFETIME, ReadFor},
    tree::{LONGEST_IDENTIFIER, ListState, Path, Tree},
    walker::Walker,
};
use crate::{
    base_url::BaseUrl,
    cache::{Answer, Cache, Computed, Keep, Weigh},
    clock::Uptime,
    digest::Fingerprint,
    federation::crawl::{Crawl, Listing, Selection},
    reply::Outcome,
    upstream::Failure,
};

/// The lists are revalidated at most this often, for all clients together.
const LOOK_EVERY: Duration = Duration::from_secs(10);

/// A client waits this long for that, or `slow_wait` if that is longer.
const WAIT_FOR_LISTS: Duration = Duration::from_secs(2);

const REQUESTS_AT_A_TIME: usize = 16;

/// Further new rows are left to the next walk.
const MOST_NEWCOMERS: usize = 10_000;

/// The search below one anchor.
pub struct Scout {
    /// The latest revalidation of the lists, and when the next may begin.
    look: Mutex<Option<(Uptime, Shared<BoxFuture<'static, Arc<Newcomers>>>)>>,
    asked: Computed<Leads>,
}

/// The paths to one subject that are worth trying, beside those in the tree.
#[derive(Clone, Default)]
pub struct Leads {
    pub paths: Vec<Path>,
    /// Why there may be others.
    pub doubt: Option<Failure>,
}

/// What the lists have gained since the walk.
#[derive(Default)]
struct Newcomers {
    superiors: HashMap<String, Vec<Arc<str>>>,
    /// Of a list that has expired, and cannot be revalidated.
    failure: Option<Failure>,
}

impl Scout {
    pub fn new(cache: &Cache) -> Self {
        Self {
            look: Mutex::default(),
            asked: Computed::new(cache),
        }
    }

    /// `pay` is called before any superior is asked about the subject itself.
    pub async fn search(
        &self,
        walker: &Arc<Walker>,
        tree: &Arc<Tree>,
        subject: &str,
        pay: impl FnOnce() -> Result<(), Failure>,
    ) -> Result<Leads, Failure> {
        if subject.len() > LONGEST_IDENTIFIER || subject.parse::<BaseUrl>().is_err() {
            return Ok(Leads::default());
        }
        let newcomers = self.newcomers(walker, tree).await;
        if let Some(superiors) = newcomers.superiors.get(subject) {
            let paths = superiors
                .iter()
                .filter_map(|own| tree.path_through(own, subject));
            return Ok(Leads {
                paths: paths.collect(),
                doubt: None,
            });
        }
        let rules = &walker.anchor.entity.namespace;
        let inputs = Fingerprint::new("leads")
            .with(rules.fingerprint())
            .with(rules.settings())
            .with(tree.digest)
            .with(subject);
        let asking = || {
            let inquiry = Inquiry {
                walker: Arc::clone(walker),
                tree: Arc::clone(tree),
                subject: subject.into(),
            };
            inquiry.run(pay())
        };
        let mut leads = Leads::clone(&*self.asked.get_or_build(inputs, asking).await?.value);
        leads.doubt = leads.doubt.or(newcomers.failure.clone());
        Ok(leads)
    }

    async fn newcomers(&self, walker: &Arc<Walker>, tree: &Arc<Tree>) -> Arc<Newcomers> {
        let anchor = &walker.anchor.entity;
        let now = anchor.cache.network.clock.uptime();
        let look = match &mut *self.look.lock() {
            Some((next, look)) if now < *next || look.peek().is_none() => look.clone(),
            slot => {
                let look = revalidate_lists(Arc::clone(walker), Arc::clone(tree));
                let (_, look) = slot.insert((now + LOOK_EVERY, look.boxed().shared()));
                // It goes on when its clients have left.
                tokio::spawn(look.clone());
                look.clone()
            }
        };
        let patience = anchor.upstream.lifetimes().slow_wait.max(WAIT_FOR_LISTS);
        timeout(patience, look).await.unwrap_or_else(|_| {
            let is_expired = anchor.cache.now() >= tree.lists.fresh_until;
            let slow = Failure::busy("a list of subordinates is slow to answer");
            Arc::new(Newcomers {
                failure: is_expired.then_some(slow),
                ..Newcomers::default()
            })
        })
    }
}

/// A newcomer may be an intermediate, so any of them makes a walk due.
async fn revalidate_lists(walker: Arc<Walker>, tree: Arc<Tree>) -> Arc<Newcomers> {
    let mut requests = Vec::new();
    for (superior, state) in &tree.superiors {
        // A list that a limit has cut short always has more rows than the tree.
        if *state == ListState::Read && tree.gap_at(superior).is_none() {
            requests.push(
                revalidate_list(&walker, &tree, superior)
                    .map(move |list| (superior, list))
                    .boxed(),
            );
        }
    }
    let mut lists = stream::iter(requests).buffer_unordered(REQUESTS_AT_A_TIME);
    let mut newcomers = Newcomers::default();
    while let Some((superior, list)) = lists.next().await {
        let listing = match list {
            Ok(answer) if answer.validity().outcome != Outcome::Stale => answer.value().cloned(),
            _ => None,
        };
        let Some(listing) = listing else {
            let reason = format!("the list of {superior} cannot be revalidated");
            newcomers.failure = Some(Failure::busy(reason));
            continue;
        };
        for row in listing.index.rows_from("").filter(|row| !row.is_revoked()) {
            let is_new = tree.link(superior, row.id).is_none() && tree.may_hold(row.id);
            if is_new && newcomers.superiors.len() < MOST_NEWCOMERS {
                let superiors = newcomers.superiors.entry(row.id.into()).or_default();
                superiors.push(Arc::clone(superior));
            }
        }
    }
    if !newcomers.superiors.is_empty() {
        walker.hasten();
    }
    Arc::new(newcomers)
}

/// If the superior fails, a copy that is still fresh counts.
async fn revalidate_list(
    walker: &Walker,
    tree: &Tree,
    superior: &Arc<str>,
) -> Result<Answer<Listing>, Failure> {
    if *superior == tree.anchor {
        let everyone = &walker.anchor.everyone;
        let result = everyone.refresh().await;
        return result.or_else(|failure| everyone.peek().ok_or(failure));
    }
    let entity = tree.entity(superior, &walker.anchor.entity, &walker.hosts)?;
    let crawl = || Crawl::new(&entity, Selection::plain());
    match crawl().refresh().await {
        Err(_) if crawl().is_at_hand() => crawl().get().await,
        result => result,
    }
}

/// Asking the superiors that may have a statement about a subject which they do not list.
struct Inquiry {
    walker: Arc<Walker>,
    tree: Arc<Tree>,
    subject: String,
}

impl Inquiry {
    /// If a superior with a list is not asked, or fails, its list stands as its answer.
    async fn run(self, payment: Result<(), Failure>) -> Result<(Leads, Keep), Failure> {
        let mut leads = Leads::default();
        let mut candidates = self.candidates();
        if let Err(failure) = payment {
            let is_open = candidates.any(|(_, state)| *state == ListState::Absent);
            leads.doubt = is_open.then_some(failure);
            return Ok((leads, Keep::Not));
        }
        let mut requests = Vec::new();
        for (superior, state) in candidates {
            requests.push(
                self.ask(superior, *state)
                    .map(move |answer| (state, answer))
                    .boxed(),
            );
        }
        let mut answers = stream::iter(requests).buffered(REQUESTS_AT_A_TIME);
        while let Some((state, answer)) = answers.next().await {
            match answer {
                Ok(path) => leads.paths.extend(path),
                Err(failure) if *state == ListState::Absent => leads.doubt = Some(failure),
                Err(_) => {}
            }
        }
        Ok((leads, Keep::For(REFUSAL_LIFETIME)))
    }

    /// The anchor, those without a readable list, and those that the subject has named before.
    fn candidates(&self) -> impl Iterator<Item = &(Arc<str>, ListState)> {
        let tree = &self.tree;
        let named = tree.hints(&self.subject).unwrap_or_default();
        tree.superiors.iter().filter(move |(id, state)| {
            let may_vouch = *id == tree.anchor || *state != ListState::Read || named.contains(id);
            may_vouch && tree.link(id, &self.subject).is_none()
        })
    }

    /// The path through `superior`, if that has a statement about the subject.
    async fn ask(&self, superior: &Arc<str>, list: ListState) -> Result<Option<Path>, Failure> {
        let Some(path) = self.tree.path_through(superior, &self.subject) else {
            return Ok(None);
        };
        if *superior == self.tree.anchor && self.walker.anchor.has_revoked(&self.subject) {
            return Ok(None);
        }
        let reader = self.walker.reader(ReadFor::Request);
        let patience = self.walker.limits.patience();
        let asking = timeout(patience, reader.has_last_statement(&path));
        let late =
            |_| Failure::timeout("its share of resolver.walk_timeout", patience).of(superior);
        let has_statement = asking.await.map_err(late)??;
        // The copy of a statement must not bring back a subject that a current list has dropped.
        let is_overruled = reader.tally().has_failures
            && list == ListState::Read
            && self.tree.lists.outcome != Outcome::Stale;
        Ok((has_statement && !is_overruled).then_some(path))
    }
}

impl Weigh for Leads {
    fn weight(&self) -> usize {
        let ids = self.paths.iter().flatten();
        256 + ids.map(|id| 16 + id.len()).sum::<usize>()
    }
}
