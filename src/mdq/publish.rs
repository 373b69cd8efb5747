//! From an upstream's document to a reply: byte for byte where possible, else composed and signed
//! once per change.

use std::{sync::Arc, time::Duration};

use super::{
    Mdq,
    accept::{SAML, require_charset},
    check::Metadata,
    provider::Provider,
    wanted::Wanted,
    word::{Extent, Found},
    xml::Composer,
};
use crate::{
    cache::Value,
    clock::Timestamp,
    digest::Fingerprint,
    reply::{Call, Problem, Reply, Representation, Validity},
    upstream::{Bulk, Cause, Failure},
    work,
};

const DAY: u64 = 86_400;

/// A signed document's `validUntil` moves daily, so an older one is of no more use.
const KEEP_COMPOSED: Duration = Duration::from_hours(25);

impl Mdq {
    pub(super) async fn publish(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
        provider: &Provider,
        found: &Found,
        mut validity: Validity,
    ) -> Result<Reply, Problem> {
        let document = found.answer.required()?;
        if found.extent == Extent::Whole && self.passes_unchanged(document) {
            return self.pass_on(call, document, validity).await;
        }
        let entities = document.parsed.entities();
        let single = match found.extent {
            Extent::Member(position) => Some(position),
            Extent::Whole => (entities.len() == 1).then_some(0),
        };
        let validated = found.answer.validated();
        let expiry = match single.and_then(|position| entities.get(position)) {
            Some(entity) => {
                let cached_since = validity.born.max(validated);
                validity = validity.until(cached_since + entity.bounds.max_lifetime);
                Some(entity.bounds.expiry).filter(|expiry| call.now() < *expiry)
            }
            None => document.parsed.next_expiry(call.now()),
        };
        let Some(expiry) = expiry else {
            return Err(Problem::absent("every entity here has expired", validity));
        };
        let inputs = Fingerprint::new("lookup")
            .with(document.digest())
            .with(wanted.subject().0)
            .with_number(expiry.micros());
        let composer = self.composer(call, inputs, validated)?;
        let validity = validity.until(expiry.min(composer.not_after));
        let distinction = Fingerprint::new("composed").with(composer.inputs);
        let key = provider
            .namespace
            .derived(distinction)
            .key(wanted.subject());
        let build = || compose(composer, Arc::clone(document), single);
        let composed = self.cache.derive(&key, build).await?;
        require_charset(call, "utf-8")?;
        Ok(call.found(&composed, validity, None).await)
    }

    pub(super) fn passes_unchanged(&self, document: &Metadata) -> bool {
        self.signer.is_none() && !document.parsed.is_filtered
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
        Ok(call.found(document, validity, last_modified).await)
    }

    /// What we sign must not outlive its last validation by long: a copy of it may be replayed.
    pub(super) fn composer(
        &self,
        call: &Call<'_>,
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
        if not_after <= call.now() {
            let problem = "the last good copy is older than signed_validity";
            return Err(Failure::new(Cause::Expired, problem));
        }
        Ok(Composer {
            signer: self.signer.clone(),
            not_after,
            now: call.now(),
            inputs: inputs.finish(),
            size_limit: Bulk::Aggregate.size_limit(&self.cache.network.limits),
        })
    }
}

/// Writes out the entity at the position `single`, or else all of the `document`.
async fn compose(
    composer: Composer,
    document: Arc<Metadata>,
    single: Option<usize>,
) -> Result<(Representation, Timestamp), Failure> {
    let is_cheap = composer.signer.is_none() && single.is_some();
    let keep_until = composer.now + KEEP_COMPOSED;
    let job = move || {
        let outline = &document.parsed;
        let body = match single.and_then(|position| outline.entities().get(position)) {
            Some(entity) => composer.entity(outline, entity)?,
            None => composer.aggregate(&[outline])?,
        };
        Ok((Representation::made(body, SAML), keep_until))
    };
    if is_cheap {
        job()
    } else {
        work::offload(job).await?
    }
}
