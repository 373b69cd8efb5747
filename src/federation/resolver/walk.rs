//! Walking down from a trust anchor: its list, then the statement about each subordinate and that
//! subordinate's configuration, and the same again below each intermediate.
//!
//! A *branch* is all that lies below one immediate subordinate of the anchor. Each has its own share
//! of the requests and of the entities, so that a dead, slow or endless one costs only itself.

use std::{
    collections::HashMap,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{FutureExt, StreamExt, future::BoxFuture, stream};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    pace::Pace,
    reader::{Fault, Reader, Vouched},
    tree::{Link, LinkState, MOST_HINTS, Node, Tree},
};
use crate::{
    cache::Answer,
    federation::{
        crawl::{Crawl, Listing, Selection},
        entity::Need,
        member::Member,
    },
    reply::Validity,
    upstream::{Failure, Reach},
    work,
};

/// The entities that are visited at a time: in all, and in one branch.
const MOST_VISITS: usize = 256;
const MOST_VISITS_IN_BRANCH: usize = 32;

/// A link may cost two fetches and two signature checks, which is as much as twenty hits.
const LINKS_PER_ROUND: usize = 2;

/// An entity counts once more against `max_entities` for each this many bytes in its chain.
const BYTES_PER_ENTITY: usize = 64 * 1024;

/// A longer text in a list is no identifier.
const LONGEST_IDENTIFIER: usize = 2048;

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
    previous: Option<&'a Tree>,
    previous_lists: OnceLock<HashMap<&'a str, Vec<&'a str>>>,
    visits: Semaphore,
    pace: Pace,
    found: Mutex<Found>,
}

/// What the walk knows so far. If its time runs out, this is what it has.
struct Found {
    nodes: HashMap<Arc<str>, Node>,
    /// Those whose subordinates are unknown for a reason of their own, and not of their links.
    gaps: HashMap<Arc<str>, Failure>,
    /// The best position from which each superior has been walked.
    walked: HashMap<Arc<str>, Position>,
    lists: Validity,
}

/// How well placed a superior is. From a better position, more may be found below it.
#[derive(Clone, Copy)]
struct Position {
    depth: usize,
    reach: Reach,
}

/// An entity whose subordinates are being walked.
struct Superior {
    vouched: Vouched,
    /// The entities that may still be found below each superior from the anchor down to this one. Each
    /// starts with half of what the one above it started with.
    allowances: Vec<Arc<AtomicUsize>>,
    branch_visits: Arc<Semaphore>,
}

impl<'a> Walk<'a> {
    pub fn new(
        anchor: &'a Member,
        reader: &'a Reader,
        limits: WalkLimits,
        previous: Option<&'a Tree>,
    ) -> Self {
        // Most of the waiting places are left to clients.
        let waiting = anchor.entity.cache.network.limits.waiting_requests.get();
        let found = Found {
            nodes: HashMap::new(),
            gaps: HashMap::new(),
            walked: HashMap::new(),
            lists: Validity::NEUTRAL,
        };
        Self {
            anchor,
            reader,
            limits,
            previous,
            previous_lists: OnceLock::new(),
            visits: Semaphore::new((waiting / 4).clamp(1, MOST_VISITS)),
            pace: Pace::new(LINKS_PER_ROUND),
            found: Mutex::new(found),
        }
    }

    pub async fn run(self) -> Result<Tree, Failure> {
        let anchor = Arc::clone(&self.anchor.entity.id);
        self.found
            .lock()
            .nodes
            .insert(Arc::clone(&anchor), Node::default());
        self.set_gap(&anchor, Some(self.out_of_time()));
        let _ = tokio::time::timeout(self.limits.timeout, self.start(&anchor)).await;
        let found = self.found.into_inner();
        Ok(work::offload(move || found.into_tree(anchor)).await?)
    }

    async fn start(&self, anchor: &Arc<str>) {
        let vouched = match self.reader.anchor_chain().await {
            Ok(vouched) => vouched,
            Err(fault) => return self.set_gap(anchor, Some(fault.into_failure())),
        };
        let position = Position {
            depth: 0,
            reach: Reach::Anywhere,
        };
        self.found
            .lock()
            .walked
            .insert(Arc::clone(anchor), position);
        let superior = Superior {
            vouched,
            allowances: vec![Arc::new(self.limits.entities.into())],
            branch_visits: Arc::new(Semaphore::new(MOST_VISITS_IN_BRANCH)),
        };
        self.descend(superior).await;
    }

    /// Visits the subordinates of `superior`, and descends from each intermediate as soon as it is known.
    fn descend(&self, superior: Superior) -> BoxFuture<'_, ()> {
        async move {
            let subordinates = self.subordinates(&superior).await;
            stream::iter(subordinates)
                .map(|subject| self.visit(&superior, subject))
                .buffer_unordered(MOST_VISITS_IN_BRANCH)
                .filter_map(std::future::ready)
                .for_each_concurrent(None, |intermediate| self.descend(intermediate))
                .await;
        }
        .boxed()
    }

    /// Lists the subordinates of `superior`, and enters as many as its allowance has room for.
    async fn subordinates(&self, superior: &Superior) -> Vec<Arc<str>> {
        let id = &superior.vouched.entity.id;
        let (listing, mut gap) = match self.list(superior).await {
            Ok(answer) => {
                let mut found = self.found.lock();
                found.lists = found.lists.and(answer.validity());
                (answer.value().cloned(), None)
            }
            Err(failure) => (None, Some(failure)),
        };
        let rows = listing
            .iter()
            .flat_map(|listing| listing.index.rows_from(""));
        let listed = rows.filter(|row| !row.is_revoked()).map(|row| row.id);
        let remembered = if listing.is_none() {
            self.previous_list(id)
        } else {
            &[]
        };

        let mut subordinates = Vec::new();
        let unvisited = self.out_of_time();
        for subject in listed.chain(remembered.iter().copied()).filter(|subject| {
            subject.len() <= LONGEST_IDENTIFIER && **subject != *self.anchor.entity.id
        }) {
            if !superior.charge(1) {
                gap = Some(self.too_many(superior));
                break;
            }
            subordinates.push(self.found.lock().enter(subject, id, &unvisited));
        }
        self.set_gap(id, gap);
        subordinates
    }

    fn previous_list(&self, superior: &str) -> &[&'a str] {
        let lists = self
            .previous_lists
            .get_or_init(|| self.previous.map(Tree::subordinates).unwrap_or_default());
        lists.get(superior).map_or(&[], Vec::as_slice)
    }

    async fn list(&self, superior: &Superior) -> Result<Answer<Listing>, Failure> {
        let _permits = self.permits(superior).await;
        let result = if superior.depth() == 0 {
            self.anchor.everyone.get().await
        } else {
            // The same entry answers at the intermediate's own list endpoint.
            let selection = Selection {
                prefers_plain: true,
                ..Selection::default()
            };
            Crawl::new(&superior.vouched.entity, selection).get().await
        };
        match &result {
            Ok(answer) => self.reader.note(answer),
            Err(_) => self.reader.note_outage(),
        }
        result
    }

    /// Checks the link to `subject`. Returns it as a superior if there is more to find below it.
    async fn visit(&self, superior: &Superior, subject: Arc<str>) -> Option<Superior> {
        let result = Box::pin(self.check_link(superior, &subject)).await;
        let mut found = self.found.lock();
        let node = found.nodes.get_mut(&subject)?;
        let link = node
            .links
            .iter_mut()
            .find(|link| link.superior == superior.vouched.entity.id)?;
        let vouched = match result {
            Ok(vouched) => vouched,
            Err(fault) => {
                link.state = match fault {
                    Fault::Broken(broken) => LinkState::Broken(broken),
                    Fault::Outage(failure) => LinkState::Unknown(failure),
                };
                return None;
            }
        };
        link.state = LinkState::Holds;
        let endpoints = &vouched.chain.configuration.parsed.endpoints;
        let hints = vouched.chain.claims.authority_hints.iter().flatten();
        node.endpoints = Some(Arc::clone(endpoints));
        node.authority_hints = hints
            .take(MOST_HINTS)
            .map(|hint| hint.as_str().into())
            .collect();

        let position = Position {
            depth: superior.depth() + 1,
            reach: vouched.entity.reach(),
        };
        if endpoints.is_leaf() || !found.improve(&subject, position) {
            return None;
        }
        if position.depth >= self.limits.depth {
            let problem = format!(
                "they lie deeper than resolver.max_depth ({})",
                self.limits.depth
            );
            found.gaps.insert(subject, Failure::invalid(problem));
            return None;
        }
        found.gaps.insert(subject, self.out_of_time());
        Some(superior.below(vouched, self.limits))
    }

    async fn check_link(&self, superior: &Superior, subject: &str) -> Result<Vouched, Fault> {
        let _permits = self.permits(superior).await;
        self.pace.turn().await;
        let first = self
            .read_link_in_time(superior, subject, self.reader.need())
            .await;
        let mut result = first.unwrap_or_else(|| {
            Err(Fault::Outage(Failure::timeout(
                "its share of resolver.walk_timeout",
                self.limits.patience(),
            )))
        });
        // Old copies will do for a leaf. What a whole branch hangs on must be current, and so must what
        // breaks a link: after a change of keys, an old copy does not agree with a new one.
        let is_decisive = match &result {
            Ok(vouched) => !vouched.chain.configuration.parsed.endpoints.is_leaf(),
            Err(fault) => matches!(fault, Fault::Broken(_)),
        };
        if is_decisive
            && self.reader.need() == Need::Reserve
            && let Some(current) = self
                .read_link_in_time(superior, subject, Need::Current)
                .await
        {
            result = current;
        }
        let vouched = result?;
        if !superior.charge(vouched.chain.size() / BYTES_PER_ENTITY) {
            return Err(Fault::Outage(self.too_many(superior)));
        }
        Ok(vouched)
    }

    /// None if it takes too long. A link that held before is waited for, since it ends with its copies.
    async fn read_link_in_time(
        &self,
        superior: &Superior,
        subject: &str,
        need: Need,
    ) -> Option<Result<Vouched, Fault>> {
        let reading = self.read_link(superior, subject, need);
        if self
            .previous
            .is_some_and(|tree| tree.links(&superior.vouched.entity.id, subject))
        {
            return Some(reading.await);
        }
        let result = tokio::time::timeout(self.limits.patience(), reading).await;
        result.inspect_err(|_| self.reader.note_outage()).ok()
    }

    async fn read_link(
        &self,
        superior: &Superior,
        subject: &str,
        need: Need,
    ) -> Result<Vouched, Fault> {
        let voucher = Box::pin(self.reader.vouch(&superior.vouched, subject, need)).await?;
        if let Some(node) = self.found.lock().nodes.get_mut(subject) {
            node.reach = node.reach.max(Some(voucher.reach));
        }
        Box::pin(self.reader.complete(voucher)).await
    }

    async fn permits<'b>(&'b self, superior: &'b Superior) -> [Option<SemaphorePermit<'b>>; 2] {
        let of_branch = superior.branch_visits.acquire().await.ok();
        [of_branch, self.visits.acquire().await.ok()]
    }

    fn set_gap(&self, id: &Arc<str>, gap: Option<Failure>) {
        let gaps = &mut self.found.lock().gaps;
        match gap {
            Some(failure) => gaps.insert(Arc::clone(id), failure),
            None => gaps.remove(id),
        };
    }

    fn out_of_time(&self) -> Failure {
        Failure::timeout("resolver.walk_timeout", self.limits.timeout)
    }

    fn too_many(&self, superior: &Superior) -> Failure {
        let most = self.limits.entities;
        let share = superior.allowances.len() > 1;
        let limit = if share {
            "its share of resolver.max_entities"
        } else {
            "resolver.max_entities"
        };
        Failure::invalid(format!("there are more than {limit} ({most})"))
    }
}

impl Superior {
    fn depth(&self) -> usize {
        self.allowances.len().saturating_sub(1)
    }

    /// Takes `count` entities from its allowance and from all above it, if each has that many left.
    fn charge(&self, count: usize) -> bool {
        let has_room = self
            .allowances
            .iter()
            .all(|left| left.load(Relaxed) >= count);
        if has_room {
            for left in &self.allowances {
                left.fetch_sub(count, Relaxed);
            }
        }
        has_room
    }

    fn below(&self, vouched: Vouched, limits: WalkLimits) -> Self {
        let share = self
            .allowances
            .iter()
            .fold(limits.entities, |share, _| share / 2);
        let mut allowances = self.allowances.clone();
        allowances.push(Arc::new(share.into()));
        let branch_visits = match self.depth() {
            0 => Arc::new(Semaphore::new(MOST_VISITS_IN_BRANCH)),
            _ => Arc::clone(&self.branch_visits),
        };
        Self {
            vouched,
            allowances,
            branch_visits,
        }
    }
}

impl Found {
    /// Notes that `superior` lists `subject`, and returns the subject's shared name.
    fn enter(&mut self, subject: &str, superior: &Arc<str>, unvisited: &Failure) -> Arc<str> {
        let known = self.nodes.get_key_value(subject);
        let subject = known.map_or_else(|| subject.into(), |(id, _)| Arc::clone(id));
        let links = &mut self.nodes.entry(Arc::clone(&subject)).or_default().links;
        if links.iter().all(|link| link.superior != *superior) {
            links.reserve_exact(1);
            links.push(Link {
                superior: Arc::clone(superior),
                state: LinkState::Unknown(unvisited.clone()),
            });
        }
        subject
    }

    /// Whether `id` is now better placed than whenever it was walked before. That ends circles.
    fn improve(&mut self, id: &Arc<str>, position: Position) -> bool {
        let Some(best) = self.walked.get_mut(id) else {
            self.walked.insert(Arc::clone(id), position);
            return true;
        };
        let is_better = position.depth < best.depth || position.reach > best.reach;
        best.depth = best.depth.min(position.depth);
        best.reach = best.reach.max(position.reach);
        is_better
    }

    fn into_tree(mut self, anchor: Arc<str>) -> Tree {
        for (id, node) in &mut self.nodes {
            // The order must not depend on who answered first, or replicas would choose different chains.
            node.links.sort_by_key(|link| {
                let depth = self
                    .walked
                    .get(&link.superior)
                    .map(|position| position.depth);
                (depth, Arc::clone(&link.superior))
            });
            // An entity whose configuration has not been seen may be an intermediate.
            if let Some(failure) = node.unknown_because() {
                self.gaps.insert(Arc::clone(id), failure.clone());
            }
        }
        Tree::new(
            anchor,
            self.nodes,
            self.gaps.into_iter().collect(),
            self.lists,
        )
    }
}
