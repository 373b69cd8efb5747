//! `fetch`: the subordinate statement about an entity, from the highest upstream that has one.
//!
//! An entity that its owner has revoked has no statement, whatever a lower upstream says.

use std::sync::Arc;

use super::{
    crawl::Listing,
    entity::{About, Need},
    member::Member,
    wire::relay_refusal,
};
use crate::{
    cache::{Answer, Document},
    reply::{Call, Outcome, Precedence, Problem, Validity},
    upstream::Failure,
};

/// A statement, and how long the choice of it holds.
pub struct Found {
    pub statement: Arc<Document<()>>,
    pub validity: Validity,
}

/// What an upstream's listing says about the subject.
#[derive(Clone, Copy)]
enum Standing {
    /// There is no usable copy of its listing.
    Unknown,
    Listed,
    Revoked,
    /// With the validity of the listing that lacks the subject.
    Unlisted(Validity),
}

impl Standing {
    fn of(subject: &str, answer: &Answer<Listing>) -> Self {
        let Some(listing) = answer.value() else {
            return Self::Unknown;
        };
        match listing.index.find(subject) {
            Some(row) if row.is_revoked() => Self::Revoked,
            Some(_) => Self::Listed,
            None => Self::Unlisted(answer.validity()),
        }
    }

    /// As far as that is known without asking.
    fn at(member: &Member, subject: &str) -> Self {
        let listing = member.everyone.peek();
        listing.map_or(Self::Unknown, |listing| Self::of(subject, &listing))
    }

    fn is_owner(self) -> bool {
        matches!(self, Self::Listed | Self::Revoked)
    }
}

/// Asks `members` in order of priority.
pub async fn find(call: &Call<'_>, members: &[Member], about: About<'_>) -> Result<Found, Problem> {
    let subject = about.subject;
    if let [only] = members {
        refuse_own(&only.entity.id, subject)?;
    }
    let standings: Vec<_> = members
        .iter()
        .map(|member| Standing::at(member, subject))
        .collect();
    let owner = standings.iter().position(|standing| standing.is_owner());

    let mut precedence = Precedence::new(call);
    // Those that said 404, which an upstream also says about an entity that it has revoked.
    let mut deniers = Vec::new();
    for (rank, (member, standing)) in members.iter().zip(standings).enumerate() {
        let name = member.name();
        if *member.entity.id == *subject {
            precedence.out_of_scope(name);
            continue;
        }
        match standing {
            // Above a known owner, a fresh listing that lacks the subject saves the request.
            Standing::Unlisted(listing)
                if listing.outcome == Outcome::Hit && owner.is_some_and(|owner| rank < owner) =>
            {
                precedence.absent(name, listing);
                continue;
            }
            Standing::Revoked => {
                if let Ok(listing) = member.everyone.get().await
                    && matches!(Standing::of(subject, &listing), Standing::Revoked)
                {
                    precedence.absent(name, listing.validity());
                    return Err(absent(
                        precedence,
                        &format!("{name} has revoked this subject"),
                    ));
                }
            }
            _ => {}
        }
        let answer = match (ask(member, about).await, standing) {
            (Ok(answer), _) => answer,
            (Err(failure), Standing::Unlisted(_)) => {
                precedence.pass_over(name, failure);
                continue;
            }
            // It owns the subject, or may own it, so no lower upstream may speak in its place.
            (Err(failure), _) => return Err(problem(precedence.blocked(name, failure))),
        };
        let (statement, mut validity) = answer;
        let Some(statement) = statement else {
            precedence.absent(name, validity);
            deniers.push(member);
            continue;
        };
        for denier in deniers
            .into_iter()
            .filter(|denier| denier.may_list_revoked())
        {
            let Ok(listing) = denier.everyone.get().await else {
                validity = validity.provisional_if(true);
                continue;
            };
            if Standing::of(subject, &listing).is_owner() {
                let reason = format!(
                    "{} lists this subject, but has withdrawn its statement",
                    denier.name()
                );
                return Err(absent(precedence, &reason));
            }
        }
        let validity = precedence.answered(name, validity);
        return Ok(Found {
            statement,
            validity,
        });
    }
    Err(absent(
        precedence,
        "no upstream has a statement about this subject",
    ))
}

/// An entity's statement about itself is its configuration, and no subordinate statement
/// (Federation 1.0, section 8.1.2).
pub fn refuse_own(issuer: &str, subject: &str) -> Result<(), Problem> {
    if issuer == subject {
        return Err(Problem::bad_request("sub is the issuer itself"));
    }
    Ok(())
}

/// The 5xx for `failure`, unless it is an upstream's refusal of the client's parameters.
pub fn problem(failure: Failure) -> Problem {
    relay_refusal(&failure).unwrap_or_else(|| failure.into())
}

/// The statement of one upstream if it has one, and how long that answer holds.
async fn ask(
    member: &Member,
    about: About<'_>,
) -> Result<(Option<Arc<Document<()>>>, Validity), Failure> {
    let entity = &member.entity;
    let answer = match entity.statement(about).await {
        Ok(answer) => answer,
        // A leaf has no fetch endpoint, and no statements for as long as its configuration holds.
        Err(_)
            if member
                .known_endpoints()
                .is_some_and(|known| known.is_leaf()) =>
        {
            return Ok((None, entity.configuration(Need::Current).await?.validity()));
        }
        Err(failure) => return Err(failure),
    };
    Ok((answer.value().cloned(), answer.validity()))
}

fn absent(precedence: Precedence<'_>, reason: &str) -> Problem {
    match precedence.exhausted() {
        Ok(validity) => Problem::absent(reason.to_owned(), validity),
        Err(failure) => problem(failure),
    }
}
