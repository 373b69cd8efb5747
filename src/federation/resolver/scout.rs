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
use tokio::time::{sleep, timeout};

use super::{
    reader::{REFUSAL_LIFETIME, ReadFor},
    tree::{LONGEST_IDENTIFIER, ListState, Path, Tree},
    walker::Walker,
};
use crate::{
    base_url::BaseUrl,
    cache::{Cache, Computed, Keep, Weigh},
    clock::Uptime,
    digest::Fingerprint,
    federation::{
        crawl::{Crawl, Listing, Selection},
        entity::Need,
    },
    reply::Outcome,
    upstream::Failure,
};

/// The lists are revalidated at most this often, for all clients together.
pub const LOOK_EVERY: Duration = Duration::from_secs(10);

/// One list is waited for this long, or for `slow_wait` if that is longer, and all for twice as long.
const WAIT_FOR_LIST: Duration = Duration::from_secs(1);

const REQUESTS_AT_A_TIME: usize = 16;

/// One subject is asked about at no more superiors than this.
const MOST_ASKED: usize = 256;

/// Further new rows are left to the next walk.
const MOST_NEWCOMERS: usize = 10_000;

/// One revalidation of all lists, which any number of clients can wait for.
type Look = Shared<BoxFuture<'static, Arc<Newcomers>>>;

/// The search below one anchor.
pub struct Scout {
    /// The latest revalidation of the lists, and when the next may begin.
    look: Mutex<Option<(Uptime, Look)>>,
    asked: Computed<Leads>,
}

/// The paths to one subject that are worth trying, beside those in the tree.
#[derive(Clone, Default)]
pub struct Leads {
    pub paths: Vec<Path>,
    /// The superiors that may have one too, each with the reason why that is not known.
    pub doubts: Vec<(Arc<str>, Failure)>,
}

/// What the lists have gained since the walk.
#[derive(Default)]
struct Newcomers {
    superiors: HashMap<String, Vec<Arc<str>>>,
    /// The superiors whose list has expired, and cannot be revalidated.
    doubts: Vec<(Arc<str>, Failure)>,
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
                doubts: Vec::new(),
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
        leads.doubts.extend_from_slice(&newcomers.doubts);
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
        timeout(2 * patience(walker), look)
            .await
            .unwrap_or_else(|_| {
                let mut newcomers = Newcomers::default();
                if anchor.cache.now() >= tree.lists.fresh_until {
                    let slow = Failure::busy("the lists of subordinates are slow to answer");
                    newcomers.doubts.push((Arc::clone(&tree.anchor), slow));
                }
                Arc::new(newcomers)
            })
    }
}

fn patience(walker: &Walker) -> Duration {
    walker
        .anchor
        .entity
        .upstream
        .lifetimes()
        .slow_wait
        .max(WAIT_FOR_LIST)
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
        let Some(listing) = list else {
            let reason = format!("the list of {superior} cannot be revalidated");
            newcomers
                .doubts
                .push((Arc::clone(superior), Failure::busy(reason)));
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

/// If the superior fails or is slow, a copy that is still fresh counts. The request goes on.
async fn revalidate_list(
    walker: &Walker,
    tree: &Tree,
    superior: &Arc<str>,
) -> Option<Arc<Listing>> {
    let answer = if *superior == tree.anchor {
        let everyone = &walker.anchor.everyone;
        let renewed = timeout(patience(walker), everyone.refresh()).await;
        renewed
            .ok()
            .and_then(Result::ok)
            .or_else(|| everyone.fresh())?
    } else {
        let entity = tree
            .entity(superior, &walker.anchor.entity, &walker.hosts)
            .ok()?;
        let crawl = Crawl::new(&entity, Selection::plain());
        let key = crawl.key();
        let Ok(Ok(renewed)) = timeout(patience(walker), crawl.refresh()).await else {
            let copy = entity.cache.peek(&key)?;
            return copy
                .value
                .clone()
                .filter(|_| copy.freshness.is_fresh(entity.cache.now()));
        };
        renewed
    };
    answer.value().cloned()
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
        let mut open = self.candidates();
        let mut leads = Leads::default();
        let mut keep = Keep::Not;
        if payment.is_ok() {
            keep = Keep::For(REFUSAL_LIFETIME);
            let mut requests = Vec::new();
            for (superior, state) in open.clone().into_iter().take(MOST_ASKED) {
                requests.push(
                    self.ask(superior, state)
                        .map(move |answer| (superior, answer))
                        .boxed(),
                );
            }
            let deadline = Box::pin(sleep(self.walker.limits.patience()));
            let mut answers = stream::iter(requests)
                .buffer_unordered(REQUESTS_AT_A_TIME)
                .take_until(deadline);
            while let Some((superior, answer)) = answers.next().await {
                open.retain(|(own, _)| *own != superior);
                match answer {
                    Ok(path) => leads.paths.extend(path),
                    Err(failure) => leads.doubts.push((Arc::clone(superior), failure)),
                }
            }
        }
        let unanswered = payment
            .err()
            .unwrap_or_else(|| Failure::busy("a superior without a list is slow to answer"));
        let unknown = open
            .into_iter()
            .filter(|(_, state)| *state == ListState::Absent)
            .take(MOST_ASKED);
        leads
            .doubts
            .extend(unknown.map(|(superior, _)| (Arc::clone(superior), unanswered.clone())));
        leads
            .paths
            .sort_by(|one, other| (one.len(), one).cmp(&(other.len(), other)));
        Ok((leads, keep))
    }

    /// The anchor and those that the subject has named before, and then those without a readable list.
    fn candidates(&self) -> Vec<(&Arc<str>, ListState)> {
        let tree = &self.tree;
        let named = tree.hints(&self.subject).unwrap_or_default();
        let is_likely = |id: &Arc<str>| *id == tree.anchor || named.contains(id);
        let mut candidates: Vec<_> = tree
            .superiors
            .iter()
            .map(|(id, state)| (id, *state))
            .collect();
        candidates.retain(|(id, state)| {
            (is_likely(id) || *state != ListState::Read) && tree.link(id, &self.subject).is_none()
        });
        candidates.sort_by_key(|(id, _)| !is_likely(id));
        candidates
    }

    /// The path through `superior`, if that has a statement about the subject.
    async fn ask(&self, superior: &Arc<str>, list: ListState) -> Result<Option<Path>, Failure> {
        let Some(path) = self.tree.path_through(superior, &self.subject) else {
            return Ok(None);
        };
        if *superior == self.tree.anchor && self.walker.anchor.has_revoked(&self.subject) {
            return Ok(None);
        }
        let failure = match self.has_statement(&path, Need::Revalidated).await {
            Ok(has_one) => return Ok(has_one.then_some(path)),
            Err(failure) => failure,
        };
        let has_current_list = list == ListState::Read && self.tree.lists.outcome != Outcome::Stale;
        match self.has_statement(&path, Need::Current).await {
            // The list may have dropped the subject, or never have had it. A copy cannot tell.
            Ok(true) if has_current_list => Err(failure),
            Ok(has_copy) => Ok(has_copy.then_some(path)),
            Err(failure) if list == ListState::Absent => Err(failure),
            Err(_) => Ok(None),
        }
    }

    async fn has_statement(&self, path: &Path, need: Need) -> Result<bool, Failure> {
        let mut reader = self.walker.reader(ReadFor::Request);
        loop {
            let result = Box::pin(reader.has_last_statement(path, need)).await;
            if !reader.start_over() {
                return result;
            }
        }
    }
}

impl Weigh for Leads {
    fn weight(&self) -> usize {
        let ids = self.paths.iter().flatten();
        256 * (1 + self.doubts.len()) + ids.map(|id| 16 + id.len()).sum::<usize>()
    }
}
