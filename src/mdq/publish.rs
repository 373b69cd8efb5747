//! From one entity to a reply: its upstream's document byte for byte where possible, else composed
//! and signed once per change.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use http::HeaderValue;

use super::{
    Mdq,
    accept::{SAML, require_charset},
    check::Metadata,
    provider::{Kind, Provider},
    word::Found,
    xml::{Composer, Member, Outline, Seal},
};
use crate::{
    cache::{Cache, Key, Part, Remnant, Rendered, Value},
    clock::Timestamp,
    digest::Fingerprint,
    reply::{Call, Problem, Reply, Representation, Validity},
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
        provider: &Provider,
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
        let composed = match document.rendition(part) {
            Some(composed) => composed,
            None => Box::pin(self.compose(provider, found, part)).await?,
        };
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

    /// Only a new signature is worth another thread.
    async fn compose<'a>(
        &self,
        provider: &Provider,
        found: &'a Found,
        part: Part,
    ) -> Result<Rendered<'a, Outline>, Failure> {
        let document = found.answer.required()?;
        let job = self.job(provider, found)?;
        let written = match job.remnant() {
            Some(remnant) => job.write_again(remnant)?,
            None if self.signer.is_none() => job.write()?,
            None => {
                let signing = async { work::offload(move || job.write()).await? };
                return self.cache.render(document, part, signing).await;
            }
        };
        Ok(document.keep_rendition(part, written))
    }

    fn job(&self, provider: &Provider, found: &Found) -> Result<Job, Failure> {
        let document = found.answer.required()?;
        let entity = found.member()?.entity;
        let inputs = Fingerprint::new("lookup")
            .with(document.digest())
            .with(entity.hash.0)
            .with_number(entity.bounds.expiry.micros());
        let is_evictable = matches!(provider.kind, Kind::Responder(_));
        Ok(Job {
            cache: Arc::clone(&self.cache),
            composer: self.composer(inputs, found.validated)?,
            document: Arc::clone(document),
            position: found.position,
            seal_key: is_evictable.then(|| provider.namespace.key(entity.hash)),
        })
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

/// The writing out of one entity.
struct Job {
    cache: Arc<Cache>,
    composer: Composer,
    document: Arc<Metadata>,
    position: usize,
    /// Where its seal is kept, if the document may be evicted and come back.
    seal_key: Option<Key>,
}

impl Job {
    fn remnant(&self) -> Option<Remnant> {
        self.cache
            .remnant(self.seal_key.as_ref()?, self.composer.inputs)
    }

    fn write(&self) -> Result<Representation, Failure> {
        let member = self.member()?;
        let seal = self.composer.seal(member)?;
        let body = self.composer.sealed_entity(member, seal.as_ref());
        let written = Representation::new(body.into(), CONTENT_TYPE);
        if let Some((key, seal)) = self.seal_key.zip(seal) {
            let remnant = Remnant {
                inputs: self.composer.inputs,
                output: *written.digest(),
                bytes: seal.0,
            };
            self.cache.keep_remnant(key, remnant);
        }
        Ok(self.without_copies(written, member))
    }

    fn write_again(&self, remnant: Remnant) -> Result<Representation, Failure> {
        let member = self.member()?;
        let body = self
            .composer
            .sealed_entity(member, Some(&Seal(remnant.bytes)));
        let written = Representation::with_digest(remnant.output, body.into(), CONTENT_TYPE);
        Ok(self.without_copies(written, member))
    }

    /// Has `written` share the memory of its source and of the certificate.
    fn without_copies(&self, written: Representation, source: Member<'_>) -> Representation {
        match &self.composer.signer {
            Some(signer) => written.sharing(&source.text(), &signer.certificate),
            None => written.sharing(&source.text(), &Bytes::new()),
        }
    }

    fn member(&self) -> Result<Member<'_>, Aborted> {
        self.document.parsed.member(self.position).ok_or(Aborted)
    }
}
