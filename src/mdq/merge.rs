//! `entities`: all upstreams' entities as one aggregate.

use std::sync::Arc;

use futures_util::future::join_all;

use super::{
    Mdq,
    accept::{SAML, require_charset},
    provider::Provider,
    wanted::Wanted,
};
use crate::{
    cache::Value,
    digest::Fingerprint,
    reply::{Call, Problem, Reply, Representation, Validity},
    upstream::Failure,
};

const NO_AGGREGATE: &str = "it offers no aggregate; set omit_from_entities to do without it";

impl Mdq {
    /// Clients delete what an aggregate omits, so it is complete or it is an error.
    pub(super) async fn all_entities(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let providers: Vec<_> = self.covering(&Wanted::All).collect();
        let answers = join_all(providers.iter().copied().map(Provider::everything)).await;
        let answers: Vec<_> = answers.into_iter().collect::<Result<_, _>>()?;

        let mut validity = Validity::NEUTRAL;
        let mut documents = Vec::new();
        for (provider, answer) in providers.iter().zip(&answers) {
            validity = validity.and(answer.validity());
            match answer.value() {
                Some(document) => documents.push(Arc::clone(document)),
                None if providers.len() == 1 => {}
                None => return Err(Failure::invalid(NO_AGGREGATE).of(&provider.name).into()),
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
            .min()
            .ok_or_else(|| Problem::absent("there is no aggregate here", validity))?;
        let rules = providers
            .iter()
            .map(|provider| provider.namespace.fingerprint());
        let inputs = Fingerprint::new("entities")
            .with_all(rules)
            .with_all(documents.iter().map(|document| document.digest()))
            .with_number(expiry.micros());
        let validated = answers.iter().map(|answer| answer.validated()).min();
        let composer = self.composer(call, inputs, validated.unwrap_or(call.now()))?;
        let validity = validity.until(expiry.min(composer.not_after));
        let inputs = composer.inputs;
        let merge = move || {
            let outlines: Vec<_> = documents.iter().map(|document| &document.parsed).collect();
            Ok(Representation::made(composer.aggregate(&outlines)?, SAML))
        };
        let merged = self.merged.get(&inputs, || merge).await;
        let merged = merged.map_err(Failure::from)?;
        require_charset(call, "utf-8")?;
        Ok(call.found(merged.value()?, validity, None).await)
    }
}
