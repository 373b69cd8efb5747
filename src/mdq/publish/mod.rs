//! From chosen members to bytes. The [`Publisher`] alone decides what passes on unchanged, and alone
//! signs. It sees no request.
//!
//! An output is keyed by the digests of its own members, and expires with their own sources. So what a
//! change has not touched keeps its signature and its ETag.

mod aggregate;
pub mod discovery;
mod entity;
mod root;
mod signature;
mod stream;

use std::{sync::Arc, time::Duration};

pub use self::aggregate::Aggregate;
use self::{
    entity::SharedEntity,
    root::{Root, RootLabels},
    signature::{Seal, Signer},
    stream::Stream,
};
use super::{
    admit::{Metadata, MountRules, Reason},
    source::Found,
};
use crate::{
    cache::{Bounds, Cache, Computed},
    clock::{Clock, Timestamp},
    config::{ConfigError, MdqMount, Publish},
    digest::{Digest, Fingerprint},
    signing::SigningKey,
    upstream::{Cause, Failure},
};

const DAY: u64 = 86_400;

/// A signed document's `validUntil` moves daily, so an older one is of no more use.
pub const KEEP_MADE: Duration = Duration::from_hours(25);

/// A signature whose `validUntil` is its source's is kept to that end, but no longer than this.
const KEEP_SEALS: Duration = Duration::from_hours(14 * 24);

/// How one mount writes and signs what it serves.
pub struct Publisher {
    signer: Option<Arc<Signer>>,
    signed_validity: Duration,
    /// For merges, unless a collection overrides it.
    pub publish: Publish,
    /// The same without a name.
    for_entities: Publish,
    names_publisher: bool,
    /// Covers all its settings that show in what it writes.
    pub digest: Digest,
    /// No merge is larger than all the aggregates that the mount could hold.
    size_limit: usize,
    entity_seals: Computed<Seal>,
    aggregate_seals: Computed<Seal>,
    clock: Clock,
}

/// A document that is ready to send.
pub struct Publication<'a> {
    pub output: Output<'a>,
    /// Clients must not keep it beyond this.
    pub not_after: Timestamp,
}

/// The ways in which a document is made.
pub enum Output<'a> {
    /// It is its upstream's, byte for byte.
    PassedOn(&'a Arc<Metadata>),
    Entity(SharedEntity<'a>),
    Aggregate(Box<Stream>),
}

impl<'a> Publication<'a> {
    /// For a `document` that the publisher [lets pass](Publisher::may_pass_whole).
    pub fn passed_on(document: &'a Arc<Metadata>) -> Self {
        Self {
            output: Output::PassedOn(document),
            not_after: Timestamp::NEVER,
        }
    }
}

impl Publisher {
    pub fn new(config: &MdqMount, cache: &Cache) -> Result<Self, ConfigError> {
        let signer = config.signing.as_ref().map(Signer::new).transpose()?;
        let mut settings = Fingerprint::new("publisher").with(format!("{:?}", config.publish));
        if let Some(signer) = &signer {
            let validity = config.signed_validity.as_secs();
            settings = settings.with(signer.digest).with_number(validity);
        }
        let largest = cache.network.limits.aggregate;
        let of_collections = config.collection.iter().map(|each| &each.publish);
        let mut all = of_collections.chain([&config.publish]);
        Ok(Self {
            signer: signer.map(Arc::new),
            publish: config.publish.clone(),
            for_entities: Publish {
                name: None,
                ..config.publish.clone()
            },
            names_publisher: all.any(|each| each.publisher.is_some()),
            signed_validity: config.signed_validity,
            digest: settings.finish(),
            size_limit: largest.saturating_mul(config.upstream.len()),
            entity_seals: Computed::new(cache),
            aggregate_seals: Computed::new(cache),
            clock: cache.network.clock.clone(),
        })
    }

    pub fn signs(&self) -> bool {
        self.signer.is_some()
    }

    pub fn key(&self) -> Option<&SigningKey> {
        Some(&self.signer.as_ref()?.key)
    }

    pub fn rules(&self) -> MountRules {
        MountRules {
            signs: self.signs(),
            names_publisher: self.names_publisher,
            digest: self.digest,
        }
    }

    /// Whether a document of one entity is served byte for byte.
    pub fn may_pass_alone(&self, document: &Metadata) -> bool {
        !self.signs() && !document.parsed.is_edited && self.for_entities == Publish::default()
    }

    /// The result of a lookup: its upstream's document where possible, else the entity by itself.
    pub async fn found<'a>(&self, found: &'a Found) -> Result<Publication<'a>, Failure> {
        let document = found.answer.required()?;
        if found.is_whole && self.may_pass_alone(document) {
            return Ok(Publication::passed_on(document));
        }
        self.entity(document, found.position, found.validated).await
    }

    /// Whether a document of many entities is served byte for byte.
    ///
    /// Taking a faulty or expired entity out of a signed one would cost all others their signature.
    /// Clients that check it know how to skip one, as they would if they asked the upstream. But no
    /// client can parse a document that is not well-formed.
    pub fn may_pass_whole(&self, document: &Metadata) -> bool {
        let outline = &document.parsed;
        let faults = outline.faulty().count();
        let mut reasons = outline.left_out().iter().map(|entity| &entity.reason);
        let is_restricted =
            reasons.any(|reason| reason.is_by_choice() || matches!(reason, Reason::Invalid(_)));
        let is_flawless = faults == 0 && !outline.expiries().has_any_passed(self.clock.now());
        let is_usable = is_flawless || (outline.is_signed && outline.is_well_formed);
        self.may_pass_alone(document) && self.publish.name.is_none() && !is_restricted && is_usable
    }

    /// The day that a document's dates count from: that on which it was last `validated`. None if it gets no dates.
    fn day(&self, validated: Timestamp, publish: &Publish) -> Option<Timestamp> {
        let is_dated = self.signs() || publish.publisher.is_some();
        is_dated.then(|| Timestamp::from_seconds(validated.seconds() / DAY * DAY))
    }

    /// What we sign must not outlive its last validation by long: a copy of it may be replayed.
    fn not_after(&self, day: Option<Timestamp>) -> Result<Timestamp, Failure> {
        let Some(day) = day.filter(|_| self.signs()) else {
            return Ok(Timestamp::NEVER);
        };
        let not_after = day + self.signed_validity;
        if not_after <= self.clock.now() {
            let problem = "the last good copy is older than signed_validity";
            return Err(Failure::new(Cause::Expired, problem));
        }
        Ok(not_after)
    }

    /// What `make` gives for `day`. While the key is away, a signature from an earlier day will do.
    async fn of_latest_day<T, F>(
        &self,
        day: Option<Timestamp>,
        make: impl Fn(Option<Timestamp>) -> F,
    ) -> Result<T, Failure>
    where
        F: Future<Output = Result<T, Failure>>,
    {
        let result = make(day).await;
        if result.is_err() && self.require_key().is_err() {
            for seconds in (DAY..KEEP_SEALS.as_secs()).step_by(DAY as usize) {
                if let Ok(earlier) = make(day.map(|day| day - Duration::from_secs(seconds))).await {
                    return Ok(earlier);
                }
            }
        }
        result
    }

    /// Fails while the key is away, which spares the work before a signature.
    fn require_key(&self) -> Result<(), Failure> {
        self.key().and_then(SigningKey::failure).map_or(Ok(()), Err)
    }

    /// The root element of a document whose content has this `digest`.
    fn root(
        &self,
        digest: Digest,
        bounds: Bounds,
        publish: &Publish,
        day: Option<Timestamp>,
    ) -> Result<Root, Failure> {
        let own = Bounds {
            expiry: self.not_after(day)?,
            max_lifetime: publish
                .cache_duration
                .clone()
                .map_or(Duration::MAX, Into::into),
        };
        Ok(Root::new(
            digest,
            bounds.and(own),
            RootLabels::new(publish, day),
            self.signer.clone(),
        ))
    }

    fn keep_seal_until(&self, root: &Root) -> Timestamp {
        root.bounds.expiry.min(self.clock.now() + KEEP_SEALS)
    }
}
