//! `identifier/`, which asks the one node that the prefix is routed to.

use http::{HeaderValue, header};

use super::{
    Iiidap,
    directory::Directory,
    identifier::Identifier,
    message::Object,
    node::{Node, Question},
    refusal,
};
use crate::{
    cache::Answer,
    reply::{Call, Problem, Reply},
    upstream::Failure,
};

impl Iiidap {
    pub(super) async fn lookup(
        &self,
        call: &Call<'_>,
        identifier: Identifier<'_>,
    ) -> Result<Reply, Problem> {
        let prefix = identifier.prefix();
        let routing = self.routing(Some(prefix)).await?;
        let directory = routing.directory.value()?;
        let no_table = routing.no_table.filter(|_| !self.planner.overrides(prefix));
        let mut precedence = self.precedence(call, no_table);
        let Some(node) = directory.route(prefix) else {
            let validity = precedence.exhausted()?.and(routing.validity);
            let reason = "the bootstrap table has no route for this prefix";
            return Err(Problem::absent(reason, validity));
        };
        let answer = match self.ask_owner(call, directory, node, &identifier).await {
            Ok(answer) => answer,
            Err(failure) => return Err(refusal::relay(&precedence.blocked(node.name(), failure))),
        };
        let reply = match answer.value() {
            Some(object) => {
                let validity = precedence.answered(node.name(), answer.validity());
                call.found(object, validity, None).await
            }
            None => {
                precedence.absent(node.name(), answer.validity());
                let reason = "the node does not know this identifier";
                let absence = Problem::absent(reason, precedence.exhausted()?);
                Self::refuse(call, refusal::with_reason(absence, answer.reason()))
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
