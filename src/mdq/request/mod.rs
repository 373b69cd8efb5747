//! What a request asks for, in which media type, and the reply to it.

mod accept;
mod cors;
mod other_types;
mod saml;
mod slashes;
mod wanted;

use http::{HeaderValue, StatusCode, Version, header};

use self::accept::Accepted;
pub use self::{
    accept::{JSON, SAML, prefers_json, refusal},
    wanted::{Wanted, transformed},
};
use super::{Mdq, publish::discovery::Question};
use crate::reply::{Call, Problem, Reply};

const VARY: HeaderValue = HeaderValue::from_static("Accept, Accept-Charset, Accept-Encoding");

impl Mdq {
    pub async fn handle(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let reply = match cors::preflight(call) {
            Some(reply) => reply,
            None => self
                .answer(call)
                .await
                .map_err(|problem| self.explain_slashes(call, problem))?,
        };
        Ok(with_common_headers(call, reply))
    }

    async fn answer(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        if call.head.version < Version::HTTP_11 {
            return Err(Problem::new(
                StatusCode::HTTP_VERSION_NOT_SUPPORTED,
                "MDQ needs HTTP/1.1 or later",
            ));
        }
        call.require_get()?;
        let wanted = Wanted::parse(call.path);
        if let Some(discovery) = &self.discovery
            && let Some(question) = Question::read(call, wanted.as_ref().ok())
            && let Some(reply) = Box::pin(self.discover(discovery, call, question)).await?
        {
            return Ok(reply);
        }
        let wanted = wanted?;
        let collection = self.collection_named(&wanted);
        let mut accepted = Accepted::read(&call.head.headers);
        // What is made here takes the place of the upstreams' own, in any type.
        if collection.is_some() {
            accepted.others.clear();
        } else if self.discovery.is_some() {
            accepted.others.retain(|kind| !kind.ends_with("json"));
        }
        let mut problem = None;
        for media_type in &accepted.others {
            match Box::pin(self.in_other_type(call, &wanted, media_type)).await {
                Ok(Some(reply)) => return Ok(reply),
                Ok(None) => {}
                Err(first) => problem = problem.or(Some(first)),
            }
        }
        let Some(media_type) = accepted.saml else {
            let description = "no upstream has this in a media type that Accept lists";
            return Err(problem.unwrap_or(Problem::new(StatusCode::NOT_ACCEPTABLE, description)));
        };
        let mut reply = match (collection, &wanted) {
            (Some(collection), _) => Box::pin(self.own_collection(call, collection)).await?,
            (None, Wanted::All) => Box::pin(self.all_entities(call)).await?,
            (None, Wanted::Path(_)) => Box::pin(self.upstream_collection(call, &wanted)).await?,
            (None, Wanted::Name(..) | Wanted::Hash(_)) => self.lookup(call, &wanted).await?,
        };
        if media_type != SAML && reply.response.status() == StatusCode::OK {
            reply = reply.with(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        }
        Ok(reply)
    }

    pub fn refuse(call: &Call<'_>, problem: Problem) -> Reply {
        let body = format!("{}\n", problem.description);
        let reply = call.refuse(problem, "text/plain; charset=utf-8", body);
        with_common_headers(call, reply)
    }
}

fn with_common_headers(call: &Call<'_>, reply: Reply) -> Reply {
    call.open_to_browsers(reply.with(header::VARY, VARY))
}
