//! Answering at an entity's own URLs, for clients that take them from its signed configuration.
//!
//! A [`Role`] says whose URL a request is for, and [`StandIn`] answers as that entity alone would.
//! Configurations, statements and listings come from the same cache entries as at the mount. The
//! answers of other endpoints are cached as they are (`query`), and a POST is passed on (`relay`).

mod query;
mod relay;
mod role;

use std::sync::Arc;

use bytes::Bytes;
use http::{StatusCode, header};

pub use self::role::Role;
use self::{relay::relay, role::Addressee};
use super::{
    endpoints::{Address, Endpoint, Kind},
    entity::{About, Entity, Need},
    fetch::{self, Found},
    member::Member,
    merged::Merger,
    parameters::Parameters,
    wire::{unavailable, with_cors},
};
use crate::{
    cache::Document,
    reply::{Call, Problem, Reply, Validity},
};

/// One request to an entity's own URL.
pub struct StandIn<'a> {
    pub call: &'a Call<'a>,
    pub members: &'a [Member],
    pub merger: &'a Merger,
}

impl StandIn<'_> {
    pub async fn answer(&self, role: Role, body: Bytes) -> Result<Reply, Problem> {
        let (entity, endpoint) = match role.0 {
            Addressee::Configuration(entity) => return self.configuration(&entity, body).await,
            Addressee::Endpoint(entity, endpoint) => (entity, endpoint),
            Addressee::InDoubt(failure) => return Err(unavailable(failure)),
            Addressee::Unrecognised(candidates) => self.recognise(candidates).await?,
        };
        if relay::is_needed(self.call.head) {
            return relay(self.call, &entity, &endpoint, body).await;
        }
        self.require_get()?;
        let result = match endpoint.kind {
            Kind::Fetch => return self.fetch(&entity).await,
            Kind::List => self.list(&entity).await,
            Kind::ExtendedList => match self.member(&entity) {
                Some(member) => self.extended_list(member, &endpoint).await,
                None => return query::answer(self.call, &entity, &endpoint).await,
            },
            _ => return query::answer(self.call, &entity, &endpoint).await,
        };
        self.with_cors_of(&entity, result).await
    }

    fn require_get(&self) -> Result<(), Problem> {
        self.call
            .require_get()
            .map_err(|problem| problem.allowing("GET, HEAD, POST"))
    }

    /// None unless `entity` is an upstream.
    fn member(&self, entity: &Arc<Entity>) -> Option<&Member> {
        self.members
            .iter()
            .find(|member| Arc::ptr_eq(&member.entity, entity))
    }

    /// The endpoint of one of `candidates` that the request is for. While a candidate's endpoints are
    /// unknown there is no 404, which at a fetch endpoint would mean that the subject is revoked.
    async fn recognise(
        &self,
        candidates: Vec<Arc<Entity>>,
    ) -> Result<(Arc<Entity>, Endpoint), Problem> {
        let not_found = Problem::new(
            StatusCode::NOT_FOUND,
            "nothing is mounted at this host and path",
        );
        let Some(authority) = &self.call.authority() else {
            return Err(not_found);
        };
        let address = Address {
            authority,
            target: &self.call.head.uri,
        };
        let mut outage = None;
        for entity in candidates {
            match entity.endpoints().await {
                Ok(endpoints) => {
                    if let Some(endpoint) = endpoints.at(address) {
                        return Ok((entity, endpoint.clone()));
                    }
                }
                // Most paths are no entity, and a web server may say that in any way.
                Err(failure) if entity.configured().is_none() && !failure.is_outage() => {}
                Err(failure) => outage = outage.or(Some(failure)),
            }
        }
        Err(outage.map_or(not_found, Problem::from))
    }

    async fn configuration(&self, entity: &Entity, body: Bytes) -> Result<Reply, Problem> {
        if relay::is_needed(self.call.head) {
            return relay(self.call, entity, &entity.configuration_endpoint(), body).await;
        }
        self.require_get()?;
        let answer = entity.configuration(Need::Current).await?;
        match answer.value() {
            Some(document) => Ok(self.send(document, answer.validity()).await),
            None => Err(Problem::absent(
                "no entity has this identifier",
                answer.validity(),
            )),
        }
    }

    async fn fetch(&self, entity: &Arc<Entity>) -> Result<Reply, Problem> {
        match self.find_statement(entity).await {
            Ok(found) => Ok(self.send(&found.statement, found.validity).await),
            Err(problem) => self.with_cors_of(entity, Err(problem)).await,
        }
    }

    async fn find_statement(&self, entity: &Arc<Entity>) -> Result<Found, Problem> {
        let parameters = Parameters(self.call.query());
        let subject = parameters.required("sub")?;
        let audience = parameters.first("aud");
        let about = About {
            subject: &subject,
            audience: audience.as_deref(),
        };
        if let Some(member) = self.member(entity) {
            let alone = Member::named_by_iss(std::slice::from_ref(member), parameters)?;
            return fetch::find(self.call, alone, about).await;
        }
        fetch::refuse_own(&entity.in_force().await?.id, &subject)?;
        let answer = entity.statement(about).await.map_err(fetch::problem)?;
        let validity = answer.validity();
        match answer.value().cloned() {
            Some(statement) => Ok(Found {
                statement,
                validity,
            }),
            None => Err(Problem::absent(
                "it has no statement about this subject",
                validity,
            )),
        }
    }

    async fn list(&self, entity: &Arc<Entity>) -> Result<Reply, Problem> {
        let Some(member) = self.member(entity) else {
            return self.merger.own_list(self.call, entity).await;
        };
        let alone = std::slice::from_ref(member);
        if member.is_plain() {
            return self.merger.list(self.call, alone).await;
        }
        let own_list = self.merger.own_list(self.call, entity);
        if member.everyone.peek().is_none() {
            return own_list.await;
        }
        // The extended listing is at hand, and will do if the plain list is down or slow.
        let slow_wait = entity.upstream.lifetimes().slow_wait;
        match tokio::time::timeout(slow_wait, own_list).await {
            Ok(Err(problem)) if !problem.status.is_server_error() => Err(problem),
            Ok(Ok(reply)) => Ok(reply),
            _ => match self.merger.list(self.call, alone).await {
                Ok(reply) => Ok(reply),
                Err(_) => self.merger.own_list(self.call, entity).await,
            },
        }
    }

    /// A listing that cannot be kept is not crawled for one page: the client pages at the upstream.
    async fn extended_list(&self, member: &Member, endpoint: &Endpoint) -> Result<Reply, Problem> {
        let has_our_cursor = matches!(Parameters(self.call.query()).cursor(), Ok(Some(_)));
        if member.forces_crawls() && !has_our_cursor {
            let relayed = relay(self.call, &member.entity, endpoint, Bytes::new()).await;
            let is_answered = relayed
                .as_ref()
                .is_ok_and(|reply| !reply.response.status().is_server_error());
            if is_answered || member.everyone.peek().is_none() {
                return relayed;
            }
        }
        self.merger
            .list_extended(self.call, std::slice::from_ref(member))
            .await
    }

    async fn send<P: Send + Sync + 'static>(
        &self,
        document: &Arc<Document<P>>,
        validity: Validity,
    ) -> Reply {
        let last_modified = document.last_modified.as_ref();
        let reply = self.call.found(document, validity, last_modified).await;
        with_cors(reply, document.allow_origin.as_ref())
    }

    /// Listings and errors are made here, so they take the CORS header of the entity's configuration.
    async fn with_cors_of(
        &self,
        entity: &Arc<Entity>,
        result: Result<Reply, Problem>,
    ) -> Result<Reply, Problem> {
        let endpoints = match self.member(entity) {
            Some(member) => member.known_endpoints(),
            None if result
                .as_ref()
                .is_err_and(|problem| problem.status.is_server_error()) =>
            {
                None
            }
            None => entity.endpoints().await.ok(),
        };
        let Some(origin) = endpoints.and_then(|endpoints| endpoints.allow_origin.clone()) else {
            return result;
        };
        match result {
            Ok(reply) => Ok(with_cors(reply, Some(&origin))),
            Err(problem) => Err(problem.with(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin)),
        }
    }
}
