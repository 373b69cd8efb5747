//! An MDQ mount's part in `/explain`.

use percent_encoding::utf8_percent_encode;

use super::{
    faults::{FaultKind, faults},
    readable::Readable,
    survey::unused_rules_of,
};
use crate::{
    base_url::{RESERVED, Segment},
    cache::Wait,
    mdq::{
        Mdq,
        admit::Reason,
        request::Wanted,
        source::{Found, Kind, Presence, Provider},
    },
    report::{CertificateSummary, Date, Inspection, Part},
    upstream::Failure,
};

impl Mdq {
    /// The path below the mount at which a client asks for `identifier`.
    pub fn lookup_target(identifier: &str) -> String {
        format!("entities/{}", utf8_percent_encode(identifier, RESERVED))
    }

    /// What the upstream at `rank` says about `identifier`.
    pub async fn inspect(&self, identifier: &str, rank: usize) -> Result<Inspection, Failure> {
        let wanted =
            Wanted::identified(Segment::new(identifier.as_bytes()).map_err(Failure::invalid)?);
        let Some(provider) = self.providers.get(rank) else {
            return Ok(Inspection::bare(Part::OutOfScope, None));
        };
        let mut inspection = match self.collection_named(&wanted) {
            Some(_) => inspect_inventory(provider).await?,
            None => inspect_presence(provider, &wanted).await?,
        };
        let documents = provider.held();
        for fault in faults(&documents, self.cache.now()) {
            if fault.entity == identifier && fault.kind == FaultKind::Repeated {
                add_reason(&mut inspection, format!("warning: {}", fault.text()));
            }
        }
        if let Some(concern) = unused_rules_of(provider) {
            add_reason(&mut inspection, format!("warning: {}", concern.cause));
        }
        Ok(inspection)
    }
}

/// No upstream is asked for a configured collection by its name: it is made from their entities.
async fn inspect_inventory(provider: &Provider) -> Result<Inspection, Failure> {
    let reason = if provider.omit_from_entities {
        "this names a collection of the mount, which omits this upstream"
    } else {
        provider.inventory().await?;
        "this names a collection of the mount, which selects from this upstream's entities"
    };
    Ok(Inspection::bare(Part::OutOfScope, Some(reason.into())))
}

async fn inspect_presence(provider: &Provider, wanted: &Wanted<'_>) -> Result<Inspection, Failure> {
    match provider.rules_out(wanted) {
        Some(Reason::OutOfScope) => return Ok(Inspection::bare(Part::OutOfScope, None)),
        Some(reason) => return Ok(left_out(&reason)),
        None => {}
    }
    match provider.look_up(wanted, Wait::Fully).await? {
        Presence::Has(found, _) => {
            let mut inspection = inspect_entity(&found)?;
            if let Some(failure) = load_failure(provider, wanted) {
                inspection
                    .reason
                    .get_or_insert(format!("the last good copy stands in: {failure}"));
            }
            if let edits @ [_, ..] = &found.member()?.entity.edits[..] {
                add_reason(&mut inspection, format!("edited: {}", edits.join(", ")));
            }
            if let Some(mistake) = &found.member()?.entity.invalid {
                add_reason(
                    &mut inspection,
                    format!("warning: it breaks the schema: {mistake}"),
                );
            }
            Ok(inspection)
        }
        Presence::Lacks(validity) => {
            let error = provider.holding().and_then(|holding| holding.last_error);
            let reason = error
                .filter(|_| !matches!(provider.kind, Kind::Responder(_)))
                .map(|error| format!("it may be in a document that cannot be loaded: {error}"));
            let mut inspection = Inspection::bare(Part::NotFound, reason);
            inspection.evidence.fresh_until = Date::unless_never(validity.fresh_until);
            Ok(inspection)
        }
        Presence::LeftOut(_, reason) => Ok(left_out(&reason)),
        Presence::Collection => {
            let reason = "the identifier names a collection";
            Ok(Inspection::bare(Part::Answered, Some(reason.into())))
        }
    }
}

/// Why the aggregate or file that has the entity cannot be loaded again. Its copy may still be fresh.
fn load_failure(provider: &Provider, wanted: &Wanted<'_>) -> Option<Failure> {
    match &provider.kind {
        Kind::Responder(_) => None,
        Kind::Aggregate(feed) => feed.resident.last_failure(),
        Kind::Folder(folder) => folder.failure_of(&wanted.subject()),
    }
}

fn add_reason(inspection: &mut Inspection, text: String) {
    let reasons: Vec<_> = inspection.reason.take().into_iter().chain([text]).collect();
    inspection.reason = Some(reasons.join("; "));
}

fn left_out(reason: &Reason) -> Inspection {
    Inspection::bare(Part::LeftOut, Some(reason.to_string()))
}

fn inspect_entity(found: &Found) -> Result<Inspection, Failure> {
    let member = found.member()?;
    let mut inspection = (found.answer).inspection(|_| Readable::of(member).describe());
    inspection.evidence.expires_at(member.entity.bounds.expiry);
    inspection.evidence.verified_by = member.outline.verified_by.as_ref().map(|pinned| {
        let path = pinned.path.display();
        match CertificateSummary::of(&pinned.der) {
            Some(own) => format!("{path} ({}, SHA-256 {})", own.subject, own.sha256),
            None => path.to_string(),
        }
    });
    Ok(inspection)
}
