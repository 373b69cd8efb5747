//! What is asked of an upstream, and what its answer has to satisfy.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderValue;

use super::{Matches, Member, Outline, Reason, Scope, Selection, outline::SignedBy};
use crate::{
    cache::{Bounds, Cache, Checked, Document, Fetch, Origin, Payload, Subject},
    clock::Timestamp,
    config::{ConfigError, Limits, MdqUpstream},
    digest::{Digest, Fingerprint},
    mdq::{
        request::{SAML, Wanted},
        xml::{METADATA, Verifier, is_read_alike},
    },
    reply::Representation,
    text::printable,
    upstream::{Bulk, Failure, gunzip},
};

const ACCEPT: HeaderValue =
    HeaderValue::from_static("application/samlmetadata+xml, application/xml;q=0.9, text/xml;q=0.8");

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// So many of a document's faulty entities get a line in the log.
const MOST_LOGGED: usize = 10;

/// A document of SAML metadata that has passed its upstream's [`Rules`].
pub type Metadata = Document<Outline>;

/// What a document from one upstream has to satisfy, and which of its entities count.
pub struct Rules {
    pub verifier: Option<Verifier>,
    pub scope: Scope,
    pub selection: Selection,
    /// Covers all of these rules.
    pub fingerprint: Fingerprint,
    /// Covers all but the certificates, and how the mount publishes.
    apart_from_keys: Digest,
    mount_signs: bool,
    limits: Limits,
}

/// What a document must hold, going by how it was asked for.
#[derive(Clone, Copy, PartialEq)]
enum Expected {
    /// The entity with this hash, or a collection of that name.
    Named(Subject),
    Hashed(Subject),
    /// A responder's `entities`, or a collection.
    Several,
    RemoteFeed,
    LocalFile,
}

impl Rules {
    pub fn new(
        config: &MdqUpstream,
        mount_signs: bool,
        publisher: Digest,
        limits: &Limits,
    ) -> Result<Self, ConfigError> {
        let certificates = &config.certificate.0;
        let verifier = match &certificates[..] {
            [] => None,
            _ => Some(Verifier::new(certificates, config.allow_sha1)?),
        };
        let selection = Selection::new(&config.select.0, &config.exclude.0);
        // A document keeps its published entities, so mounts that publish differently cannot share one.
        let apart_from_keys = Fingerprint::new("rules")
            .with(publisher)
            .with_number(config.allow_sha1.into())
            .with_all(&config.scope.0)
            .with_all(selection.texts())
            .finish();
        let fingerprint = Fingerprint::new("checks")
            .with(apart_from_keys)
            .with_all(certificates.iter().flat_map(|file| &file.all));
        Ok(Self {
            verifier,
            scope: Scope::new(&config.scope.0),
            selection,
            fingerprint,
            apart_from_keys,
            mount_signs,
            limits: *limits,
        })
    }

    /// The way to get what is `wanted` from the responder at `origin`, under these rules.
    pub fn ask(
        self: &Arc<Self>,
        cache: &Cache,
        origin: Origin,
        wanted: &Wanted<'_>,
    ) -> Fetch<Outline> {
        let expected = match wanted {
            Wanted::Name(_, hash) => Expected::Named(*hash),
            Wanted::Hash(hash) => Expected::Hashed(*hash),
            Wanted::All | Wanted::Path(_) => Expected::Several,
        };
        let request = wanted.request(wanted.path(), ACCEPT);
        let check = self.checker(&origin, expected);
        Fetch::new(&cache.network, origin, request, check)
    }

    /// The way to get the aggregate at `origin`, under these rules.
    pub fn subscribe(self: &Arc<Self>, cache: &Cache, origin: Origin) -> Fetch<Outline> {
        let expected = match origin {
            Origin::Upstream(_) => Expected::RemoteFeed,
            Origin::File(..) => Expected::LocalFile,
        };
        let request = Wanted::All.request(String::new(), ACCEPT);
        let check = self.checker(&origin, expected);
        let rules = Arc::clone(self);
        Fetch::new(&cache.network, origin, request, check)
            .required()
            .still_accepting(move |outline| rules.still_accept(outline))
    }

    /// Why an entity does not count, as far as its entityID alone can tell.
    pub fn rules_out(&self, entity_id: &[u8]) -> Option<Reason> {
        if !self.scope.covers(entity_id) {
            return Some(Reason::OutOfScope);
        }
        self.selection.rules_out(entity_id)
    }

    /// Whether there is any entityID that it [rules out](Self::rules_out).
    pub fn depends_on_name(&self) -> bool {
        !self.scope.is_unlimited() || self.selection.depends_on_name()
    }

    /// The rules of `select` and `exclude` that no entity in any of these `documents` matches.
    pub fn unused(&self, documents: &[Arc<Metadata>]) -> Vec<String> {
        let matches = documents.iter().map(|each| &each.parsed.matched_rules);
        self.selection.unused(matches)
    }

    /// Whether only the certificates have changed, and the one that verified `outline` is still among them.
    fn still_accept(&self, outline: &Outline) -> bool {
        let keys = self.verifier.as_ref().zip(outline.verified_by.as_ref());
        outline.admitted_under == self.apart_from_keys
            && keys.is_some_and(|(verifier, signer)| verifier.pins(signer))
    }

    fn checker(
        self: &Arc<Self>,
        origin: &Origin,
        expected: Expected,
    ) -> impl Fn(&Payload, Timestamp) -> Result<Option<Checked<Outline>>, Failure> + use<> {
        let rules = Arc::clone(self);
        let origin = origin.clone();
        move |payload, _| {
            let Some(outline) = rules.check(&payload.body, expected)? else {
                return Ok(None);
            };
            log_faults(&outline, &origin);
            Ok(Some(Checked {
                bounds: bounds_of(&outline),
                parsed: outline,
                content_type: HeaderValue::from_static(SAML),
            }))
        }
    }

    /// Returns None for a document that stands for a 404.
    fn check(&self, body: &Bytes, expected: Expected) -> Result<Option<Outline>, Failure> {
        let (mut outline, signed_by) = self.read(body, expected)?;
        // pyFF says "not found" with an empty aggregate. A feed that is empty has been built wrongly.
        if outline.size() == 0 && expected != Expected::LocalFile {
            return Ok(None);
        }
        outline.verified_by = signed_by.transpose()?;
        expected.check(&outline)?;
        let mut matches = Matches::new();
        outline.leave_out(|member| self.objection(member, &mut matches));
        outline.matched_rules = matches;
        outline.admitted_under = self.apart_from_keys;
        // A scope must not turn a list into an answer that names the wrong entity.
        let mut reasons = outline.left_out().iter().map(|entity| &entity.reason);
        if reasons.any(|reason| *reason == Reason::OutOfScope) {
            expected.check(&outline)?;
        }
        // As a failure, it leaves the last good copy in place.
        if let (Expected::Named(_) | Expected::Hashed(_), 1) = (expected, outline.size())
            && let Some(Reason::Malformed(flaw)) = outline.left_out().first().map(|own| &own.reason)
        {
            return Err(Failure::invalid(format!("the entity is malformed: {flaw}")));
        }
        Ok(Some(outline))
    }

    fn read(&self, body: &Bytes, expected: Expected) -> Result<(Outline, SignedBy), Failure> {
        let read = |body: &Bytes| {
            let (mut outline, signed_by) =
                Outline::read(body, self.limits.nesting, self.verifier.as_ref())?;
            if self.verifier.is_some() && !is_read_alike(body) {
                outline.send_as_decoded();
            }
            Ok((outline, signed_by))
        };
        match expected {
            Expected::RemoteFeed | Expected::LocalFile if body.starts_with(GZIP_MAGIC) => {
                let plain = gunzip(body, Bulk::Aggregate.size_limit(&self.limits))?;
                let unpacked = Representation::new(plain, HeaderValue::from_static(SAML));
                let (mut outline, signed_by) = read(unpacked.body())?;
                outline.unpacked.get_or_insert(Arc::new(unpacked));
                Ok((outline, signed_by))
            }
            Expected::LocalFile if body.trim_ascii().is_empty() => {
                let empty = format!("<EntitiesDescriptor xmlns=\"{METADATA}\"/>");
                read(&empty.into())
            }
            _ => read(body),
        }
    }

    /// An entity that the operator does not want is not reported as faulty.
    fn objection(&self, member: Member<'_>, matches: &mut Matches) -> Option<Reason> {
        let entity = member.entity;
        if !self.scope.covers(entity.id.as_bytes()) {
            return Some(Reason::OutOfScope);
        }
        let obstacle = entity.unsignable.filter(|_| self.mount_signs);
        self.selection
            .objection(member, matches)
            .or(entity.malformed.clone().map(Reason::Malformed))
            .or(obstacle.map(Reason::Unsignable))
    }
}

impl Expected {
    fn check(self, outline: &Outline) -> Result<(), Failure> {
        let (Self::Named(hash) | Self::Hashed(hash)) = self else {
            return Ok(());
        };
        let problem = match outline.entities() {
            [_, _, ..] if self == Self::Hashed(hash) => {
                "it answered a hash with several entities".into()
            }
            [entity] if entity.hash != hash => match &entity.malformed {
                Some(flaw) => format!("the entity is malformed: {flaw}"),
                None => format!("it answered with another entity, {}", entity.id),
            },
            _ => return Ok(()),
        };
        Err(Failure::invalid(problem))
    }
}

/// A document expires with its last entity. Otherwise it would pass for an upstream that has none.
fn bounds_of(outline: &Outline) -> Bounds {
    match outline.entities() {
        [] => outline.bounds,
        [entity] => entity.bounds,
        entities => {
            let expiries = entities.iter().map(|entity| entity.bounds.expiry);
            Bounds {
                expiry: expiries.max().unwrap_or(outline.bounds.expiry),
                ..outline.bounds
            }
        }
    }
}

fn log_faults(outline: &Outline, origin: &Origin) {
    for entity in outline.faulty().take(MOST_LOGGED) {
        tracing::warn!(
            upstream = origin.name(),
            entity = printable(&entity.id),
            reason = entity.reason.to_string(),
            "an entity is left out"
        );
    }
}
