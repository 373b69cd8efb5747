//! Walking down from a trust anchor: its list, then the statement about each subordinate and that
//! subordinate's configuration, and the same again below each intermediate.
//!
//! A *branch* is all that lies below one immediate subordinate of the anchor. Each has its own share
//! of the requests and of the entities, so that a dead, slow or endless one costs only itself.

mod builder;
mod link;
mod position;
mod superior;

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, OnceLock, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use self::{
    builder::TreeBuilder,
    link::LINKS_PER_ROUND,
    position::Position,
    superior::{MOST_VISITS_IN_BRANCH, Superior},
};
use super::{
    pace::Pace,
    reader::{Fault, Reader},
    tree::{LONGEST_IDENTIFIER, Link, LinkState, ListState, Tree},
};
use crate::{
    federation::{
        crawl::{Crawl, Listing, Selection},
        member::Member,
    },
    reply::Validity,
    upstream::Failure,
    work,
};

/// The entities that are visited at a time, in all.
const MOST_VISITS: usize = 256;

/// The bounds on one walk.
#[derive(Clone, Copy)]
pub struct WalkLimits {
    /// The most subordinate statements in a chain.
    pub depth: usize,
    pub entities: usize,
    pub timeout: Duration,
}

impl WalkLimits {
    /// How long a walk waits for one slow server. The request goes on, and its answer serves the next walk.
    pub fn patience(self) -> Duration {
        (self.timeout / 8).max(Duration::from_secs(5))
    }
}

/// One pass over the tree of one anchor.
pub struct Walk<'a> {
    anchor: &'a Member,
    reader: &'a Reader,
    limits: WalkLimits,
    /// Its lists stand in for those that cannot be had now.
    previous: Option<&'a Arc<Tree>>,
    previous_lists: OnceLock<HashMap<&'a str, Vec<(&'a str, &'a Link)>>>,
    /// The links that requests have led to since then.
    leads: &'a [Lead],
    visits: Semaphore,
    pace: Pace,
    found: Mutex<TreeBuilder>,
}

/// How a link has fared in earlier walks. The least is visited first, so that links which hang cannot
/// keep the same others waiting in every walk.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct History {
    setbacks: u32,
    /// Whether it did not hold in the last walk, or is new.
    is_unproven: bool,
    is_unlisted: bool,
}

/// A superior, and a subject that it has vouched for.
pub type Lead = (Arc<str>, Arc<str>);

impl<'a> Walk<'a> {
    pub fn new(
        anchor: &'a Member,
        reader: &'a Reader,
        limits: WalkLimits,
        previous: Option<&'a Arc<Tree>>,
        leads: &'a [Lead],
    ) -> Self {
        // Most of the waiting places are left to clients.
        let waiting = anchor.entity.cache.network.limits.waiting_requests.get();
        Self {
            anchor,
            reader,
            limits,
            previous,
            previous_lists: OnceLock::new(),
            leads,
            visits: Semaphore::new((waiting / 4).clamp(1, MOST_VISITS)),
            pace: Pace::new(LINKS_PER_ROUND),
            found: Mutex::new(TreeBuilder::new(&anchor.entity.id)),
        }
    }

    pub async fn run(self) -> Result<Tree, Failure> {
        let anchor = Arc::clone(&self.anchor.entity.id);
        self.set_gap(&anchor, Some(self.out_of_time()));
        let ended = tokio::time::timeout(self.limits.timeout, self.start(&anchor)).await;
        let found = self.found.into_inner();
        let previous = self.previous.cloned();
        Ok(work::bulk(move || found.finish(previous.as_deref(), ended.is_err())).await?)
    }

    async fn start(&self, anchor: &Arc<str>) {
        let vouched = match self.reader.anchor_chain().await {
            Ok(vouched) => vouched,
            Err(fault) => return self.set_gap(anchor, Some(fault.into_failure())),
        };
        self.found.lock().improve(anchor, Position::of(&vouched, 0));
        let superior = Superior::anchor(vouched, self.limits.entities);
        self.descend(superior).await;
    }

    /// Visits the subordinates of `superior`, and descends from each intermediate as soon as it is known.
    fn descend(&self, superior: Superior) -> BoxFuture<'_, ()> {
        async move {
            let subordinates = self.subordinates(&superior).await;
            let at_a_time = if superior.is_anchor() {
                MOST_VISITS / 2
            } else {
                MOST_VISITS_IN_BRANCH
            };
            stream::iter(subordinates)
                .map(|subject| self.visit(&superior, subject))
                .buffer_unordered(at_a_time)
                .filter_map(std::future::ready)
                .for_each_concurrent(None, |intermediate| self.descend(intermediate))
                .await;
        }
        .boxed()
    }

    /// Lists the subordinates of `superior`, and enters as many as its allowance has room for.
    /// Returns those that are to be visited, in order.
    async fn subordinates(&self, superior: &Superior) -> Vec<Arc<str>> {
        let id = superior.id();
        let (listing, mut gap) = match self.list(superior).await {
            Ok(listing) => (listing, None),
            Err(failure) => (None, Some(failure)),
        };
        let rows = listing
            .iter()
            .flat_map(|listing| listing.index.rows_from(""));
        let listed = rows
            .filter(|row| !row.is_revoked())
            .map(|row| (row.id, true));
        let mut others = self.known_without_list(id, gap.is_some());
        others.retain(|subject, _| {
            listing
                .as_ref()
                .is_none_or(|own| !own.index.contains(subject))
        });

        let mut subordinates = Vec::new();
        let unvisited = self.out_of_time();
        for (subject, is_listed) in listed.chain(others) {
            if subject.len() > LONGEST_IDENTIFIER || *subject == *self.anchor.entity.id {
                continue;
            }
            if !superior.charge(1) {
                gap = Some(self.too_many(superior));
                break;
            }
            let admission = superior.vouched.chain.admit(subject);
            let is_admitted = admission.is_ok();
            let state = match admission {
                Ok(()) => LinkState::Unknown(unvisited.clone()),
                Err(broken) => LinkState::Excluded(broken),
            };
            let history = self.history(superior, subject);
            let link = Link {
                superior: Arc::clone(id),
                state,
                is_listed,
                setbacks: history.setbacks,
            };
            let subject = self.found.lock().enter(subject, link);
            if is_admitted {
                subordinates.push((history, subject));
            }
        }
        self.set_gap(id, gap);
        subordinates.sort_by_key(|(history, _)| *history);
        subordinates
            .into_iter()
            .map(|(_, subject)| subject)
            .collect()
    }

    fn history(&self, superior: &Superior, subject: &str) -> History {
        let link = self
            .previous
            .and_then(|tree| tree.link(superior.id(), subject));
        History {
            setbacks: link.map_or(0, |link| link.setbacks),
            is_unproven: !link.is_some_and(Link::holds),
            is_unlisted: link.is_some_and(|link| !link.is_listed),
        }
    }

    /// The subordinates that requests have led to, and during an outage of its list those that it last
    /// listed. Each comes with whether it was listed.
    fn known_without_list(&self, superior: &str, is_outage: bool) -> BTreeMap<&'a str, bool> {
        let lists = self.previous_lists.get_or_init(|| {
            self.previous
                .map(|tree| tree.subordinates())
                .unwrap_or_default()
        });
        let earlier = lists.get(superior).into_iter().flatten();
        let earlier = earlier.map(|(subject, link)| (*subject, link.is_listed));
        let leads = self.leads.iter().filter(|(own, _)| **own == *superior);
        let all = leads.map(|(_, subject)| (&**subject, false)).chain(earlier);
        all.filter(|(_, is_listed)| is_outage || !is_listed)
            .collect()
    }

    /// None if `superior` offers no list, or refuses it.
    async fn list(&self, superior: &Superior) -> Result<Option<Arc<Listing>>, Failure> {
        let note = |state, validity| self.found.lock().note_list(superior.id(), state, validity);
        note(ListState::Absent, Validity::NEUTRAL);
        if !superior.vouched.has_list() {
            return Ok(None);
        }
        note(ListState::Failed, Validity::NEUTRAL);
        let _permits = self.permits(superior).await;
        let result = if superior.is_anchor() {
            self.anchor.everyone.get().await
        } else {
            Crawl::new(&superior.vouched.entity, Selection::plain())
                .get()
                .await
        };
        match result {
            Ok(answer) => {
                self.reader.note(&answer);
                note(ListState::Read, answer.validity());
                Ok(answer.value().cloned())
            }
            // A list that was there and is refused now is more likely a mistake.
            Err(failure) if is_closed(&failure) && !self.has_listed(superior.id()) => {
                note(ListState::Absent, Validity::NEUTRAL);
                Ok(None)
            }
            Err(failure) => {
                self.reader.note_outage();
                Err(failure)
            }
        }
    }

    fn has_listed(&self, superior: &str) -> bool {
        self.known_without_list(superior, true)
            .into_values()
            .any(|is_listed| is_listed)
    }

    /// Asks once which subordinates are intermediates, so that a silent leaf is not taken for a branch.
    async fn ask_for_intermediates(&self, superior: &Superior) {
        if !superior.vouched.has_list() || superior.asked_for_intermediates.swap(true, Relaxed) {
            return;
        }
        let crawl = Crawl::new(&superior.vouched.entity, Selection::intermediates());
        if let Ok(Ok(answer)) = tokio::time::timeout(self.limits.patience(), crawl.get()).await
            && let Some(listing) = answer.value()
        {
            self.found
                .lock()
                .note_intermediates(superior.id(), Arc::clone(listing));
        }
    }

    /// Checks the link to `subject`. Returns it as a superior if there is more to find below it.
    async fn visit(&self, superior: &Superior, subject: Arc<str>) -> Option<Superior> {
        let result = Box::pin(self.check_link(superior, &subject)).await;
        if let Err(Fault::Outage(_)) = result {
            Box::pin(self.ask_for_intermediates(superior)).await;
        }
        let mut found = self.found.lock();
        let vouched = match result {
            Ok(vouched) => vouched,
            Err(fault) => {
                let state = match fault {
                    Fault::Broken(broken) => LinkState::Broken(broken),
                    Fault::Outage(failure) => LinkState::Unknown(failure),
                };
                found.set_state(superior.id(), &subject, state);
                return None;
            }
        };
        found.set_state(superior.id(), &subject, LinkState::Holds);
        found.note_configuration(&vouched);

        if vouched.is_leaf() {
            return None;
        }
        let depth = superior.depth() + 1;
        let position = Position::of(&vouched, depth);
        if position.is_dead_end() || !found.improve(&subject, position) {
            return None;
        }
        if depth >= self.limits.depth {
            let problem = format!(
                "they lie deeper than resolver.max_depth ({})",
                self.limits.depth
            );
            found.set_gap(&subject, Some(Failure::invalid(problem)));
            return None;
        }
        found.set_gap(&subject, Some(self.out_of_time()));
        Some(superior.below(vouched))
    }

    async fn permits<'b>(&'b self, superior: &'b Superior) -> [Option<SemaphorePermit<'b>>; 2] {
        let of_branch = superior.branch_visits.acquire().await.ok();
        [of_branch, self.visits.acquire().await.ok()]
    }

    fn set_gap(&self, id: &Arc<str>, gap: Option<Failure>) {
        self.found.lock().set_gap(id, gap);
    }

    fn out_of_time(&self) -> Failure {
        Failure::timeout("resolver.walk_timeout", self.limits.timeout)
    }

    fn too_many(&self, superior: &Superior) -> Failure {
        let most = self.limits.entities;
        let limit = if superior.is_anchor() {
            "resolver.max_entities"
        } else {
            "its share of resolver.max_entities"
        };
        Failure::invalid(format!("there are more than {limit} ({most})"))
    }
}

/// Whether a list is refused on purpose. Unlike a firewall, an entity gives an error code with its 401.
fn is_closed(failure: &Failure) -> bool {
    failure.is_refusal() || (failure.is_forbidden() && failure.error_code().is_some())
}
