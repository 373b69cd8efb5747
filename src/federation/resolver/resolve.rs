//! `resolve`: an entity's metadata and trust marks, with their chain, in a JWT that we sign
//! (Federation 1.0, section 8.3).
//!
//! Two things are kept in the cache. The signed response lies under the digest of its contents, so it
//! is signed once per change. The verdict on a request lies under its parameters for as long as all
//! the documents behind it are fresh, so a repeat takes one lookup.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use serde::Serialize;
use serde_json::Number;

use super::{
    chain::{Break, BreakKind},
    doubt,
    identity::Identity,
    older_forms,
    policy::Metadata,
    reader::{Fault, REFUSAL_LIFETIME, ReadFor},
    resolution::{Resolution, Resolved},
    tree::{Path, Tree},
    trust_mark::TrustMark,
    walker::{Walked, Walker},
};
use crate::{
    budget::Budget,
    cache::{Keep, Weigh},
    clock::Timestamp,
    digest::Fingerprint,
    federation::{entity::Need, parameters::Parameters, wire::unavailable},
    reply::{Call, Outcome, Precedence, Problem, Reply, Representation, Storable, Validity},
    upstream::Failure,
    work,
};

/// A verdict from stale documents is kept this long, so that an outage does not cost each request
/// a validation.
const KEEP_STALE: Duration = Duration::from_secs(1);

/// What a client wants resolved.
#[derive(Clone)]
struct Question {
    subject: String,
    /// Empty for all.
    entity_types: BTreeSet<String>,
}

/// The answer to a [`Question`] under one anchor.
pub struct Verdict {
    response: Result<Arc<Representation>, Break>,
    validity: Validity,
}

#[derive(Serialize)]
struct ResponseClaims<'a> {
    iss: &'a str,
    sub: &'a str,
    iat: u64,
    exp: Option<&'a Number>,
    metadata: &'a Metadata,
    trust_chain: Vec<&'a str>,
    #[serde(skip_serializing_if = "<[_]>::is_empty")]
    trust_marks: &'a [TrustMark],
}

/// Answers with the first of `walkers` under whose anchor the subject resolves.
pub async fn answer(
    call: &Call<'_>,
    budget: &Budget,
    walkers: &[&Arc<Walker>],
) -> Result<Reply, Problem> {
    let parameters = Parameters(call.query());
    let question = Question {
        subject: parameters.required("sub")?,
        entity_types: older_forms::parameter(parameters, "entity_type")
            .map(Into::into)
            .collect(),
    };
    let pay = || {
        call.pay("crawl_budget", budget)
            .map_err(|problem| Failure::busy(problem.description))
    };
    let mut precedence = Precedence::new(call);
    let mut refusal: Option<Break> = None;
    for walker in walkers {
        let name = walker.anchor.name();
        let (verdict, validity) = match question.judge(walker, pay).await {
            Ok(judged) => judged,
            Err(failure) => {
                precedence.pass_over(name, failure);
                continue;
            }
        };
        match &verdict.response {
            Ok(response) => {
                let validity = precedence.answered(name, validity);
                return Ok(call.found(response, validity, None).await);
            }
            Err(broken) => {
                match broken.kind {
                    BreakKind::NotFound => precedence.absent(name, validity),
                    _ => precedence.left_out(name, validity, || broken.reason.to_string()),
                }
                // A chain that is there and broken says more than one that is not there.
                refusal = refusal
                    .filter(|first| first.kind != BreakKind::NotFound)
                    .or(Some(broken.clone()));
            }
        }
    }
    let validity = precedence.exhausted().map_err(unavailable)?;
    Err(problem(refusal, validity))
}

fn problem(refusal: Option<Break>, validity: Validity) -> Problem {
    let Some(Break { kind, reason }) = refusal else {
        return Problem::absent("no anchor was named", validity);
    };
    match kind {
        BreakKind::NotFound => Problem::absent(reason.to_string(), validity),
        BreakKind::InvalidTrustChain | BreakKind::UnvouchedKey => {
            Problem::bad_request(reason).coded("invalid_trust_chain")
        }
        BreakKind::InvalidMetadata => Problem::bad_request(reason).coded("invalid_metadata"),
    }
}

/// A verdict, and its validity for one client.
type Judged = Result<(Arc<Verdict>, Validity), Failure>;

impl Question {
    async fn judge(
        &self,
        walker: &Arc<Walker>,
        pay: impl FnOnce() -> Result<(), Failure>,
    ) -> Judged {
        let walked = walker.walked().await?;
        let judged = self.judge_by(walker, &walked.tree, &[]).await;
        let is_settled = match &judged {
            Ok((verdict, _)) => verdict.response.is_ok(),
            Err(_) => walked.tree.nodes.contains_key(&*self.subject),
        };
        if is_settled {
            return judged;
        }
        Box::pin(self.look_further(walker, walked, judged, pay)).await
    }

    /// The subject may have joined, or moved to another superior, since the walk.
    async fn look_further(
        &self,
        walker: &Arc<Walker>,
        mut walked: Arc<Walked>,
        mut judged: Judged,
        pay: impl FnOnce() -> Result<(), Failure>,
    ) -> Judged {
        let is_purged = walker.is_purged(&walked);
        if is_purged || doubt::about(&walked.tree, &self.subject).is_some() {
            walked = if is_purged {
                walker.renewed(Need::Reserve).await?
            } else {
                walker.renewed_for_gaps().await?
            };
            judged = self.judge_by(walker, &walked.tree, &[]).await;
        }
        if judged
            .as_ref()
            .is_ok_and(|(verdict, _)| verdict.response.is_ok())
        {
            return judged;
        }
        let tree = &walked.tree;
        let leads = walker
            .scout
            .search(walker, tree, &self.subject, pay)
            .await?;
        if leads.paths.is_empty() {
            // If the subject's superiors are known, they decide, whoever else is down.
            let named = tree.hints(&self.subject);
            let mut doubts = leads.doubts.into_iter();
            return match doubts
                .find(|(superior, _)| named.is_none_or(|named| named.contains(superior)))
            {
                Some((_, failure)) => judged.and(Err(failure)),
                None => judged,
            };
        }
        let (verdict, validity) = self.judge_by(walker, tree, &leads.paths).await?;
        for path in leads.paths.iter().filter(|_| verdict.response.is_ok()) {
            walker.adopt(path);
        }
        Ok((verdict, validity))
    }

    /// Tries the paths in `tree`, and then the `leads`.
    async fn judge_by(&self, walker: &Arc<Walker>, tree: &Arc<Tree>, leads: &[Path]) -> Judged {
        let decide = || {
            self.clone()
                .decide(Arc::clone(walker), Arc::clone(tree), leads.into())
        };
        if leads.is_empty() && !tree.nodes.contains_key(&*self.subject) {
            // No verdict is kept for a stranger.
            let (verdict, _) = Box::pin(decide()).await?;
            let validity = verdict.validity;
            return Ok((Arc::new(verdict), validity));
        }

        let rules = &walker.anchor.entity.namespace;
        let inputs = Fingerprint::new("resolve")
            .with(walker.identity.digest)
            .with(rules.fingerprint())
            .with(rules.settings())
            .with(tree.digest)
            .with(&self.subject)
            .with_all(leads.iter().flatten().map(|id| &**id))
            .with_all(&self.entity_types);
        let verdict = walker.verdicts.get_or_build(inputs, decide).await?;
        let validity = verdict.validity(verdict.value.validity);
        Ok((verdict.value, validity))
    }

    /// The verdict, and how long it may be kept.
    async fn decide(
        self,
        walker: Arc<Walker>,
        tree: Arc<Tree>,
        leads: Vec<Path>,
    ) -> Result<(Verdict, Keep), Failure> {
        let cache = &walker.anchor.entity.cache;
        let tree = &*tree;
        let paths = [tree.paths(&self.subject), leads].concat();
        let mut reader = walker.reader(ReadFor::Request);
        let resolved = loop {
            let resolved =
                Box::pin(Resolution::new(tree, &reader).resolve(&self.subject, &paths)).await;
            if !reader.start_over() {
                break resolved;
            }
        };
        let mut validity = reader.tally().validity;
        let mut expiry = Timestamp::NEVER;
        let response = match resolved {
            Ok(mut resolved) => {
                walker.note_key_sets(&resolved);
                if !self.entity_types.is_empty() {
                    resolved
                        .metadata
                        .retain(|name, _| self.entity_types.contains(name));
                }
                expiry = resolved.expiry();
                if expiry <= cache.now() {
                    return Err(Failure::busy(
                        "a statement expired while the chain was being read",
                    ));
                }
                Ok(sign(&walker.identity, resolved, cache.now()).await?)
            }
            Err(Fault::Broken(broken)) => {
                // Any superior may vouch for it at any time.
                let mut briefly = Validity::local(cache.now(), REFUSAL_LIFETIME);
                briefly.outcome = Outcome::Hit;
                validity = validity.and(briefly);
                Err(broken)
            }
            Err(Fault::Outage(failure)) => return Err(failure),
        };
        let validity = validity.until(expiry);
        let keep = keep(validity, expiry, cache.now());
        Ok((Verdict { response, validity }, keep))
    }
}

/// A verdict ends a little before its documents' freshness, so that a request gets to refresh them ahead.
fn keep(validity: Validity, expiry: Timestamp, now: Timestamp) -> Keep {
    let left = validity.fresh_until.since(now);
    let span = match validity.storable {
        Storable::Yes if validity.outcome == Outcome::Stale => KEEP_STALE,
        Storable::Yes => left.mul_f32(0.9).max(left.min(KEEP_STALE)),
        Storable::Private | Storable::No => return Keep::Not,
    };
    Keep::Until(expiry.min(now + span))
}

async fn sign(
    identity: &Arc<Identity>,
    resolved: Resolved,
    now: Timestamp,
) -> Result<Arc<Representation>, Failure> {
    let contents = Fingerprint::new("resolve response")
        .with(identity.digest)
        .with_all(resolved.chain.statements())
        .with_all(resolved.metadata.keys())
        .with_all(resolved.trust_marks.iter().map(|mark| &mark.trust_mark));
    let issuer = Arc::clone(identity);
    let signing = work::urgent(move || {
        let claims = ResponseClaims {
            iss: &issuer.id,
            sub: resolved.chain.subject(),
            iat: now.seconds(),
            exp: resolved.exp(),
            metadata: &resolved.metadata,
            trust_chain: resolved.chain.statements(),
            trust_marks: &resolved.trust_marks,
        };
        let jwt = issuer.signer.sign("resolve-response+jwt", &claims)?;
        Ok((
            Representation::made(jwt, "application/resolve-response+jwt"),
            Keep::Until(resolved.expiry()),
        ))
    });
    let response = identity
        .signed
        .get_or_build(contents, || async { signing.await? });
    Ok(response.await?.value)
}

impl Weigh for Verdict {
    /// The response is counted here too, since this may outlast its own entry.
    fn weight(&self) -> usize {
        size_of::<Self>()
            + match &self.response {
                Ok(response) => response.weight(),
                Err(broken) => broken.reason.len(),
            }
    }
}
