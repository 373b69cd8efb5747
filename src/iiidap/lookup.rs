//! `identifier/`, which asks the one node that the prefix is routed to.

use http::{HeaderValue, header};

use super::{
    Iiidap,
    directory::Directory,
    identifier::Identifier,
    node::{Node, Object, Question},
};
use crate::{
    cache::Answer,
    reply::{Call, Precedence, Problem, Reply},
    upstream::{Cause, Failure},
};

impl Iiidap {
    pub(super) async fn lookup(
        &self,
        call: &Call<'_>,
        identifier: Identifier<'_>,
    ) -> Result<Reply, Problem> {
        let (directory, table_validity) = self.directory().await?;
        let directory = directory.value()?;
        let Some(node) = directory.route(identifier.prefix()) else {
            return Err(Problem::absent(
                "the bootstrap table has no route for this prefix",
                table_validity,
            ));
        };
        let mut precedence = Precedence::new(call);
        let answer = match self.ask_owner(call, directory, node, &identifier).await {
            Ok(answer) => answer,
            Err(failure) => return Err(relay(precedence.blocked(node.name(), failure))),
        };
        let reply = match answer.value() {
            Some(object) => {
                let validity = precedence.answered(node.name(), answer.validity());
                call.found(object, validity, None).await
            }
            None => {
                precedence.absent(node.name(), answer.validity());
                let reason = "the node does not know this identifier";
                Self::refuse(call, Problem::absent(reason, precedence.exhausted()?))
            }
        };
        if !node.takes_authorization {
            return Ok(reply);
        }
        let vary = HeaderValue::from_static("Accept-Encoding, Authorization");
        Ok(reply.with(header::VARY, vary))
    }

    /// Asks the node that `identifier` is routed to, as the client if the node is set up for that.
    async fn ask_owner(
        &self,
        call: &Call<'_>,
        directory: &Directory,
        node: &Node,
        identifier: &Identifier<'_>,
    ) -> Result<Answer<Object>, Failure> {
        let question = Question::Identifier(identifier);
        let answer = match call.head.headers.get(header::AUTHORIZATION) {
            Some(authorization) if node.takes_authorization => {
                Box::pin(node.ask_on_behalf(&self.cache, &question, authorization)).await?
            }
            _ => node.ask(&self.cache, &question).await?,
        };
        if let Some(object) = answer.value()
            && !directory.lets_speak(node, object.parsed.other_prefix.as_deref())
        {
            let problem = "it answered with an identifier that belongs to another node";
            return Err(Failure::invalid(problem).of(node.name()));
        }
        Ok(answer)
    }
}

/// A node's refusal of a routed lookup is meant for the client. Any other failure is a 5xx.
fn relay(failure: Failure) -> Problem {
    let Cause::Status(answer) = failure.cause.clone() else {
        return failure.into();
    };
    if !matches!(answer.status().as_u16(), 400 | 401 | 403 | 422 | 429) {
        return failure.into();
    }
    let mut problem = Problem::from(failure).with_status(answer.status());
    if let Some(description) = &answer.description {
        problem.description = description.to_string().into();
    }
    if let Some(wait) = answer.retry_after {
        problem = problem.retry_after(wait);
    }
    for challenge in &answer.challenges {
        if let Ok(value) = HeaderValue::from_str(challenge) {
            problem = problem.with(header::WWW_AUTHENTICATE, value);
        }
    }
    problem
}
