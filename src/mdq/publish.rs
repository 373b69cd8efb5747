//! From upstreams' documents to a reply: byte for byte where possible, else composed and signed
//! once per change.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use http::StatusCode;

use super::{Mdq, accept::SAML, lookup::Found, source::Metadata, wanted::Wanted, xml::Composer};
use crate::{
    cache::{Answer, Value},
    clock::Timestamp,
    digest::Fingerprint,
    reply::{Call, Problem, Reply, Representation, Validity, negotiate},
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
        found: &Found<'_>,
    ) -> Result<Reply, Problem> {
        let document = found.document()?;
        if found.member.is_none() && self.passes_unchanged(document) {
            return self.pass_on(call, document, found.validity).await;
        }
        let entities = document.parsed.entities();
        let single = found.member.or((entities.len() == 1).then_some(0));
        let entity = single.and_then(|index| entities.get(index));
        let mut validity = found.validity;
        let expiry = match entity {
            Some(entity) => {
                validity = validity.until(
                    validity.born.max(found.answer.validated()) + entity.bounds.max_lifetime,
                );
                Some(entity.bounds.expiry).filter(|expiry| call.now() < *expiry)
            }
            None => document.parsed.next_expiry(call.now()),
        };
        let expiry =
            expiry.ok_or_else(|| Problem::absent("every entity here has expired", validity))?;
        let inputs = Fingerprint::new("lookup")
            .with(document.digest())
            .with(wanted.subject().0)
            .with_number(expiry.micros());
        let composer = self.composer(call, inputs, found.answer.validated())?;
        let validity = validity.until(expiry.min(composer.not_after));
        let key = found
            .source
            .namespace
            .variant(Fingerprint::new("composed").with(composer.inputs))
            .key(wanted.subject());
        let build = || compose(composer, Arc::clone(document), single);
        let composed = self.cache.derive(&key, build).await?;
        require_charset(call, "utf-8")?;
        Ok(call.found(&composed, validity, None).await)
    }

    /// `entities`. Clients delete what an aggregate omits, so it is complete or it is an error.
    pub(super) async fn all_entities(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let sources: Vec<_> = self
            .sources
            .iter()
            .filter(|source| source.covers(&Wanted::All))
            .collect();
        let answers = join_all(sources.iter().map(|source| source.all.get()))
            .await
            .into_iter()
            .collect::<Result<Vec<_>, _>>()?;
        let validity = answers.iter().fold(Validity::NEUTRAL, |validity, answer| {
            validity.and(answer.validity())
        });
        let mut documents = Vec::new();
        for (source, answer) in sources.iter().zip(&answers) {
            match answer.value() {
                Some(document) => documents.push(Arc::clone(document)),
                None if sources.len() == 1 => {}
                None => {
                    let problem = "it offers no aggregate; set omit_from_entities to do without it";
                    return Err(Failure::invalid(problem).of(&source.name).into());
                }
            }
        }
        if let [document] = &documents[..]
            && self.passes_unchanged(document)
        {
            return self.pass_on(call, document, validity).await;
        }

        let expiry = documents
            .iter()
            .filter_map(|document| document.parsed.next_expiry(call.now()))
            .min();
        let expiry =
            expiry.ok_or_else(|| Problem::absent("there is no aggregate here", validity))?;
        let inputs = Fingerprint::new("entities")
            .with_all(sources.iter().map(|source| source.namespace.fingerprint()))
            .with_all(documents.iter().map(|document| document.digest()))
            .with_number(expiry.micros());
        let composer = self.composer(
            call,
            inputs,
            answers
                .iter()
                .map(Answer::validated)
                .min()
                .unwrap_or(call.now()),
        )?;
        let (inputs, validity) = (
            composer.inputs,
            validity.until(expiry.min(composer.not_after)),
        );
        let merge = move || {
            let outlines: Vec<_> = documents.iter().map(|document| &document.parsed).collect();
            Ok(Representation::made(composer.aggregate(&outlines)?, SAML))
        };
        let merged = self
            .merged
            .get(&inputs, || merge)
            .await
            .map_err(Failure::from)?;
        require_charset(call, "utf-8")?;
        Ok(call.found(merged.value()?, validity, None).await)
    }

    fn passes_unchanged(&self, document: &Metadata) -> bool {
        self.signer.is_none() && !document.parsed.is_filtered
    }

    async fn pass_on(
        &self,
        call: &Call<'_>,
        document: &Arc<Metadata>,
        validity: Validity,
    ) -> Result<Reply, Problem> {
        require_charset(call, document.parsed.charset)?;
        let last_modified = document
            .last_modified
            .as_ref()
            .filter(|_| self.sources.len() == 1);
        Ok(call.found(document, validity, last_modified).await)
    }

    /// What we sign must not outlive its last validation by long: a copy of it may be replayed.
    fn composer(
        &self,
        call: &Call<'_>,
        inputs: Fingerprint,
        validated: Timestamp,
    ) -> Result<Composer, Failure> {
        let (inputs, not_after) = match &self.signer {
            None => (inputs, Timestamp::NEVER),
            Some(signer) => {
                let not_after =
                    Timestamp::from_seconds(validated.seconds() / DAY * DAY) + self.signed_validity;
                (
                    inputs
                        .with(signer.fingerprint)
                        .with_number(not_after.micros()),
                    not_after,
                )
            }
        };
        if not_after <= call.now() {
            return Err(Failure::new(
                Cause::Expired,
                "the last good copy is older than signed_validity",
            ));
        }
        let size_limit = Bulk::Aggregate.size_limit(&self.cache.network.limits);
        Ok(Composer {
            signer: self.signer.clone(),
            not_after,
            now: call.now(),
            inputs: inputs.finish(),
            size_limit,
        })
    }
}

async fn compose(
    composer: Composer,
    document: Arc<Metadata>,
    single: Option<usize>,
) -> Result<(Representation, Timestamp), Failure> {
    let is_cheap = composer.signer.is_none() && single.is_some();
    let job = move || {
        let outline = &document.parsed;
        let body = match single.and_then(|index| outline.entities().get(index)) {
            Some(entity) => composer.entity(outline, entity),
            None => composer.aggregate(&[outline]),
        };
        Ok((
            Representation::made(body?, SAML),
            composer.now + KEEP_COMPOSED,
        ))
    };
    if is_cheap {
        job()
    } else {
        work::offload(job).await?
    }
}

pub fn require_charset(call: &Call<'_>, charset: &str) -> Result<(), Problem> {
    if negotiate::accepts_charset(&call.head.headers, charset) {
        return Ok(());
    }
    Err(Problem::new(
        StatusCode::NOT_ACCEPTABLE,
        format!("the document is in {charset}, which Accept-Charset does not list"),
    ))
}
