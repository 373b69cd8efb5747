//! OpenID Federation: the merged listings of several anchors, their subordinate statements, and
//! standing in for an anchor under its own host name.

mod anchor;
mod crawl;
mod index;
mod jws;
mod listing;
mod lists;
mod merge;
mod page;
mod probe;
mod query;
mod stand_in;
mod statement;

use std::sync::Arc;

use futures_util::future::join_all;
use http::StatusCode;
use serde_json::json;

pub use self::stand_in::Role;
use self::{
    anchor::Anchor,
    crawl::Crawl,
    query::{Selection, parameter},
};
use crate::{
    budget::Budget,
    cache::{Cache, Resident, Subject},
    config::{ConfigError, FederationMount, UpstreamSettings},
    digest::Digest,
    reply::{Call, Outcome, Problem, Reply, Validity},
    report::Holding,
    upstream::Failure,
};

/// Real clients reject a `charset` here.
const JSON: &str = "application/json";

/// How many distinct sets of filters and claims are remembered as paid for.
const KNOWN_SELECTIONS: u64 = 1000;

pub struct Federation {
    cache: Arc<Cache>,
    /// In order of priority.
    members: Vec<Member>,
    page_size: usize,
    custom_filters: Vec<String>,
    partial_listings: bool,
    stand_in: bool,
    crawl_budget: Budget,
    known_selections: moka::sync::Cache<Digest, ()>,
}

/// One upstream of the mount.
struct Member {
    anchor: Arc<Anchor>,
    /// Its unfiltered listing, which fixes the entities that it owns.
    everyone: Resident<Crawl>,
}

impl Federation {
    pub fn new(
        config: &FederationMount,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let member = |upstream| {
            let anchor = Arc::new(Anchor::new(upstream, defaults, cache)?);
            let crawl = Crawl::new(&anchor, Selection::default());
            Ok(Member {
                everyone: Resident::new(cache, crawl.key(), crawl),
                anchor,
            })
        };
        Ok(Self {
            cache: Arc::clone(cache),
            members: config
                .upstream
                .iter()
                .map(member)
                .collect::<Result<_, _>>()?,
            page_size: config.page_size.get(),
            custom_filters: config.custom_filters.0.clone(),
            partial_listings: config.partial_listings,
            stand_in: config.stand_in,
            crawl_budget: Budget::new(config.crawl_budget, &cache.network.clock),
            known_selections: moka::sync::Cache::builder()
                .max_capacity(KNOWN_SELECTIONS)
                .eviction_policy(moka::policy::EvictionPolicy::lru())
                .build(),
        })
    }

    pub async fn handle(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        call.require_get()?;
        match call.path.trim_matches('/') {
            "list" => self.list(call, &self.members).await,
            "list_extended" => self.list_extended(call, &self.members).await,
            "fetch" => self.fetch(call, &self.members).await,
            _ => Err(Problem::new(
                StatusCode::NOT_FOUND,
                "the endpoints here are list, list_extended and fetch",
            )),
        }
    }

    pub fn refuse(call: &Call<'_>, problem: Problem) -> Reply {
        let code = problem.code.unwrap_or(match problem.status.as_u16() {
            401 | 403 => "invalid_client",
            404 => "not_found",
            429 | 502..=504 => "temporarily_unavailable",
            500.. => "server_error",
            _ => "invalid_request",
        });
        let body = json!({"error": code, "error_description": problem.description}).to_string();
        call.refuse(problem, JSON, body)
    }

    /// The statement about `sub` from the first of `members` that has one.
    async fn fetch(&self, call: &Call<'_>, members: &[Member]) -> Result<Reply, Problem> {
        let subject = parameter(call.query(), "sub")
            .ok_or_else(|| Problem::bad_request("the parameter sub is missing"))?;
        let members = match parameter(call.query(), "iss") {
            None => members,
            Some(issuer) => members
                .iter()
                .find(|member| member.anchor.id == issuer)
                .map(std::slice::from_ref)
                .ok_or_else(|| {
                    Problem::new(StatusCode::NOT_FOUND, "iss names none of the upstreams")
                        .coded("invalid_issuer")
                })?,
        };
        // Whether each lists the subject, as far as that is known without asking.
        let listed = |member: &Member| {
            let listing = member.everyone.peek()?;
            Some((
                listing.value()?.index.contains(&subject),
                listing.validity(),
            ))
        };
        let listed: Vec<_> = members.iter().map(listed).collect();
        let owner = listed
            .iter()
            .position(|listed| matches!(listed, Some((true, _))));
        let (mut validity, mut failure) = (Validity::NEUTRAL, None::<Failure>);
        for (index, (member, listed)) in members.iter().zip(listed).enumerate() {
            if let Some((false, listing)) = listed
                && listing.outcome == Outcome::Hit
                && owner.is_some_and(|owner| index < owner)
            {
                validity = validity.and(listing);
                continue;
            }
            match member.anchor.statement(&subject).await {
                Ok(answer) => {
                    validity = validity.and(answer.validity());
                    if let Some(statement) = answer.value() {
                        let validity = validity.provisional_if(failure.is_some());
                        let last_modified = statement
                            .last_modified
                            .as_ref()
                            .filter(|_| self.members.len() == 1);
                        return Ok(call.found(statement, validity, last_modified).await);
                    }
                }
                Err(error) if matches!(listed, Some((false, _))) => {
                    failure = failure.or(Some(error))
                }
                Err(error) => return Err(relay_refusal(&error).unwrap_or_else(|| error.into())),
            }
        }
        Err(match failure {
            Some(failure) => relay_refusal(&failure).unwrap_or_else(|| failure.into()),
            None => Problem::absent("no upstream has a statement about this subject", validity),
        })
    }

    pub async fn keep_fresh(&self) {
        join_all(self.members.iter().map(async |member| {
            member.anchor.keep_fresh().await;
            member.everyone.keep_fresh("listing").await;
        }))
        .await;
    }

    pub fn holdings(&self) -> Vec<Holding> {
        let report = |Member { anchor, everyone }: &Member| {
            let listing = everyone.report("listing", anchor.name(), |listing| listing.index.len());
            anchor.holding().into_iter().chain([Holding {
                crawl_progress: everyone.source().progress(),
                ..listing
            }])
        };
        self.members.iter().flat_map(report).collect()
    }

    pub fn upstreams(&self) -> Vec<String> {
        self.members
            .iter()
            .map(|member| member.anchor.name().into())
            .collect()
    }

    /// What the cache files the statements about an entity under.
    pub fn subjects(entity_id: &str) -> Vec<Subject> {
        vec![Subject::of(entity_id)]
    }
}

/// The `error` of an upstream's error object.
fn error_code(body: &[u8]) -> Option<String> {
    Some(
        serde_json::from_slice::<serde_json::Value>(body)
            .ok()?
            .get("error")?
            .as_str()?
            .into(),
    )
}

/// An upstream's 400 for a parameter that came from the client.
fn relay_refusal(failure: &Failure) -> Option<Problem> {
    let response = failure
        .response()
        .filter(|response| response.status == StatusCode::BAD_REQUEST)?;
    let code = error_code(&response.body)?;
    let code = ["unsupported_parameter", "invalid_request"]
        .into_iter()
        .find(|known| *known == code)?;
    Some(Problem::bad_request(format!("{failure} ({code})")).coded(code))
}

/// For the fuzzer: no page, statement or query may cause a panic.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    let pages = [
        listing::Page::from_extended(input, true, 128),
        listing::Page::from_plain(input, 128),
    ];
    let leaves = pages.into_iter().flatten().map(|page| listing::Leaf {
        url: String::new(),
        validators: Default::default(),
        page: page.into(),
    });
    for leaves in [
        leaves.collect(),
        postcard::from_bytes(input).unwrap_or_default(),
    ] {
        merge::Merge {
            listings: vec![Some(listing::Listing::new(leaves, None).into())],
            owners: Vec::new(),
        }
        .from("")
        .count();
    }
    let _ = (
        query::PageQuery::parse(&text, &[], 1000),
        jws::Token::parse(&text, 128),
        serde_json::from_slice(input).map(|set| jws::Keys::read(&set)),
    );
}
