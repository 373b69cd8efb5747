//! The SAML Metadata Query protocol: `entities` and `entities/<identifier>` over several upstreams.
//!
//! An [`Mdq`] is one mount. It reads a request's path into a [`Wanted`], and asks its
//! [`Provider`]s in order of priority. A provider is a responder, which is asked for one entity at
//! a time, or an aggregate, which is held whole: one `Feed`, or a `Folder` of them. Each document
//! that either gives has passed that upstream's `Rules`, and comes with an `Outline` that says where
//! its entities lie and which of them count.
//!
//! A `lookup` takes the first upstream's `Word` that has the entity. The reply is that document byte
//! for byte where possible. Otherwise a `Composer` writes the entity out again, and signs it if the
//! mount signs. Answers with many entities start from a `Merge` of each upstream's `Stock`:
//! `entities`, the [`Collection`]s, and the lists of [`Discovery`].

mod accept;
mod changes;
mod check;
mod collection;
mod cors;
mod discovery;
mod explain;
mod feed;
mod folder;
mod lookup;
mod merge;
mod other_types;
mod preload;
mod probe;
mod provider;
mod publish;
mod responder;
mod scope;
mod selection;
mod survey;
mod upstream_collection;
mod wanted;
mod word;
mod written;
mod xml;

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use http::{HeaderValue, StatusCode, Version, header};

use self::{
    accept::{Accepted, SAML},
    collection::{Collection, Composed},
    discovery::{Discovery, Question},
    preload::Preload,
    provider::Provider,
    wanted::Wanted,
    xml::{Seal, Signer},
};
use crate::{
    base_url::Segment,
    cache::{Cache, Computed, Subject},
    config::{ConfigError, MdqCollection, MdqMount, UpstreamSettings},
    digest::Fingerprint,
    reply::{Call, Problem, Reply, Representation},
    report::{Coverage, Holding},
    upstream::Failure,
};

const VARY: HeaderValue = HeaderValue::from_static("Accept, Accept-Charset, Accept-Encoding");

/// One `[[mdq]]` mount.
pub struct Mdq {
    cache: Arc<Cache>,
    /// In order of priority.
    providers: Vec<Provider>,
    seals: Computed<Seal>,
    upstream_collections: Computed<Composed>,
    merged_json: Computed<Representation>,
    signer: Option<Arc<Signer>>,
    signed_validity: Duration,
    /// Whether a lower upstream may answer while a higher one is down.
    pass_over: bool,
    /// `entities`, where it has to be composed here.
    everything: Arc<Collection>,
    collections: Vec<Arc<Collection>>,
    discovery: Option<Discovery>,
}

impl Mdq {
    pub fn new(
        config: &MdqMount,
        defaults: &UpstreamSettings,
        cache: &Arc<Cache>,
    ) -> Result<Self, ConfigError> {
        let signer = config.signing.as_ref().map(Signer::new).transpose()?;
        let signing = signer.as_ref().map(|signer| {
            Fingerprint::new("signing")
                .with(signer.fingerprint)
                .with_number(config.signed_validity.as_secs())
                .finish()
        });
        let providers: Vec<_> = config
            .upstream
            .iter()
            .map(|upstream| Provider::new(upstream, defaults, signing, cache))
            .collect::<Result<_, _>>()?;
        let collections = config.collection.iter().map(Collection::new);
        Ok(Self {
            cache: Arc::clone(cache),
            seals: Computed::new(cache),
            upstream_collections: Computed::new(cache),
            merged_json: Computed::new(cache),
            providers,
            signed_validity: config.signed_validity,
            pass_over: config.pass_over.unwrap_or(signer.is_none()),
            everything: Arc::new(Collection::new(&MdqCollection::default())),
            collections: collections.map(Arc::new).collect(),
            discovery: config.discovery.then(|| Discovery::new(cache)),
            signer: signer.map(Arc::new),
        })
    }

    pub async fn handle(&self, call: &Call<'_>) -> Result<Reply, Problem> {
        let reply = match cors::preflight(call) {
            Some(reply) => reply,
            None => self.answer(call).await?,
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

    /// Loads or refreshes its aggregates where that is due.
    pub async fn keep_fresh(&self) {
        join_all(self.providers.iter().map(Provider::keep_fresh)).await;
    }

    /// Preloads entities and keeps the discovery index. It runs for as long as the mount is in
    /// force, and nothing waits for it.
    pub async fn work_ahead(&self) {
        let preloads = self.providers.iter().flat_map(|each| &each.preload);
        let indexing = self.discovery.iter().map(|own| self.keep_indexed(own));
        tokio::join!(join_all(preloads.map(Preload::run)), join_all(indexing));
    }

    pub fn reserves(&self) -> Vec<Coverage> {
        let providers = self.providers.iter();
        providers
            .filter_map(|each| Some(each.preload.as_ref()?.coverage(&each.name)))
            .collect()
    }

    /// Why the proxy should not be given clients yet, if there is a reason.
    pub fn not_ready(&self) -> Option<Failure> {
        self.providers.iter().find_map(Provider::not_ready)
    }

    pub fn holdings(&self) -> Vec<Holding> {
        self.providers
            .iter()
            .filter_map(Provider::holding)
            .chain(self.discovery.as_ref().and_then(Discovery::holding))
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
            .filter(move |provider| provider.rules_out(wanted).is_none())
    }
}

fn with_common_headers(call: &Call<'_>, reply: Reply) -> Reply {
    call.open_to_browsers(reply.with(header::VARY, VARY))
}

#[cfg(fuzzing)]
pub use self::xml::fuzzing;

/// For the fuzzer: what is composed from a good document must be a good document.
#[cfg(fuzzing)]
pub fn exercise(input: &[u8]) {
    use crate::{cache::Bounds, clock::Timestamp, digest::Digest};

    let Ok(mut outline) = xml::Outline::read(&bytes::Bytes::copy_from_slice(input), 64) else {
        return;
    };
    outline.leave_out(|member| {
        let flaw = member.entity.malformed.or(member.entity.unsignable);
        flaw.map(xml::Reason::Malformed)
    });
    let composer = xml::Composer {
        signer: None,
        not_after: Timestamp::NEVER,
        inputs: Digest::default(),
        size_limit: (usize::MAX, ""),
    };
    let members: Vec<_> = outline.members().collect();
    let singles = members.iter().map(|member| composer.entity(*member));
    for output in singles.chain([composer.aggregate(&members, Bounds::NONE)]) {
        let again = output.and_then(|output| xml::Outline::read(&output.into(), 64));
        assert!(again.is_ok());
        for new in again.iter().flat_map(xml::Outline::entities) {
            assert!(new.malformed.is_none());
            assert!(members.iter().any(|old| old.entity.id == new.id));
        }
    }
}
