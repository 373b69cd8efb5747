//! Replies in SAML metadata: each asks what counts, and has the publisher make it.

use std::sync::Arc;

use super::{
    Wanted,
    accept::{refusal, require_charset},
};
use crate::{
    mdq::{
        Mdq,
        choose::{Collection, Merge, Offered, Resolved},
        publish::{Output, Publication},
    },
    reply::{Call, Problem, Reply, Validity},
    upstream::Failure,
    work::Aborted,
};

impl Mdq {
    /// `entities/<identifier>`.
    pub(super) async fn lookup(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
    ) -> Result<Reply, Problem> {
        let Resolved::Entity(found, mut validity) = self.resolve(call, wanted).await? else {
            return Box::pin(self.upstream_collection(call, wanted)).await;
        };
        let publication = self.publisher.found(&found).await?;
        if !matches!(publication.output, Output::PassedOn(_)) {
            validity = found.bound(validity)?;
        }
        self.send(call, publication, validity).await
    }

    /// `entities`.
    pub(super) async fn all_entities(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let merge = self.merge_all().await?;
        if let Some(document) = merge.sole_document()
            && !merge.is_empty()
            && self.publisher.may_pass_whole(document)
        {
            return self
                .send(call, Publication::passed_on(document), merge.validity())
                .await;
        }
        self.selection(call, &self.everything, merge).await
    }

    pub(super) async fn own_collection(
        &self,
        call: &Call<'_>,
        collection: &Arc<Collection>,
    ) -> Result<Reply, Problem> {
        let merge = self.merge_to_choose_from().await?;
        self.selection(call, collection, merge).await
    }

    pub(super) async fn upstream_collection(
        &self,
        call: &Call<'_>,
        wanted: &Wanted<'_>,
    ) -> Result<Reply, Problem> {
        let (offered, merge) = self.offered(wanted).await.map_err(refusal)?;
        let locate = |pick| merge.locate(pick).ok_or(Failure::from(Aborted));
        let publication = match &*offered {
            Offered::Nothing => return Err(nothing_here(&merge)),
            Offered::Unchanged(pick) => Publication::passed_on(locate(*pick)?.0),
            Offered::One(pick) => {
                let (document, position) = locate(*pick)?;
                let validated = merge.validated(pick.layer);
                self.publisher.entity(document, position, validated).await?
            }
            Offered::Many(aggregate) => {
                let publish = &self.publisher.publish;
                self.publisher.aggregate(aggregate, &merge, publish).await?
            }
        };
        self.send(call, publication, merge.validity()).await
    }

    async fn selection(
        &self,
        call: &Call<'_>,
        collection: &Arc<Collection>,
        merge: Merge,
    ) -> Result<Reply, Problem> {
        let merge = Arc::new(merge);
        let selected = collection.select(&merge, &self.publisher).await;
        let aggregate = selected
            .map_err(Failure::from)?
            .value()?
            .aggregate
            .clone()?;
        let aggregate = aggregate.ok_or_else(|| nothing_here(&merge))?;
        let publication = self
            .publisher
            .aggregate(&aggregate, &merge, &collection.publish)
            .await?;
        self.send(call, publication, merge.validity()).await
    }

    async fn send(
        &self,
        call: &Call<'_>,
        publication: Publication<'_>,
        validity: Validity,
    ) -> Result<Reply, Problem> {
        let validity = validity.until(publication.not_after);
        let charset = match publication.output {
            Output::PassedOn(document) => document.parsed.charset,
            Output::Entity(_) | Output::Aggregate(_) => "utf-8",
        };
        require_charset(call, charset)?;
        Ok(match publication.output {
            Output::PassedOn(document) => {
                let is_sole = self.providers.len() == 1;
                let last_modified = document.last_modified.as_ref().filter(|_| is_sole);
                match &document.parsed.unpacked {
                    Some(unpacked) => call.found(unpacked, validity, last_modified).await,
                    None => call.found(document, validity, last_modified).await,
                }
            }
            Output::Entity(entity) => call.found(&entity, validity, None).await,
            Output::Aggregate(aggregate) => {
                Box::pin(call.found_in_pieces(*aggregate, validity)).await?
            }
        })
    }
}

fn nothing_here(merge: &Merge) -> Problem {
    Problem::absent("there are no entities here", merge.validity())
}
