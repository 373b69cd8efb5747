//! What a mount would serve, as the files of `metagate export`.

use futures_util::future::join_all;
use http::{Request, StatusCode};

use super::{
    Mdq,
    choose::Merge,
    publish::Output,
    report::faults::{FaultKind, faults},
};
use crate::{
    digest::Digest,
    reply::{Body, Call, Sendable},
    report::{Finding, Grade},
    upstream::Failure,
    work::Aborted,
};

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
            for fault in faults(&provider.held(), self.cache.now()) {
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

impl Export<'_> {
    /// The merge, each collection that has members, and the feed of discovery.
    pub async fn lists(&self) -> Result<Vec<ExportFile>, Failure> {
        let mut targets = vec![("entities".to_owned(), "entities.xml".to_owned())];
        for collection in &self.mdq.collections {
            targets.push((collection.label(), format!("{}.xml", collection.name)));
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

    /// Each entity by itself, named as Shibboleth's `LocalDynamic` provider looks for it.
    pub fn entities(
        &self,
    ) -> impl ExactSizeIterator<Item = impl Future<Output = Result<ExportFile, Failure>>> {
        self.merge
            .choose()
            .into_iter()
            .map(move |choice| async move {
                let (document, position) = self.merge.locate(choice.pick).ok_or(Aborted)?;
                let publisher = &self.mdq.publisher;
                let body = if document.parsed.is_one_signed_entity()
                    && publisher.may_pass_alone(document)
                {
                    document.share(false)
                } else {
                    let validated = self.merge.validated(choice.pick.layer);
                    match publisher
                        .entity(document, position, validated)
                        .await?
                        .output
                    {
                        Output::Entity(entity) => entity.share(false),
                        Output::PassedOn(_) | Output::Aggregate(_) => return Err(Aborted.into()),
                    }
                };
                let name = format!("entities/{}.xml", hex::encode(choice.member.entity.hash.0));
                Ok(ExportFile { name, body })
            })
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
