//! Resolving one entity: choosing its chain, and sifting its trust marks.

use std::{collections::HashSet, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use serde_json::{Number, Value};

use super::{
    chain::{Break, BreakKind, Chain},
    doubt, mark_status,
    once::Once,
    policy::Metadata,
    reader::{Fault, Reader, Vouched},
    tree::{LinkState, Path, Tree},
    trust_mark::{Status, TrustMark},
};
use crate::{
    clock::Timestamp,
    federation::{
        endpoints::{Endpoint, Kind},
        entity::Entity,
        jws::numeric_date,
    },
    text::printable,
    upstream::Failure,
    work,
};

/// Of an entity's trust marks, only this many are looked at. Each may cost a request.
const MOST_TRUST_MARKS: usize = 32;

/// An entity with a valid chain.
pub struct Resolved {
    pub entity: Arc<Entity>,
    pub chain: Arc<Chain>,
    pub metadata: Metadata,
    pub trust_marks: Vec<TrustMark>,
    /// The marks that it claims, but that do not count.
    pub dropped_marks: Vec<DroppedMark>,
}

/// A trust mark that does not count.
pub struct DroppedMark {
    pub trust_mark_type: String,
    pub fault: Fault,
}

/// Resolves entities of one tree with the documents of one [`Reader`].
pub struct Resolution<'a> {
    tree: &'a Tree,
    reader: &'a Reader,
    /// The chains of those who issue trust marks.
    issuers: Once<String, Result<Vouched, Fault>>,
    /// How long to wait for the status of a trust mark.
    patience: Duration,
    /// The issuers that have let that time pass. They are not asked again.
    silent_issuers: Mutex<HashSet<String>>,
}

impl Resolved {
    /// The least `exp` of the chain and of the trust marks, as it was written.
    pub fn exp(&self) -> Option<&Number> {
        let of_marks = self.trust_marks.iter().flat_map(|mark| &mark.expiries);
        self.chain
            .expiries()
            .chain(of_marks)
            .min_by_key(|exp| numeric_date(exp.as_f64()))
    }

    pub fn expiry(&self) -> Timestamp {
        numeric_date(self.exp().and_then(Number::as_f64))
    }

    /// Its `jwks_uri` and `signed_jwks_uri`. A superior's policy can set these too, so they reach no
    /// further than the chain does.
    pub fn key_sets(&self) -> Vec<Endpoint> {
        let reach = self.entity.reach().min(self.chain.configuration.reach);
        let mut endpoints = Vec::new();
        for parameters in self.metadata.values() {
            for (name, kind) in [
                ("jwks_uri", Kind::Keys),
                ("signed_jwks_uri", Kind::SignedKeys),
            ] {
                let url = parameters.get(name);
                endpoints
                    .extend(url.and_then(|url| Endpoint::read(kind, url, &self.entity.id, reach)));
            }
        }
        endpoints
    }
}

impl<'a> Resolution<'a> {
    pub fn new(tree: &'a Tree, reader: &'a Reader) -> Self {
        Self {
            tree,
            reader,
            issuers: Once::new(),
            patience: Duration::MAX,
            silent_issuers: Mutex::default(),
        }
    }

    /// For resolving many entities, which one slow status endpoint must not hold up.
    pub fn with_patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }

    /// Resolves `subject` along the first of `paths` that makes a valid chain.
    pub async fn resolve(&self, subject: &str, paths: &[Path]) -> Result<Resolved, Fault> {
        let (vouched, metadata) = self.choose(subject, paths).await?;
        let chain = vouched.chain;
        let claimed = chain
            .claims
            .trust_marks
            .iter()
            .flatten()
            .take(MOST_TRUST_MARKS);
        let checks: Vec<_> = claimed
            .clone()
            .map(|entry| self.check_mark(entry, &chain))
            .collect();
        let mut trust_marks = Vec::new();
        let mut dropped_marks = Vec::new();
        for (entry, verdict) in claimed.zip(join_all(checks).await) {
            match verdict {
                Ok(mark) => trust_marks.push(mark),
                Err(fault) => {
                    let kind = entry.get("trust_mark_type").and_then(Value::as_str);
                    let trust_mark_type = printable(kind.unwrap_or_default());
                    dropped_marks.push(DroppedMark {
                        trust_mark_type,
                        fault,
                    });
                }
            }
        }
        Ok(Resolved {
            entity: vouched.entity,
            chain,
            metadata,
            trust_marks,
            dropped_marks,
        })
    }

    /// The chain along `path` and the metadata that it gives.
    pub async fn try_path(&self, path: &[Arc<str>]) -> Result<(Vouched, Metadata), Fault> {
        let vouched = self.reader.chain(self.tree, path).await?;
        let chain = Arc::clone(&vouched.chain);
        chain.hosted().try_for_each(|id| self.allow_hosting(id))?;
        let metadata = work::by_size(chain.size(), move || chain.resolve()).await??;
        Ok((vouched, metadata))
    }

    /// Without this, any intermediate could speak in the name of another branch's member.
    fn allow_hosting(&self, id: &str) -> Result<(), Fault> {
        let Some(node) = self.tree.nodes.get(id) else {
            return Ok(());
        };
        if node.is_self_published {
            let problem =
                "a superior supplies it with ec_location, but the entity publishes its own";
            return Err(Break::in_configuration(BreakKind::InvalidTrustChain, id, problem).into());
        }
        node.rival_outage
            .clone()
            .map(Fault::Outage)
            .map_or(Ok(()), Err)
    }

    /// If no chain is valid but one could not be read, that one may be valid: the outage is reported.
    async fn choose(&self, subject: &str, paths: &[Path]) -> Result<(Vouched, Metadata), Fault> {
        let mut outage = None;
        let mut broken = None;
        for path in paths {
            match self.try_path(path).await {
                Ok(valid) => return Ok(valid),
                Err(Fault::Outage(failure)) => outage = outage.or(Some(failure)),
                Err(Fault::Broken(found)) => broken = broken.or(Some(found)),
            }
        }
        if let Some(failure) = outage.or_else(|| doubt::about(self.tree, subject)) {
            self.reader.note_outage();
            return Err(Fault::Outage(failure));
        }
        Err(broken.unwrap_or_else(|| self.not_found()).into())
    }

    fn not_found(&self) -> Break {
        let reason = format!(
            "no valid chain of superiors up to {} vouches for this subject",
            self.tree.anchor
        );
        Break::new(BreakKind::NotFound, reason)
    }

    async fn status(
        &self,
        issuer: &Vouched,
        holder: &str,
        mark: &TrustMark,
    ) -> Result<Status, Failure> {
        let is_silent = self.silent_issuers.lock().contains(&mark.issuer);
        if !is_silent {
            let asking = mark_status::ask(self.reader, issuer, holder, mark);
            if let Ok(status) = tokio::time::timeout(self.patience, asking).await {
                return status;
            }
            self.silent_issuers.lock().insert(mark.issuer.clone());
        }
        self.reader.note_outage();
        Err(Failure::busy("its issuer is slow to answer"))
    }

    async fn check_mark(&self, entry: &Value, holder: &Chain) -> Result<TrustMark, Fault> {
        let criteria = self.reader.criteria();
        let mark = TrustMark::read(entry, holder.subject(), &holder.anchor().claims, criteria)
            .map_err(invalid_mark)?;
        let finding = Box::pin(async {
            let paths = self.tree.paths(&mark.issuer);
            Ok(self.choose(&mark.issuer, &paths).await?.0)
        });
        let issuer = self.issuers.get(mark.issuer.clone(), finding).await?;
        if let Err(failure) = mark.verify(&issuer.chain.configuration.parsed.keys, criteria) {
            Box::pin(self.reader.follow_own_keys(&issuer)).await;
            return Err(invalid_mark(failure));
        }
        match self.status(&issuer, holder.subject(), &mark).await {
            Ok(Status::Active) => Ok(mark),
            Ok(Status::Inactive) => Err(invalid_mark("its issuer does not report it as active")),
            Err(failure) => Err(Fault::Outage(failure.of("its status"))),
        }
    }
}

/// The fault of the first link to `subject` that did not hold in the walk. An outage goes first.
pub fn walked_fault(tree: &Tree, subject: &str) -> Option<Fault> {
    let mut broken = None;
    let node = tree.nodes.get(subject)?;
    for link in node.links.iter().filter(|link| node.may_accept(link)) {
        match &link.state {
            LinkState::Holds => {}
            LinkState::Unknown(failure) => return Some(Fault::Outage(failure.clone())),
            LinkState::Broken(found) | LinkState::Excluded(found) => {
                broken = broken.or(Some(found.clone().into()))
            }
        }
    }
    broken
}

fn invalid_mark(problem: impl std::fmt::Display) -> Fault {
    Break::new(BreakKind::InvalidTrustChain, problem).into()
}
