//! From one entity to a reply: its upstream's document byte for byte where possible, else composed
//! and signed once per change.

use std::{sync::Arc, time::Duration};

use super::{
    Mdq,
    accept::{SAML, require_charset},
    check::Metadata,
    provider::Provider,
    word::Found,
    xml::Composer,
};
use crate::{
    cache::Value,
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
        provider: &Provider,
        found: &Found,
        validity: Validity,
    ) -> Result<Reply, Problem> {
        let document = found.answer.required()?;
        if found.is_whole && self.signer.is_none() {
            return self.pass_on(call, document, validity).await;
        }
        let entity = found.member()?.entity;
        let inputs = Fingerprint::new("lookup")
            .with(document.digest())
            .with(entity.hash.0)
            .with_number(entity.bounds.expiry.micros());
        let composer = self.composer(inputs, found.validated)?;
        let validity = found.bound(validity)?.until(composer.not_after);
        let distinction = Fingerprint::new("composed").with(composer.inputs);
        let key = provider.namespace.derived(distinction).key(entity.hash);
        let keep_until = call.now() + KEEP_COMPOSED;
        let build = || compose(composer, Arc::clone(document), found.position, keep_until);
        let composed = self.cache.derive(&key, build).await?;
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
    pub(super) fn composer(
        &self,
        mut inputs: Fingerprint,
        validated: Timestamp,
    ) -> Result<Composer, Failure> {
        let mut not_after = Timestamp::NEVER;
        if let Some(signer) = &self.signer {
            let start_of_day = Timestamp::from_seconds(validated.seconds() / DAY * DAY);
            not_after = start_of_day + self.signed_validity;
            inputs = inputs
                .with(signer.fingerprint)
                .with_number(not_after.micros());
        }
        if not_after <= self.cache.now() {
            let problem = "the last good copy is older than signed_validity";
            return Err(Failure::new(Cause::Expired, problem));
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
    composer: Composer,
    document: Arc<Metadata>,
    position: usize,
    keep_until: Timestamp,
) -> Result<(Representation, Timestamp), Failure> {
    let is_cheap = composer.signer.is_none();
    let job = move || {
        let member = document.parsed.member(position).ok_or(Aborted)?;
        let body = composer.entity(member)?;
        Ok((Representation::made(body, SAML), keep_until))
    };
    if is_cheap {
        job()
    } else {
        work::offload(job).await?
    }
}
