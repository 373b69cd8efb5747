//! `fetch`: the subordinate statement about an entity, from the highest upstream that has one.

use http::StatusCode;

use super::{member::Member, parameters::Parameters, wire::relay_refusal};
use crate::{
    reply::{Call, Outcome, Precedence, Problem, Reply, Validity},
    upstream::Failure,
};

/// What an upstream's listing says about the subject, as far as that is known without asking.
#[derive(Clone, Copy)]
enum Standing {
    /// There is no usable copy of its listing.
    Unknown,
    Listed,
    /// With the validity of the listing that lacks the subject.
    Unlisted(Validity),
}

impl Standing {
    fn at(member: &Member, subject: &str) -> Self {
        let Some(answer) = member.everyone.peek() else {
            return Self::Unknown;
        };
        match answer.value() {
            None => Self::Unknown,
            Some(listing) if listing.index.contains(subject) => Self::Listed,
            Some(_) => Self::Unlisted(answer.validity()),
        }
    }
}

/// `is_sole` says that the mount has one upstream, whose `Last-Modified` can then be passed on.
pub async fn answer(call: &Call<'_>, members: &[Member], is_sole: bool) -> Result<Reply, Problem> {
    let parameters = Parameters(call.query());
    let subject = parameters.required("sub")?;
    let members = named_by_iss(members, parameters)?;
    let standings: Vec<_> = members
        .iter()
        .map(|member| Standing::at(member, &subject))
        .collect();
    let owner = standings
        .iter()
        .position(|standing| matches!(standing, Standing::Listed));

    let mut precedence = Precedence::new(call);
    for (rank, (member, standing)) in members.iter().zip(standings).enumerate() {
        let name = member.anchor.name();
        // Above a known owner, a fresh listing that lacks the subject saves the request.
        if let Standing::Unlisted(listing) = standing
            && listing.outcome == Outcome::Hit
            && owner.is_some_and(|owner| rank < owner)
        {
            precedence.absent(name, listing);
            continue;
        }
        let answer = match (member.anchor.statement(&subject).await, standing) {
            (Ok(answer), _) => answer,
            (Err(failure), Standing::Unlisted(_)) => {
                precedence.pass_over(name, failure);
                continue;
            }
            // It owns the subject, or may own it, so no lower upstream may speak in its place.
            (Err(failure), _) => return Err(problem(precedence.blocked(name, failure))),
        };
        let Some(statement) = answer.value() else {
            precedence.absent(name, answer.validity());
            continue;
        };
        let validity = precedence.answered(name, answer.validity());
        let last_modified = statement.last_modified.as_ref().filter(|_| is_sole);
        return Ok(call.found(statement, validity, last_modified).await);
    }
    let validity = precedence.exhausted().map_err(problem)?;
    Err(Problem::absent(
        "no upstream has a statement about this subject",
        validity,
    ))
}

/// The one of `members` that the parameter `iss` names, or all of them if there is none.
fn named_by_iss<'a>(
    members: &'a [Member],
    parameters: Parameters<'_>,
) -> Result<&'a [Member], Problem> {
    let Some(issuer) = parameters.first("iss") else {
        return Ok(members);
    };
    match members.iter().find(|member| member.anchor.id == issuer) {
        Some(member) => Ok(std::slice::from_ref(member)),
        None => Err(
            Problem::new(StatusCode::NOT_FOUND, "iss names none of the upstreams")
                .coded("invalid_issuer"),
        ),
    }
}

fn problem(failure: Failure) -> Problem {
    relay_refusal(&failure).unwrap_or_else(|| failure.into())
}
