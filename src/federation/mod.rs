//! OpenID Federation: the merged listings of several anchors, their subordinate statements, standing
//! in for an anchor under its own host name, and resolving trust chains.
//!
//! A [`Federation`] is one mount. Each of its upstreams is a [`Member`]: an `Entity`, which fetches
//! and verifies that upstream's configuration and statements, and the unfiltered listing of its
//! subordinates. The modules stand in layers, and imports point down:
//!
//! | Modules | Job |
//! |---|---|
//! | `resolver` | The whole tree below each upstream; `resolve` and `collection` |
//! | `stand_in`, `probe`, `insight` | Requests to an upstream's own URLs; `metagate check`; `/explain` and expiry |
//! | `merged`, `fetch` | What clients get: `list` and `list_extended`; `fetch` |
//! | `member`, `crawl` | What is held of one upstream: its listing, read to the end |
//! | `entity`, `configured` | Asking one entity for its configuration and statements |
//! | `readable` | Describing and comparing statements, for the operator |
//! | `configuration`, `endpoints`, `statement`, `jws` | Checking signed documents |
//! | `parameters`, `wire` | Query parameters, and error objects |

mod configuration;
mod configured;
mod crawl;
mod endpoints;
mod entity;
mod fetch;
mod insight;
mod jws;
mod member;
mod merged;
mod parameters;
mod probe;
mod readable;
mod resolver;
mod stand_in;
mod statement;
mod wire;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use http::{StatusCode, Uri, uri::Authority};

#[cfg(fuzzing)]
pub use self::resolver::exercise as exercise_policy;
pub use self::stand_in::Role;
use self::{
    endpoints::{Address, WELL_KNOWN},
    entity::About,
    fetch::Found,
    member::Member,
    merged::Merger,
    parameters::Parameters,
    resolver::Resolver,
    stand_in::StandIn,
};
use crate::{
    cache::{Cache, Memo, Subject},
    config::{ConfigError, FederationMount, UpstreamSettings},
    reply::{Call, Problem, Reply},
    report::{Finding, Holding, Probe, Survey},
    search::Finder,
};

/// One `[[federation]]` mount.
pub struct Federation {
    /// In order of priority.
    members: Vec<Member>,
    merger: Merger,
    resolver: Option<Resolver>,
    stands_in: bool,
    /// Built when the status page is searched.
    finder: Memo<Finder>,
}

impl Federation {
    pub fn new(
        config: &FederationMount,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let mut members = Vec::new();
        for upstream in &config.upstream {
            members.push(Member::new(upstream, defaults, cache)?);
        }
        Ok(Self {
            resolver: Resolver::new(config, &members, cache)?,
            members,
            merger: Merger::new(config, cache),
            stands_in: config.stand_in,
            finder: Memo::default(),
        })
    }

    /// Takes over what the mount of this name had found before a reload.
    pub fn inherit(&self, previous: &Self) {
        if let (Some(resolver), Some(previous)) = (&self.resolver, &previous.resolver) {
            resolver.inherit(previous);
        }
    }

    /// Answers a request below the mount's own path.
    pub async fn handle(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        call.require_get()?;

        match (call.path.trim_matches('/'), &self.resolver) {
            ("resolve", Some(resolver)) => resolver.resolve(call).await,
            ("collection", Some(resolver)) => {
                let reply = resolver.collection(call).await;
                Ok(call.open_to_browsers(reply?))
            }
            (WELL_KNOWN, Some(resolver)) => resolver.configuration(call).await,
            ("list", _) => {
                let members = Member::named_by_iss(&self.members, Parameters(call.query()))?;
                self.merger.list(call, members).await
            }
            ("list_extended", _) => self.merger.list_extended(call, &self.members).await,
            ("fetch", _) => self.fetch(call).await,
            (_, Some(_)) => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "the endpoints here are list, list_extended, fetch, resolve and collection",
            )),
            (_, None) => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "the endpoints here are list, list_extended and fetch",
            )),
        }
    }

    async fn fetch(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let parameters = Parameters(call.query());
        let subject = parameters.required("sub")?;
        let members = Member::named_by_iss(&self.members, parameters)?;
        let Found {
            statement,
            validity,
        } = fetch::find(call, members, About::subject(&subject)).await?;
        // Between several upstreams, dates can go backwards.
        let last_modified = statement
            .last_modified
            .as_ref()
            .filter(|_| self.members.len() == 1);
        Ok(call.found(&statement, validity, last_modified).await)
    }

    /// Whether a request for `path` below the mount is for its own resolver, which an anchor may
    /// advertise. Only an entity on another host than the resolver's keeps such a path on its own host.
    pub fn keeps(&self, authority: &Authority, target: &Uri, path: &str) -> bool {
        let is_own_path = matches!(path.trim_matches('/'), "resolve" | "collection");
        let Some(resolver) = self.resolver.as_ref().filter(|_| is_own_path) else {
            return false;
        };
        let address = Address { authority, target };
        let is_upstreams_host = |member: &Member| address.is_at_host_of(member.entity.base.url());
        let is_fronted = || {
            self.members.iter().any(is_upstreams_host)
                || resolver.role(address, Some(path)).is_some()
        };
        resolver.is_own_host(address) || !is_fronted()
    }

    /// None unless the request is, or may be, for the URL of an entity that the mount stands in for.
    /// `below_mount` is the rest of its path, if it also lies below some mount.
    pub fn role(
        &self,
        authority: &Authority,
        target: &Uri,
        below_mount: Option<&str>,
    ) -> Option<Role> {
        if !self.stands_in {
            return None;
        }
        let address = Address { authority, target };
        let resolver = self.resolver.as_ref();
        let beside_mounts = resolver.filter(|_| below_mount.is_none());
        Role::of_upstream(&self.members, address)
            .or_else(|| resolver?.role(address, below_mount))
            .or_else(|| beside_mounts?.role_of_new_key_set(address))
            .or_else(|| Role::on_upstream_host(&self.members, address, below_mount))
            .or_else(|| beside_mounts?.role_in_doubt(address))
    }

    /// Answers a request to an upstream's own URL, as that upstream alone would.
    pub async fn stand_in(
        &self,
        call: &Call<'_>,
        role: Role,
        body: Bytes,
    ) -> Result<Reply, Problem> {
        let stand_in = StandIn {
            call,
            members: &self.members,
            merger: &self.merger,
        };
        stand_in.answer(role, body).await
    }

    pub fn refuse(call: &Call<'_>, problem: Problem) -> Reply {
        wire::refuse(call, problem)
    }

    pub async fn keep_fresh(&self) {
        join_all(self.members.iter().enumerate().map(async |(rank, member)| {
            member.keep_fresh().await;
            if let Some(resolver) = &self.resolver {
                resolver.keep_fresh(rank).await;
            }
        }))
        .await;
    }

    pub fn survey(&self, survey: &mut Survey) {
        survey.expiries.extend(self.expiries());
        if let Some(resolver) = &self.resolver {
            resolver.survey(survey);
        }
    }

    pub async fn probe(&self, probe: &Probe) -> Vec<Finding> {
        let mut findings = Vec::new();
        if probe.network {
            for member in &self.members {
                probe::examine(member, &mut findings).await;
            }
        }
        findings
    }

    pub fn holdings(&self) -> Vec<Holding> {
        let listings = self.members.iter().flat_map(Member::holdings);
        listings
            .chain(self.resolver.iter().flat_map(Resolver::holdings))
            .collect()
    }

    pub fn upstreams(&self) -> Vec<String> {
        self.members
            .iter()
            .map(|member| member.name().into())
            .collect()
    }

    /// What the cache files the statements about an entity under.
    pub fn subjects(entity_id: &str) -> Vec<Subject> {
        vec![Subject::of(entity_id)]
    }
}

/// For the fuzzer: no page, statement or query may cause a panic.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    merged::exercise(&text, crawl::exercise(input));
    let _ = jws::Token::parse(&text, 128);
    let _ = serde_json::from_slice(input).map(|set| jws::Keys::read(&set));
}
