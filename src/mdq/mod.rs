//! The SAML Metadata Query protocol: `entities` and `entities/<identifier>` over several upstreams.
//!
//! An [`Mdq`] is one mount. It reads a request's path into a [`Wanted`], and asks its
//! [`Provider`]s in order of priority. A provider is a responder, which is asked for one entity at
//! a time, or an aggregate, which is held whole. Each document that either gives has passed that
//! upstream's `Rules`, and comes with an `Outline` that says where its entities lie. The reply is
//! that document byte for byte where possible. Otherwise a `Composer` writes the entities out
//! again, and signs them if the mount signs.

mod accept;
mod aggregate;
mod check;
mod lookup;
mod merge;
mod other_types;
mod probe;
mod provider;
mod publish;
mod responder;
mod scope;
mod wanted;
mod word;
mod xml;

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use http::{HeaderValue, StatusCode, Version, header};

use self::{
    accept::{Accepted, SAML},
    provider::{Kind, Provider},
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

/// One `[[mdq]]` mount.
pub struct Mdq {
    cache: Arc<Cache>,
    /// In order of priority.
    providers: Vec<Provider>,
    signer: Option<Arc<Signer>>,
    signed_validity: Duration,
    /// Whether a lower upstream may answer while a higher one is down.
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
        let signer = config.signing.as_ref().map(Signer::new).transpose()?;
        let providers = config
            .upstream
            .iter()
            .map(|upstream| Provider::new(upstream, defaults, cache))
            .collect::<Result<_, _>>()?;
        Ok(Self {
            cache: Arc::clone(cache),
            providers,
            signed_validity: config.signed_validity,
            pass_over: config.pass_over.unwrap_or(signer.is_none()),
            merged: Memo::default(),
            signer: signer.map(Arc::new),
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
        let wanted = Wanted::parse(call.path)?;
        let accepted = Accepted::read(&call.head.headers);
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
        let refreshes = self.providers.iter().map(async |provider| {
            if let Kind::Aggregate(aggregate) = &provider.kind {
                aggregate.whole.keep_fresh("aggregate").await;
            }
        });
        join_all(refreshes).await;
    }

    pub fn holdings(&self) -> Vec<Holding> {
        self.providers
            .iter()
            .filter_map(Provider::holding)
            .collect()
    }

    pub fn upstreams(&self) -> Vec<String> {
        let names = self.providers.iter().map(|provider| provider.name.clone());
        names.collect()
    }

    /// What the cache files an entityID, its hash or a collection's path under.
    pub fn subjects(identifier: &str) -> Vec<Subject> {
        match Segment::new(identifier.as_bytes()) {
            Ok(identifier) => vec![Wanted::identified(identifier).subject()],
            Err(_) => Vec::new(),
        }
    }

    /// The upstreams that are asked for what is `wanted`, in order of priority.
    fn covering<'a>(&'a self, wanted: &Wanted<'_>) -> impl Iterator<Item = &'a Provider> {
        self.providers
            .iter()
            .filter(move |provider| provider.covers(wanted))
    }
}

/// For the fuzzer: what is composed from a good document must be a good document.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    use crate::{clock::Timestamp, digest::Digest};

    let Ok(outline) = xml::Outline::read(&bytes::Bytes::copy_from_slice(input), 64) else {
        return;
    };
    let composer = xml::Composer {
        signer: None,
        not_after: Timestamp::NEVER,
        now: Timestamp::EPOCH,
        inputs: Digest::default(),
        size_limit: (usize::MAX, ""),
    };
    let entities = outline.entities();
    let singles = entities
        .iter()
        .map(|entity| composer.entity(&outline, entity));
    for output in singles.chain([composer.aggregate(&[&outline])]) {
        let again = output.and_then(|output| xml::Outline::read(&output.into(), 65));
        assert!(again.is_ok());
        for new in again.iter().flat_map(xml::Outline::entities) {
            assert!(entities.iter().any(|old| old.id == new.id));
        }
    }
}
