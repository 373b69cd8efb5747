//! Passing a node's "no" on to the client, with the node's reason.

use http::{HeaderValue, StatusCode, header};

use crate::{
    reply::Problem,
    upstream::{ErrorAnswer, Failure},
};

/// A node's 4xx is meant for the client. Any other failure is a 5xx.
pub fn relay(failure: &Failure) -> Problem {
    let mut problem = Problem::from(failure.clone());
    let Some(answer) = failure.answer().filter(|_| is_for_client(failure)) else {
        return problem;
    };
    if let Some(wait) = answer.retry_after {
        problem = problem.retry_after(wait);
    }
    for challenge in &answer.challenges {
        if let Ok(value) = HeaderValue::from_str(challenge) {
            problem = problem.with(header::WWW_AUTHENTICATE, value);
        }
    }
    with_reason(problem.with_status(answer.status()), Some(answer))
}

/// Why several nodes gave no answer, if any of them failed.
///
/// An outage comes before a refusal, because the node that is down might have answered.
pub fn relay_worst(failures: &[Failure]) -> Option<Problem> {
    let outage = failures.iter().find(|failure| !is_for_client(failure));
    outage.or(failures.first()).map(relay)
}

/// `problem` in the node's own words and language, if it gave any.
pub fn with_reason(mut problem: Problem, answer: Option<&ErrorAnswer>) -> Problem {
    let Some(ErrorAnswer {
        description: Some(description),
        lang,
        ..
    }) = answer
    else {
        return problem;
    };
    problem.description = description.to_string().into();
    match lang.as_deref().map(HeaderValue::from_str) {
        Some(Ok(lang)) => problem.with(header::CONTENT_LANGUAGE, lang),
        _ => problem,
    }
}

fn is_for_client(failure: &Failure) -> bool {
    failure.is_refusal() || failure.has_status(StatusCode::TOO_MANY_REQUESTS)
}
