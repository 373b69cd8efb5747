//! From one entity to a reply: its upstream's document byte for byte where possible, else composed
//! and signed once per change.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::HeaderValue;

use super::{
    Mdq,
    accept::{SAML, require_charset},
    check::Metadata,
    word::Found,
    written::{Sending, Written},
    xml::{Composer, Seal},
};
use crate::{
    cache::{Keep, Value},
    clock::Timestamp,
    digest::{Digest, Fingerprint},
    reply::{Call, Problem, Reply, Representation, Sendable, Validity},
    upstream::{Bulk, Cause, Failure},
    work::{self, Aborted},
};

const DAY: u64 = 86_400;

const CONTENT_TYPE: HeaderValue = HeaderValue::from_static(SAML);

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
        let written = match document.parsed.written.get(found.position, not_after) {
            Some(written) => written,
            None => Box::pin(self.write(found, not_after)).await?,
        };
        let composed = Sending { document, written };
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

    async fn write(&self, found: &Found, not_after: Timestamp) -> Result<Arc<Written>, Failure> {
        let document = found.answer.required()?;
        let member = found.member()?;
        let inputs = Fingerprint::new("lookup")
            .with(document.digest())
            .with(member.entity.hash.0)
            .with_number(member.entity.bounds.expiry.micros());
        let composer = self.composer(inputs, found.validated)?;
        let representation = match &self.signer {
            Some(signer) => {
                let seal = self.seal(found, &composer).await?;
                let body = composer.sealed_entity(member, Some(&seal));
                Representation::with_digest(Digest::of(&seal.0), body.into(), CONTENT_TYPE)
                    .sharing(&member.text(), &signer.certificate)
            }
            None => Representation::new(composer.sealed_entity(member, None).into(), CONTENT_TYPE)
                .sharing(&member.text(), &Bytes::new()),
        };
        let outline = &document.parsed;
        let written = outline.written.set(
            found.position,
            outline.entities().len(),
            not_after,
            representation,
        );
        document.note_growth();
        Ok(written)
    }

    async fn seal(&self, found: &Found, composer: &Composer) -> Result<Arc<Seal>, Failure> {
        let document = Arc::clone(found.answer.required()?);
        let position = found.position;
        let inputs = Fingerprint::new("seal").with(composer.inputs);
        let composer = composer.clone();
        let sign = move || {
            let member = document.parsed.member(position).ok_or(Aborted)?;
            let seal = composer.seal(member)?.ok_or(Aborted)?;
            Ok((seal, Keep::For(KEEP_COMPOSED)))
        };
        let sealing = self
            .seals
            .get_or_build(inputs, || async { work::urgent(sign).await? });
        Ok(sealing.await?.value)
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
