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
    root::Root,
    signature::{Seal, Signer},
    stream::Stream,
};
use super::{
    admit::{Metadata, Reason},
    source::Found,
};
use crate::{
    cache::{Bounds, Cache, Computed},
    clock::{Clock, Timestamp},
    config::{ConfigError, MdqMount},
    digest::{Digest, Fingerprint},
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
        let mut settings = Fingerprint::new("publisher");
        if let Some(signer) = &signer {
            let validity = config.signed_validity.as_secs();
            settings = settings.with(signer.digest).with_number(validity);
        }
        let largest = cache.network.limits.aggregate;
        Ok(Self {
            signer: signer.map(Arc::new),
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

    /// The result of a lookup: its upstream's document where possible, else the entity by itself.
    pub async fn found<'a>(&self, found: &'a Found) -> Result<Publication<'a>, Failure> {
        let document = found.answer.required()?;
        if found.is_whole && !self.signs() {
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
        !self.signs() && !is_restricted && is_usable
    }

    /// What we sign must not outlive its last validation by long: a copy of it may be replayed.
    fn not_after(&self, validated: Timestamp) -> Result<Timestamp, Failure> {
        if !self.signs() {
            return Ok(Timestamp::NEVER);
        }
        let start_of_day = Timestamp::from_seconds(validated.seconds() / DAY * DAY);
        let not_after = start_of_day + self.signed_validity;
        if not_after <= self.clock.now() {
            let problem = "the last good copy is older than signed_validity";
            return Err(Failure::new(Cause::Expired, problem));
        }
        Ok(not_after)
    }

    /// The root element of a document whose content has this `digest`.
    fn root(&self, digest: Digest, mut bounds: Bounds, not_after: Timestamp) -> Root {
        bounds.expiry = bounds.expiry.min(not_after);
        Root::new(digest, bounds, self.signer.clone())
    }

    fn keep_seal_until(&self, root: &Root) -> Timestamp {
        root.bounds.expiry.min(self.clock.now() + KEEP_SEALS)
    }
}
