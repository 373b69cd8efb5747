//! What a mount would serve, as the files of `metagate export`.

use std::time::Duration;

use futures_util::future::join_all;
use http::{Request, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use super::{
    Mdq,
    admit::Metadata,
    choose::{Choice, Merge},
    publish::Output,
    report::faults::{FaultKind, faults},
};
use crate::{
    clock::Timestamp,
    digest::Digest,
    reply::{Body, Call, Sendable},
    report::{Finding, Grade},
    upstream::Failure,
    work::Aborted,
};

/// Exported files do not renew themselves, so an earlier end is worth a warning.
const SHORTEST_VALIDITY: Duration = Duration::from_hours(24);

/// One file, and its name in the folder.
pub struct ExportFile {
    pub name: String,
    pub body: Body,
}

/// A mount whose upstreams have just been loaded.
pub struct Export<'a> {
    mdq: &'a Mdq,
    merge: Merge,
}

impl Mdq {
    /// Loads each upstream anew, and says what is amiss. A batch run has an operator who can act, so it
    /// fails where a server would go on with the last good copy.
    pub async fn load_for_export(&self) -> Vec<Finding> {
        let providers = self
            .providers
            .iter()
            .filter(|each| !each.omit_from_entities);
        let loads = join_all(providers.clone().map(|provider| provider.load_anew())).await;
        let mut findings = Vec::new();
        for (provider, failures) in providers.zip(loads) {
            for failure in failures {
                let mut finding = failure.finding(&provider.name);
                if failure.held_back().is_some() {
                    finding.remedy =
                        Some("if the new version is right, name this upstream with --accept");
                } else if provider.is_local() {
                    finding.remedy = Some("correct the file");
                }
                if provider.is_optional {
                    finding.grade = Grade::Warning;
                }
                findings.push(finding);
            }
            let documents = provider.held();
            let now = self.cache.now();
            findings.extend(
                documents
                    .iter()
                    .filter_map(|(name, own)| doubt(name, own, now)),
            );
            for fault in faults(&documents, now) {
                let mut finding = Finding::warning(fault.place, fault.text(), fault.remedy());
                if provider.is_local()
                    && matches!(fault.kind, FaultKind::LeftOut | FaultKind::Expired)
                {
                    finding.grade = Grade::Failed;
                }
                findings.push(finding);
            }
        }
        findings
    }

    pub async fn export(&self) -> Result<Export<'_>, Failure> {
        let merge = self.merge_to_choose_from().await?;
        Ok(Export { mdq: self, merge })
    }
}

/// What is legal in a `document`, and more often a mistake.
fn doubt(name: &str, document: &Metadata, now: Timestamp) -> Option<Finding> {
    let end = document.parsed.bounds.expiry;
    if document.parsed.size() == 0 {
        let remedy = "see whether it was cut short; else delete it";
        Some(Finding::warning(name, "it holds no entity", remedy))
    } else if now < end && end < now + SHORTEST_VALIDITY {
        let text = format!("the exported lists expire with it, at {end}");
        Some(Finding::warning(
            name,
            text,
            "have it given a later validUntil, or export again before then",
        ))
    } else {
        None
    }
}

impl Export<'_> {
    /// The merge, each collection that has members, and the feed of discovery.
    pub async fn lists(&self) -> Result<Vec<ExportFile>, Failure> {
        let mut targets = vec![("entities".to_owned(), "entities.xml".to_owned())];
        for collection in &self.mdq.collections {
            let (members, _) = collection.choose(&self.merge);
            if !members.is_empty() {
                targets.push((collection.label(), format!("{}.xml", collection.name)));
            }
        }
        if self.mdq.discovery.is_some() {
            targets.push(("discofeed".into(), "discofeed.json".into()));
        }
        let mut files = Vec::new();
        for body in join_all(targets.iter().map(|(path, _)| self.ask(path)))
            .await
            .into_iter()
            .zip(targets)
        {
            match body {
                (Ok(Some(body)), (_, name)) => files.push(ExportFile { name, body }),
                (Ok(None), _) if !files.is_empty() => {}
                (Ok(None), _) => return Err(Failure::invalid("the mount has no entities")),
                (Err(failure), (_, name)) => return Err(failure.of(&name)),
            }
        }
        Ok(files)
    }

    /// The entityID and the digest of each entity.
    pub fn members(&self) -> impl Iterator<Item = (&str, Digest)> {
        let chosen = self.merge.choose().into_iter();
        chosen.map(|choice| (&*choice.member.entity.id, choice.member.digest()))
    }

    /// Each entity by itself, named as Shibboleth's `LocalDynamic` provider looks for it. None for one
    /// that a lookup does not give.
    pub fn entities(
        &self,
    ) -> impl ExactSizeIterator<Item = impl Future<Output = Result<Option<ExportFile>, Failure>>>
    {
        self.merge
            .choose()
            .into_iter()
            .map(move |choice| async move {
                let name = format!("entities/{}.xml", hex::encode(choice.member.entity.hash.0));
                let body = self.entity(choice).await?;
                Ok(body.map(|body| ExportFile { name, body }))
            })
    }

    async fn entity(&self, choice: Choice<'_>) -> Result<Option<Body>, Failure> {
        // An upstream that is left out of the merge still has its say in a lookup.
        if self.mdq.providers.iter().any(|own| own.omit_from_entities) {
            let id = utf8_percent_encode(&choice.member.entity.id, NON_ALPHANUMERIC);
            return self.ask(&format!("entities/{id}")).await;
        }
        let (document, position) = self.merge.locate(choice.pick).ok_or(Aborted)?;
        let publisher = &self.mdq.publisher;
        if document.parsed.is_one_signed_entity() && publisher.may_pass_alone(document) {
            return Ok(Some(document.share(false)));
        }
        let validated = self.merge.validated(choice.pick.layer);
        match publisher
            .entity(document, position, validated)
            .await?
            .output
        {
            Output::Entity(entity) => Ok(Some(entity.share(false))),
            Output::PassedOn(_) | Output::Aggregate(_) => Err(Aborted.into()),
        }
    }

    /// What a client gets at `path`. None for a 404.
    async fn ask(&self, path: &str) -> Result<Option<Body>, Failure> {
        let (head, ()) = Request::new(()).into_parts();
        let call = Call {
            head: &head,
            path,
            clock: &self.mdq.cache.network.clock,
            secure: true,
            private: false,
            charge: &|| Ok(()),
            trail: None,
        };
        match self.mdq.handle(&call).await {
            Ok(reply) => Ok(Some(reply.response.into_body())),
            Err(problem) if problem.status == StatusCode::NOT_FOUND => Ok(None),
            Err(problem) => Err(Failure::invalid(problem.description)),
        }
    }
}
