//! From one entity to a reply: its upstream's document byte for byte where possible, else composed
//! and signed once per change.

use std::{sync::Arc, time::Duration};

use super::{
    Mdq,
    accept::{SAML, require_charset},
    check::Metadata,
    word::Found,
    xml::Composer,
};
use crate::{
    cache::{Part, Value},
    clock::Timestamp,
    digest::Fingerprint,
    reply::{Call, Problem, Reply, Representation, Validity},
    upstream::{Bulk, Cause, Failure},
    work::{self, Aborted},
};

const DAY: u64 = 86_400;

/// A signed document's `validUntil` moves daily, so an older one is of no more use.
pub const KEEP_COMPOSED: Duration = Duration::from_hours(25);

impl Mdq {
    pub(super) async fn publish(
        &self,
        call: &Call<'_>,

        found: &Found,
        validity: Validity,
    ) -> Result<Reply, Problem> {
        let document = found.answer.required()?;
        if found.is_whole && self.signer.is_none() {
            return self.pass_on(call, document, validity).await;
        }
        let not_after = self.not_after(found.validated, call.now())?;
        let validity = found.bound(validity)?.until(not_after);
        let part = Part {
            index: found.position,
            count: document.parsed.entities().len(),
            version: not_after.micros(),
        };
        let build = || {
            let composer = self.entity_composer(found);
            compose(composer, Arc::clone(document), found.position)
        };
        let composed = self.cache.render(document, part, build).await?;
        require_charset(call, "utf-8")?;
        Ok(call.found(&composed, validity, None).await)
    }

    pub(super) async fn pass_on(
        &self,
        call: &Call<'_>,
        document: &Arc<Metadata>,
        validity: Validity,
    ) -> Result<Reply, Problem> {
        require_charset(call, document.parsed.charset)?;
        let last_modified = match self.providers.len() {
            1 => document.last_modified.as_ref(),
            _ => None,
        };
        Ok(match &document.parsed.unpacked {
            Some(unpacked) => call.found(unpacked, validity, last_modified).await,
            None => call.found(document, validity, last_modified).await,
        })
    }

    /// What we sign must not outlive its last validation by long: a copy of it may be replayed.
    fn not_after(&self, validated: Timestamp, now: Timestamp) -> Result<Timestamp, Failure> {
        if self.signer.is_none() {
            return Ok(Timestamp::NEVER);
        }
        let start_of_day = Timestamp::from_seconds(validated.seconds() / DAY * DAY);
        let not_after = start_of_day + self.signed_validity;
        if not_after <= now {
            let problem = "the last good copy is older than signed_validity";
            return Err(Failure::new(Cause::Expired, problem));
        }
        Ok(not_after)
    }

    fn entity_composer(&self, found: &Found) -> Result<Composer, Failure> {
        let entity = found.member()?.entity;
        let inputs = Fingerprint::new("lookup")
            .with(found.answer.required()?.digest())
            .with(entity.hash.0)
            .with_number(entity.bounds.expiry.micros());
        self.composer(inputs, found.validated)
    }

    pub(super) fn composer(
        &self,
        mut inputs: Fingerprint,
        validated: Timestamp,
    ) -> Result<Composer, Failure> {
        let not_after = self.not_after(validated, self.cache.now())?;
        if let Some(signer) = &self.signer {
            inputs = inputs
                .with(signer.fingerprint)
                .with_number(not_after.micros());
        }
        Ok(Composer {
            signer: self.signer.clone(),
            not_after,
            inputs: inputs.finish(),
            size_limit: Bulk::Aggregate.size_limit(&self.cache.network.limits),
        })
    }
}

/// Writes out the entity at this `position` in the `document`.
async fn compose(
    composer: Result<Composer, Failure>,
    document: Arc<Metadata>,
    position: usize,
) -> Result<Representation, Failure> {
    let composer = composer?;
    let is_cheap = composer.signer.is_none();
    let job = move || {
        let member = document.parsed.member(position).ok_or(Aborted)?;
        let body = composer.entity(member)?;
        Ok(Representation::made_from(body, &member.text(), SAML))
    };
    if is_cheap {
        job()
    } else {
        work::offload(job).await?
    }
}
