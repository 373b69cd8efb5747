//! The SAML Metadata Query protocol: `entities` and `entities/<identifier>` over several upstreams.

mod accept;
mod lookup;
mod other_types;
mod probe;
mod publish;
mod scope;
mod source;
mod wanted;
mod xml;

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use http::{HeaderValue, StatusCode, Version, header};

use self::{
    accept::{Accepted, SAML},
    source::Source,
    wanted::Wanted,
    xml::Signer,
};
use crate::{
    base_url::Segment,
    cache::{Cache, Memo, Subject},
    config::{ConfigError, MdqMount, UpstreamSettings},
    reply::{Call, Problem, Reply, Representation},
    report::Holding,
};

const VARY: HeaderValue = HeaderValue::from_static("Accept, Accept-Charset, Accept-Encoding");

pub struct Mdq {
    cache: Arc<Cache>,
    /// In order of priority.
    sources: Vec<Source>,
    signer: Option<Arc<Signer>>,
    signed_validity: Duration,
    pass_over: bool,
    /// `entities`, where it has to be composed here.
    merged: Memo<Representation>,
}

impl Mdq {
    pub fn new(
        config: &MdqMount,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let signer = config
            .signing
            .as_ref()
            .map(Signer::new)
            .transpose()?
            .map(Arc::new);
        Ok(Self {
            cache: Arc::clone(cache),
            sources: config
                .upstream
                .iter()
                .map(|upstream| Source::new(upstream, defaults, cache))
                .collect::<Result<_, _>>()?,
            signed_validity: config.signed_validity,
            pass_over: config.pass_over.unwrap_or(signer.is_none()),
            merged: Memo::default(),
            signer,
        })
    }

    pub async fn handle(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        if call.head.version < Version::HTTP_11 {
            return Err(Problem::new(
                StatusCode::HTTP_VERSION_NOT_SUPPORTED,
                "MDQ needs HTTP/1.1 or later",
            ));
        }
        call.require_get()?;
        let (wanted, accepted) = (
            Wanted::parse(call.path)?,
            Accepted::read(&call.head.headers),
        );
        let mut problem = None;
        for media_type in &accepted.others {
            match Box::pin(self.in_other_type(call, &wanted, media_type)).await {
                Ok(Some(reply)) => return Ok(reply.with(header::VARY, VARY)),
                Ok(None) => {}
                Err(first) => problem = problem.or(Some(first)),
            }
        }
        let Some(media_type) = accepted.saml else {
            let description = "no upstream has this in a media type that Accept lists";
            return Err(problem.unwrap_or(Problem::new(StatusCode::NOT_ACCEPTABLE, description)));
        };
        let mut reply = match wanted {
            Wanted::All => Box::pin(self.all_entities(call)).await?,
            _ => self.lookup(call, &wanted).await?,
        };
        if media_type != SAML && reply.response.status() == StatusCode::OK {
            reply = reply.with(header::CONTENT_TYPE, HeaderValue::from_static(media_type));
        }
        Ok(reply.with(header::VARY, VARY))
    }

    pub fn refuse(call: &Call<'_>, problem: Problem) -> Reply {
        let body = format!("{}\n", problem.description);
        call.refuse(problem, "text/plain; charset=utf-8", body)
            .with(header::VARY, VARY)
    }

    /// Responders are not contacted until a client asks.
    pub async fn keep_fresh(&self) {
        let aggregates = self
            .sources
            .iter()
            .filter(|source| source.responder.is_none());
        join_all(aggregates.map(|source| source.all.keep_fresh("aggregate"))).await;
    }

    pub fn holdings(&self) -> Vec<Holding> {
        let report = |source: &Source| {
            let holding = source.all.report("aggregate", &source.name, |aggregate| {
                aggregate.parsed.entities().len()
            });
            (source.responder.is_none() || holding.bytes > 0).then_some(holding)
        };
        self.sources.iter().filter_map(report).collect()
    }

    pub fn upstreams(&self) -> Vec<String> {
        self.sources
            .iter()
            .map(|source| source.name.clone())
            .collect()
    }

    /// What the cache files an entityID, its hash or a collection's path under.
    pub fn subjects(identifier: &str) -> Vec<Subject> {
        Segment::new(identifier.as_bytes())
            .map(|identifier| Wanted::identified(identifier).subject())
            .into_iter()
            .collect()
    }
}

/// For the fuzzer: what is composed from a good document must be a good document.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    use crate::{clock::Timestamp, digest::Digest};
    let Ok(outline) = xml::Outline::read(&bytes::Bytes::copy_from_slice(input), 64) else {
        return;
    };
    let size_limit = (usize::MAX, "");
    let composer = xml::Composer {
        signer: None,
        not_after: Timestamp::NEVER,
        now: Timestamp::EPOCH,
        inputs: Digest::default(),
        size_limit,
    };
    let entities = outline
        .entities()
        .iter()
        .map(|entity| composer.entity(&outline, entity));
    for output in entities.chain([composer.aggregate(&[&outline])]) {
        let again = output.and_then(|output| xml::Outline::read(&output.into(), 65));
        assert!(again.is_ok_and(|again| {
            again
                .entities()
                .iter()
                .all(|new| outline.entities().iter().any(|old| old.id == new.id))
        }));
    }
}
