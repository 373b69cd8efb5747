//! What is asked of an upstream, and what its answer has to satisfy.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::HeaderValue;

use super::{
    Entity, Guards, Matches, Member, Outline, Reason, Scope, Selection, edit::Edits,
    outline::SignedBy, step_back,
};
use crate::{
    cache::{Bounds, Cache, Checked, Document, Fetch, Origin, Payload, Subject},
    clock::Timestamp,
    config::{ConfigError, Limits, MdqUpstream, SchemaCheck},
    digest::{Digest, Fingerprint},
    mdq::{
        report::faults,
        request::{SAML, Wanted},
        xml::{METADATA, Verifier, is_read_alike},
    },
    reply::Representation,
    report::{Notices, Trouble},
    text::printable,
    upstream::{Bulk, Failure, Request, gunzip},
};

const ACCEPT: HeaderValue =
    HeaderValue::from_static("application/samlmetadata+xml, application/xml;q=0.9, text/xml;q=0.8");

const GZIP_MAGIC: &[u8] = &[0x1f, 0x8b];

/// So many of a document's faulty entities get a line in the log.
const MOST_LOGGED: usize = 10;

/// How long the status names an invalid entity that a responder has given.
const INVALID_FOR: Duration = Duration::from_hours(24);

/// A document of SAML metadata that has passed its upstream's [`Rules`].
pub type Metadata = Document<Outline>;

/// What a document from one upstream has to satisfy, and which of its entities count.
pub struct Rules {
    pub verifier: Option<Verifier>,
    pub scope: Scope,
    pub selection: Selection,
    pub guards: Guards,
    edits: Edits,
    schema: SchemaCheck,
    max_validity: Option<Duration>,
    /// Covers all of these rules.
    pub fingerprint: Fingerprint,
    /// Covers all but the certificates, and how the mount publishes.
    apart_from_keys: Digest,
    mount_signs: bool,
    limits: Limits,
}

/// What the way in which a mount publishes means for admission.
#[derive(Clone, Copy)]
pub struct MountRules {
    pub signs: bool,
    /// Whether any of its documents gets a `PublicationInfo`.
    pub names_publisher: bool,
    /// Covers all its settings that show in what it writes.
    pub digest: Digest,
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
        mount: MountRules,
        limits: &Limits,
    ) -> Result<Self, ConfigError> {
        let certificates = &config.certificate.0;
        let verifier = match &certificates[..] {
            [] => None,
            _ => Some(Verifier::new(certificates, config.allow_sha1)?),
        };
        let selection = Selection::new(&config.select.0, &config.exclude.0);
        let guards = Guards::of(config);
        let edits = Edits::new(config, mount.names_publisher);
        let schema = config.schema.unwrap_or(if mount.signs {
            SchemaCheck::Warn
        } else {
            SchemaCheck::Ignore
        });
        let max_validity = config.max_validity.clone().map(Duration::from);
        // A document keeps its published entities, so mounts that publish differently cannot share one.
        let apart_from_keys = Fingerprint::new("rules")
            .with(mount.digest)
            .with_number(config.allow_sha1.into())
            .with_all(&config.scope.0)
            .with_all(selection.texts())
            .with(format!("{guards:?} {edits:?} {schema:?} {max_validity:?}"))
            .finish();
        let fingerprint = Fingerprint::new("checks")
            .with(apart_from_keys)
            .with_all(certificates.iter().flat_map(|file| &file.all));
        Ok(Self {
            verifier,
            scope: Scope::new(&config.scope.0),
            selection,
            guards,
            edits,
            schema,
            max_validity,
            fingerprint,
            apart_from_keys,
            mount_signs: mount.signs,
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
        let fetch = self.fetch(cache, origin, request, expected);
        guarded(fetch, self.guards)
    }

    /// The way to get the aggregate at `origin`, under these rules.
    pub fn subscribe(self: &Arc<Self>, cache: &Cache, origin: Origin) -> Fetch<Outline> {
        let expected = match origin {
            Origin::Upstream(_) => Expected::RemoteFeed,
            Origin::File(..) => Expected::LocalFile,
        };
        let request = Wanted::All.request(String::new(), ACCEPT);
        let rules = Arc::clone(self);
        self.fetch(cache, origin, request, expected)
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
    pub fn unused(&self, documents: &[faults::Named]) -> Vec<String> {
        let matches = documents.iter().map(|(_, each)| &each.parsed.matched_rules);
        self.selection.unused(matches)
    }

    /// Whether only the certificates have changed, and the one that verified `outline` is still among them.
    fn still_accept(&self, outline: &Outline) -> bool {
        let keys = self.verifier.as_ref().zip(outline.verified_by.as_ref());
        outline.admitted_under == self.apart_from_keys
            && keys.is_some_and(|(verifier, signer)| verifier.pins(signer))
    }

    fn fetch(
        self: &Arc<Self>,
        cache: &Cache,
        origin: Origin,
        request: Request,
        expected: Expected,
    ) -> Fetch<Outline> {
        let rules = Arc::clone(self);
        let notices = Arc::clone(&cache.notices);
        let source = origin.clone();
        let check = move |payload: &Payload, now| {
            let Some(outline) = rules.check(&payload.body, expected)? else {
                return Ok(None);
            };
            rules.check_validity(&outline, now)?;
            log_faults(&outline, &source);
            if rules.schema == SchemaCheck::Warn
                && matches!(expected, Expected::Named(_) | Expected::Hashed(_))
            {
                note_invalid(&outline, &source.name(), &notices);
            }
            Ok(Some(Checked {
                bounds: bounds_of(&outline),
                parsed: outline,
                content_type: HeaderValue::from_static(SAML),
            }))
        };
        Fetch::new(&cache.network, origin, request, check).dated_by(step_back)
    }

    fn check_validity(&self, outline: &Outline, now: Timestamp) -> Result<(), Failure> {
        let Some(longest) = self.max_validity.filter(|_| outline.size() > 0) else {
            return Ok(());
        };
        let problem = match outline.valid_until {
            Timestamp::NEVER => "it has no validUntil, which max_validity demands".into(),
            end if end > now + longest => format!(
                "its validUntil, {end}, is further off than max_validity ({})",
                humantime::format_duration(longest)
            ),
            _ => return Ok(()),
        };
        Err(Failure::invalid(problem))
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
        let mut unwanted: Vec<_> = outline
            .members()
            .map(|member| self.objection(member, &mut matches))
            .collect();
        if let Some(edited) = self.edits.apply(&outline).map_err(Failure::invalid)? {
            for (reason, changes) in unwanted.iter_mut().zip(&edited.changes) {
                if changes.has_lost_all_roles {
                    reason.get_or_insert(Reason::Roleless);
                }
            }
            outline = outline.with_edits(edited, self.limits.nesting, self.schema)?;
        }
        // An entity that the operator does not want is not reported as faulty.
        let mut unwanted = unwanted.into_iter();
        outline.leave_out(|member| {
            unwanted
                .next()
                .flatten()
                .or_else(|| self.fault(member.entity))
        });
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
            let (mut outline, signed_by) = Outline::read(
                body,
                self.limits.nesting,
                self.verifier.as_ref(),
                self.schema,
            )?;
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

    /// Goes by the entity as it was published.
    fn objection(&self, member: Member<'_>, matches: &mut Matches) -> Option<Reason> {
        let entity = member.entity;
        if !self.scope.covers(entity.id.as_bytes()) {
            return Some(Reason::OutOfScope);
        }
        self.selection.objection(member, matches)
    }

    /// Goes by the entity as it is edited.
    fn fault(&self, entity: &Entity) -> Option<Reason> {
        let obstacle = entity.unsignable.filter(|_| self.mount_signs);
        let mistake = entity
            .invalid
            .clone()
            .filter(|_| self.schema == SchemaCheck::Enforce);
        let flaw = entity.malformed.clone();
        flaw.map(Reason::Malformed)
            .or(obstacle.map(Reason::Unsignable))
            .or(mistake.map(Reason::Invalid))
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

/// Has these `guards` judge each new version of a document.
pub fn guarded(fetch: Fetch<Outline>, guards: Guards) -> Fetch<Outline> {
    if !guards.are_set() {
        return fetch;
    }
    fetch.guarded_by(move |old, new, now| guards.judge(old, new, now))
}

/// A responder's answers are not held where the status could look at them all.
fn note_invalid(outline: &Outline, upstream: &str, notices: &Notices) {
    for entity in outline.entities() {
        match &entity.invalid {
            Some(mistake) => notices.raise(
                faults::of_invalid_answer(upstream, &entity.id, mistake),
                &entity.id,
                INVALID_FOR,
            ),
            None => notices.withdraw(Trouble::EntitiesInvalid, upstream, &entity.id),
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
