//! Getting the documents of chains from the cache, for one request or one walk.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use http::StatusCode;
use parking_lot::Mutex;

use super::{
    chain::{Break, BreakKind, Chain, Criteria, SignedLink},
    identity::Identity,
    once::Once,
    tree::{Path, Tree},
};
use crate::{
    cache::{Answer, Document, Weigh},
    clock::Timestamp,
    federation::{
        configuration::Configuration,
        configured::Configured,
        entity::{About, Entity, Location, Need, has_bad_signature},
    },
    reply::{Storable, Validity},
    upstream::{Failure, Hosts},
    work::{self, Aborted},
};

/// A document that fails its check is not cached. The verdict on it holds this long.
const BAD_DOCUMENT_LIFETIME: Duration = Duration::from_secs(5);

/// That a superior has no statement is believed this long, whatever lifetime it gives its 404: the
/// subject may be registering just now.
pub const REFUSAL_LIFETIME: Duration = Duration::from_secs(10);

/// A new key may first show on a statement, then on its issuer's configuration, and only then hold.
const MOST_NEW_STARTS: usize = 2;

/// Why there is no chain.
#[derive(Clone, Debug)]
pub enum Fault {
    /// The documents are there, or are said not to exist, and make no valid chain.
    Broken(Break),
    /// A document cannot be had, so nothing is known.
    Outage(Failure),
}

/// An entity and a valid chain to it.
#[derive(Clone)]
pub struct Vouched {
    pub entity: Arc<Entity>,
    pub chain: Arc<Chain>,
    /// Its immediate superior in that chain.
    superior: Option<Arc<Entity>>,
}

/// A verified statement about an entity whose configuration has yet to be read.
pub struct VerifiedStatement {
    pub entity: Arc<Entity>,
    superior: Vouched,
    link: SignedLink,
    need: Need,
}

/// For whom a [`Reader`] works.
#[derive(Clone, Copy, PartialEq)]
pub enum ReadFor {
    Request,
    Walk(Need),
}

/// What all that a [`Reader`] has read adds up to.
#[derive(Clone, Copy)]
pub struct Reads {
    pub validity: Validity,
    /// When the first of the copies has to be renewed, so that it can go on standing in.
    pub renew_at: Timestamp,
    /// The memory that the statements and configurations take.
    pub bytes: usize,
    /// Whether a document was not to be had, or was bad.
    pub has_failures: bool,
    /// How many documents their servers forbid to keep.
    pub unstorable: usize,
    /// Whether copies were refreshed for a change of keys, so that reading again may go better.
    pub has_new_keys: bool,
}

/// Reads the documents below one anchor. Those of superiors are read and checked once.
pub struct Reader {
    anchor: Arc<Entity>,
    hosts: Arc<Hosts>,
    identity: Arc<Identity>,
    read_for: ReadFor,
    superiors: Once<Path, Result<Vouched, Fault>>,
    tally: Mutex<Reads>,
    new_starts: usize,
}

impl Vouched {
    pub fn has_list(&self) -> bool {
        in_force(&self.entity, &self.chain).endpoints.has_list()
    }

    pub fn is_leaf(&self) -> bool {
        self.chain.configuration.parsed.endpoints.is_leaf()
    }
}

impl Fault {
    pub fn into_failure(self) -> Failure {
        match self {
            Self::Broken(broken) => Failure::invalid(broken.reason),
            Self::Outage(failure) => failure,
        }
    }

    fn into_outage(self) -> Self {
        Self::Outage(self.into_failure())
    }
}

impl From<Break> for Fault {
    fn from(broken: Break) -> Self {
        Self::Broken(broken)
    }
}

impl From<Aborted> for Fault {
    fn from(aborted: Aborted) -> Self {
        Self::Outage(aborted.into())
    }
}

impl Reader {
    pub fn new(
        anchor: &Arc<Entity>,
        hosts: &Arc<Hosts>,
        identity: &Arc<Identity>,
        read_for: ReadFor,
    ) -> Self {
        let tally = Reads {
            validity: Validity::NEUTRAL,
            renew_at: Timestamp::NEVER,
            bytes: 0,
            has_failures: false,
            unstorable: 0,
            has_new_keys: false,
        };
        Self {
            anchor: Arc::clone(anchor),
            hosts: Arc::clone(hosts),
            identity: Arc::clone(identity),
            read_for,
            superiors: Once::new(),
            tally: Mutex::new(tally),
            new_starts: 0,
        }
    }

    /// Forgets all that it has read, if a change of keys makes it worth reading that again.
    pub fn start_over(&mut self) -> bool {
        let is_worthwhile = self.tally().has_new_keys && self.new_starts < MOST_NEW_STARTS;
        if is_worthwhile {
            *self = Self {
                new_starts: self.new_starts + 1,
                ..Self::new(&self.anchor, &self.hosts, &self.identity, self.read_for)
            };
        }
        is_worthwhile
    }

    pub fn tally(&self) -> Reads {
        *self.tally.lock()
    }

    pub fn criteria(&self) -> Criteria {
        let cache = &self.anchor.cache;
        Criteria {
            now: cache.now(),
            nesting: cache.network.limits.nesting,
        }
    }

    /// The chain along `path`, validated with the documents as they are now.
    pub async fn chain(&self, tree: &Tree, path: &[Arc<str>]) -> Result<Vouched, Fault> {
        if self.read_for != ReadFor::Request {
            return self.descend(path).await;
        }
        let (vouched, ()) = tokio::join!(self.descend(path), self.revalidate_ahead(tree, path));
        vouched
    }

    /// A chain is read from the top, one document after another. This starts the revalidations of its
    /// lower links at once, so that a client waits for several hosts no longer than for one.
    async fn revalidate_ahead(&self, tree: &Tree, path: &[Arc<str>]) {
        let mut revalidations = Vec::new();
        for (position, id) in path.iter().enumerate().skip(1) {
            if let Ok(entity) = tree.entity(id, &self.anchor, &self.hosts) {
                let subordinate = path.get(position + 1);
                revalidations.push(async move {
                    entity.revalidate_copies(subordinate.map(|id| &**id)).await
                });
            }
        }
        join_all(revalidations).await;
    }

    async fn descend(&self, path: &[Arc<str>]) -> Result<Vouched, Fault> {
        let mut vouched = self.anchor_chain().await?;
        for (position, subject) in path.iter().enumerate().skip(1) {
            let link = self.link(&vouched, subject);
            vouched = match path.get(..=position) {
                Some(superior) if superior.len() < path.len() => {
                    self.superiors.get(superior.into(), link).await?
                }
                _ => link.await?,
            };
        }
        Ok(vouched)
    }

    pub async fn anchor_chain(&self) -> Result<Vouched, Fault> {
        let reading = async {
            // A bad or missing configuration of the anchor says nothing against any subject.
            let configuration = self
                .configuration(&self.anchor, Need::Current)
                .await
                .map_err(Fault::into_outage)?;
            let criteria = self.criteria();
            let size = configuration.representation.body().len();
            let chain =
                work::by_size(size, move || Chain::of_anchor(configuration, criteria)).await?;
            let chain = chain.map_err(|broken| Fault::from(broken).into_outage())?;
            Ok(Vouched {
                entity: Arc::clone(&self.anchor),
                chain: Arc::new(chain),
                superior: None,
            })
        };
        self.superiors.get(Path::new(), Box::pin(reading)).await
    }

    async fn link(&self, superior: &Vouched, subject: &str) -> Result<Vouched, Fault> {
        let verified = Box::pin(self.vouch(superior, subject, self.need())).await?;
        Box::pin(self.complete(verified)).await
    }

    /// The first half of a link: the superior's statement. Only then may the subject be contacted.
    pub async fn vouch(
        &self,
        superior: &Vouched,
        subject: &str,
        need: Need,
    ) -> Result<VerifiedStatement, Fault> {
        let chain = Arc::clone(&superior.chain);
        let issuer = chain.subject();
        let locate = |kind, problem: &Failure| Break::in_statement(kind, issuer, subject, problem);
        let Some(answer) = self
            .recent_statement(superior, subject, need)
            .await
            .transpose()
        else {
            let refusal = Failure::invalid("it answered 400");
            return Err(locate(BreakKind::NotFound, &refusal).into());
        };
        let statement = self.accept(answer, locate)?;

        // A statement from a public address cannot send us to a private one.
        let reach = statement.reach.min(superior.entity.reach());
        let criteria = self.criteria();
        let size = statement.representation.body().len();
        let (chain, id) = (Arc::clone(&chain), subject.to_owned());
        let link = work::by_size(size, move || chain.vouch(&id, statement, criteria)).await?;
        if let Some((above, its_chain)) = superior.superior.as_ref().zip(superior.chain.superior())
        {
            self.follow_keys(&link, above, its_chain, &superior.entity)
                .await;
        }
        let link = link?;

        let location = self.location(subject, &link).await?;
        let entity = location.and_then(|own| {
            self.anchor
                .discovered(subject, reach, own.map(Arc::new), &self.hosts)
        });
        let entity = entity.map_err(|failure| locate(BreakKind::InvalidTrustChain, &failure))?;
        Ok(VerifiedStatement {
            entity,
            superior: superior.clone(),
            link,
            need,
        })
    }

    /// The second half of a link: the subject's configuration.
    pub async fn complete(&self, verified: VerifiedStatement) -> Result<Vouched, Fault> {
        let VerifiedStatement {
            entity,
            superior,
            link,
            need,
        } = verified;
        let configuration = self.configuration(&entity, need).await?;
        let criteria = self.criteria();
        let size = configuration.representation.body().len();
        let chain = work::by_size(size, move || link.complete(configuration, criteria)).await?;
        self.follow_keys(&chain, &superior.entity, &superior.chain, &entity)
            .await;
        Ok(Vouched {
            entity,
            chain: Arc::new(chain?),
            superior: Some(superior.entity),
        })
    }

    /// Whether the last superior on `path` has a statement about its subject, valid or not.
    pub async fn has_last_statement(&self, path: &[Arc<str>], need: Need) -> Result<bool, Failure> {
        let Some((subject, above)) = path.split_last() else {
            return Ok(false);
        };
        let superior = match self.descend(above).await {
            Ok(superior) if superior.chain.admit(subject).is_ok() => superior,
            Ok(_) | Err(Fault::Broken(_)) => return Ok(false),
            Err(Fault::Outage(failure)) => return Err(failure),
        };
        match self.recent_statement(&superior, subject, need).await {
            Ok(answer) => Ok(answer.is_some_and(|own| own.value().is_some())),
            Err(failure) if failure.is_outage() || failure.is_unrelated() => Err(failure),
            Err(_) => Ok(false),
        }
    }

    /// The resolver may be a member itself, and does not fetch its own configuration.
    async fn location(
        &self,
        subject: &str,
        link: &SignedLink,
    ) -> Result<Result<Option<Location>, Failure>, Fault> {
        if subject == self.identity.id {
            let (own, _) = self
                .identity
                .configuration(self.criteria().now)
                .await
                .map_err(Fault::Outage)?;
            return Ok(Ok(Some(Location::Given(own.body().clone()))));
        }
        Ok(link.location().map(Location::parse).transpose())
    }

    /// If `checked` has failed for a key of `subordinate`, the next reader finds the link to it refreshed.
    async fn follow_keys<T>(
        &self,
        checked: &Result<T, Break>,
        superior: &Entity,
        its_chain: &Chain,
        subordinate: &Entity,
    ) {
        if checked
            .as_ref()
            .is_err_and(|broken| broken.kind == BreakKind::UnvouchedKey)
        {
            let configuration = in_force(superior, its_chain);
            Box::pin(superior.refresh_link(&configuration, subordinate)).await;
            self.note_failure(BAD_DOCUMENT_LIFETIME);
            self.tally.lock().has_new_keys = true;
        }
    }

    /// An absence is no older than [`REFUSAL_LIFETIME`]. None for a 400: as a departure, that is how
    /// gematik's anchor says that it does not know a subject.
    async fn recent_statement(
        &self,
        superior: &Vouched,
        subject: &str,
        need: Need,
    ) -> Result<Option<Answer<Document<()>>>, Failure> {
        let now = self.criteria().now;
        let mut result = self.statement(superior, subject, need).await;
        if let Ok(absence) = &result
            && absence.value().is_none()
            && now.since(absence.validated()) >= REFUSAL_LIFETIME
            && let Ok(renewed) =
                Box::pin(self.statement(superior, subject, Need::Revalidated)).await
        {
            result = Ok(renewed);
        }
        let failure = result
            .as_ref()
            .map_or_else(Some, |copy| copy.failure.as_ref());
        // Without an error code, it is more likely a load balancer's.
        if failure.is_some_and(|own| {
            own.has_status(StatusCode::BAD_REQUEST) && own.error_code().is_some()
        }) {
            let configuration = in_force(&superior.entity, &superior.chain);
            Box::pin(superior.entity.withdraw_statement(&configuration, subject)).await;
            self.note_failure(REFUSAL_LIFETIME);
            return Ok(None);
        }
        result.map(Some)
    }

    /// It is verified under the very keys that the superior's chain has shown to be its own. If that
    /// fails, the superior may have newer ones, which the next reader will find.
    async fn statement(
        &self,
        superior: &Vouched,
        subject: &str,
        need: Need,
    ) -> Result<Answer<Document<()>>, Failure> {
        let entity = &superior.entity;
        let configuration = in_force(entity, &superior.chain);
        let result = entity
            .statement_under(&configuration, About::subject(subject), need)
            .await;
        if has_bad_signature(&result) {
            Box::pin(self.follow_own_keys(superior)).await;
        }
        result
    }

    /// For a `signer` whose signature has failed under the keys in its chain.
    pub async fn follow_own_keys(&self, signer: &Vouched) {
        signer.entity.refresh_keys().await;
        let known = signer.chain.configuration.parsed.keys.digest;
        let renewed = signer.entity.in_force().await;
        self.tally.lock().has_new_keys |= renewed.is_ok_and(|own| own.keys.digest != known);
    }

    async fn configuration(
        &self,
        entity: &Entity,
        need: Need,
    ) -> Result<Arc<Document<Configuration>>, Fault> {
        let answer = entity.configuration(need).await;
        self.accept(answer, |kind, problem| {
            Break::in_configuration(kind, &entity.id, problem)
        })
    }

    /// Takes the document out of an answer. `locate` says where in the chain a problem lies.
    fn accept<P: Weigh>(
        &self,
        answer: Result<Answer<Document<P>>, Failure>,
        locate: impl Fn(BreakKind, &Failure) -> Break,
    ) -> Result<Arc<Document<P>>, Fault> {
        let answer = match answer {
            Ok(answer) => answer,
            Err(failure) if failure.is_bad_document() && !failure.is_unrelated() => {
                self.note_failure(BAD_DOCUMENT_LIFETIME);
                return Err(locate(BreakKind::InvalidTrustChain, &failure).into());
            }
            Err(failure) => {
                self.note_outage();
                let reason = locate(BreakKind::InvalidTrustChain, &failure).reason;
                return Err(Fault::Outage(Failure::new(failure.cause, reason)));
            }
        };
        self.note(&answer);
        match answer.required() {
            Ok(document) => {
                self.tally.lock().bytes += document.weight();
                Ok(Arc::clone(document))
            }
            Err(failure) => Err(locate(BreakKind::NotFound, &failure).into()),
        }
    }

    pub fn note<V>(&self, answer: &Answer<V>) {
        let mut tally = self.tally.lock();
        tally.validity = tally.validity.and(answer.validity());
        tally.has_failures |= answer.failure.is_some();
        tally.unstorable +=
            usize::from(answer.value().is_some() && answer.validity().storable != Storable::Yes);
        tally.renew_at = tally.renew_at.min(answer.renewal_due());
    }

    /// What is made without a document that may exist is not to be kept.
    pub fn note_outage(&self) {
        self.note_failure(Duration::ZERO);
    }

    fn note_failure(&self, lifetime: Duration) {
        let verdict = Validity::local(self.anchor.cache.now(), lifetime);
        let mut tally = self.tally.lock();
        tally.validity = tally.validity.and(verdict);
        tally.has_failures = true;
    }

    pub fn need(&self) -> Need {
        match self.read_for {
            ReadFor::Request => Need::Current,
            ReadFor::Walk(need) => need,
        }
    }
}

/// The configuration in `chain`, with the endpoints that the operator has given for `entity`.
fn in_force(entity: &Entity, chain: &Chain) -> Configuration {
    let mut configuration = chain.configuration.parsed.clone();
    if let Some(given) = entity.configured().and_then(Configured::given_endpoints) {
        configuration.endpoints = Arc::clone(given);
    }
    configuration
}
