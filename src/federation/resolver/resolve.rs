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
    identity::Identity,
    policy::Metadata,
    reader::{Fault, ReadFor},
    resolution::{Resolution, Resolved},
    trust_mark::TrustMark,
    walker::{Walked, Walker},
};
use crate::{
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
    identity: &Arc<Identity>,
    walkers: &[&Arc<Walker>],
) -> Result<Reply, Problem> {
    let parameters = Parameters(call.query());
    let question = Question {
        subject: parameters.required("sub")?,
        entity_types: parameters.all("entity_type").map(Into::into).collect(),
    };
    let mut precedence = Precedence::new(call);
    let mut refusal: Option<Break> = None;
    for walker in walkers {
        let name = walker.anchor.name();
        let (verdict, validity) = match judge(identity, walker, &question).await {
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
        BreakKind::InvalidTrustChain => Problem::bad_request(reason).coded("invalid_trust_chain"),
        BreakKind::InvalidMetadata => Problem::bad_request(reason).coded("invalid_metadata"),
    }
}

/// Returns the verdict, and its validity for this client.
async fn judge(
    identity: &Arc<Identity>,
    walker: &Arc<Walker>,
    question: &Question,
) -> Result<(Arc<Verdict>, Validity), Failure> {
    let walked = walker.walked().await?;
    let judged = judge_by(identity, walker, &walked, question).await;
    let is_settled = match &judged {
        Ok((verdict, _)) => verdict.response.is_ok(),
        Err(_) => walked.tree.nodes.contains_key(&*question.subject),
    };
    if is_settled || !walker.may_lack_links(&walked) {
        return judged;
    }
    // The subject may have joined, or moved to another superior, since the walk.
    let renewed = Box::pin(walker.renewed(Need::Reserve)).await?;
    if renewed.serial == walked.serial {
        return judged;
    }
    Box::pin(judge_by(identity, walker, &renewed, question)).await
}

async fn judge_by(
    identity: &Arc<Identity>,
    walker: &Arc<Walker>,
    walked: &Arc<Walked>,
    question: &Question,
) -> Result<(Arc<Verdict>, Validity), Failure> {
    let subject = question.subject.as_str();
    let decide = || {
        question
            .clone()
            .decide(Arc::clone(identity), Arc::clone(walker), Arc::clone(walked))
    };
    if !walked.tree.nodes.contains_key(subject) {
        // Nothing is kept for a stranger, and nobody is asked about it.
        let (verdict, _) = Box::pin(decide()).await?;
        let validity = verdict.validity;
        return Ok((Arc::new(verdict), validity));
    }

    let rules = &walker.anchor.entity.namespace;
    let inputs = Fingerprint::new("resolve")
        .with(identity.digest)
        .with(rules.fingerprint())
        .with(rules.settings())
        .with(walked.tree.digest)
        .with(subject)
        .with_all(&question.entity_types);
    let verdict = walker.verdicts.get_or_build(inputs, decide).await?;
    let validity = verdict.validity(verdict.value.validity);
    Ok((verdict.value, validity))
}

impl Question {
    /// The verdict, and how long it may be kept.
    async fn decide(
        self,
        identity: Arc<Identity>,
        walker: Arc<Walker>,
        walked: Arc<Walked>,
    ) -> Result<(Verdict, Keep), Failure> {
        let cache = &walker.anchor.entity.cache;
        let tree = &walked.tree;
        let paths = tree.paths(&self.subject);
        let mut reader = walker.reader(ReadFor::Request);
        let mut resolved =
            Box::pin(Resolution::new(tree, &reader).resolve(&self.subject, &paths)).await;
        if reader.tally().has_new_keys {
            reader = walker.reader(ReadFor::Request);
            resolved =
                Box::pin(Resolution::new(tree, &reader).resolve(&self.subject, &paths)).await;
        }
        let mut validity = reader.tally().validity;
        let mut expiry = Timestamp::NEVER;
        let response = match resolved {
            Ok(mut resolved) => {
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
                Ok(sign(&identity, resolved, cache.now()).await?)
            }
            Err(Fault::Broken(broken)) => {
                // Another superior may list it as soon as the lists change.
                let mut lists = tree.lists;
                lists.outcome = Outcome::Hit;
                validity = validity.and(lists);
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
