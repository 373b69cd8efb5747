//! An upstream that speaks MDQ, and is asked for one entity at a time.

use std::sync::Arc;

use super::{
    check::{Metadata, Rules},
    wanted::Wanted,
    word::{Extent, Found, Word},
    xml::Outline,
};
use crate::{
    cache::{Cache, Fetch, Namespace, Origin, Resident, Wait},
    config::MdqUpstream,
    upstream::{Failure, Upstream},
};

/// An MDQ responder. It is not contacted until a client asks.
pub struct Responder {
    pub upstream: Arc<Upstream>,
    /// Its `entities`.
    pub all: Resident<Fetch<Outline>>,
    /// Whether it may be asked for media types that cannot be checked.
    pub gives_unchecked_types: bool,
    namespace: Namespace,
    rules: Arc<Rules>,
    cache: Arc<Cache>,
}

impl Responder {
    pub fn new(
        config: &MdqUpstream,
        upstream: Arc<Upstream>,
        namespace: Namespace,
        rules: &Arc<Rules>,
        cache: &Arc<Cache>,
    ) -> Self {
        let origin = Origin::Upstream(Arc::clone(&upstream));
        let all = rules.fetch(cache, origin, &Wanted::All, Wanted::All.path());
        Self {
            upstream,
            all: Resident::new(cache, Wanted::All.key(&namespace), all),
            gives_unchecked_types: config.allow_unchecked_types || !config.is_checked(),
            namespace,
            rules: Arc::clone(rules),
            cache: Arc::clone(cache),
        }
    }

    pub fn fetch(&self, wanted: &Wanted<'_>) -> Fetch<Outline> {
        let origin = Origin::Upstream(Arc::clone(&self.upstream));
        self.rules.fetch(&self.cache, origin, wanted, wanted.path())
    }

    pub async fn look_up(&self, wanted: &Wanted<'_>, wait: Wait) -> Result<Word, Failure> {
        let key = wanted.key(&self.namespace);
        let answer = self.cache.get(&key, wait, || self.fetch(wanted)).await?;
        Ok(match answer.value() {
            Some(_) => Word::Has(Found {
                answer,
                extent: Extent::Whole,
            }),
            None => Word::Lacks(answer.validity()),
        })
    }

    /// Whether its last answer for what is `wanted` was a 404.
    pub fn lacked(&self, wanted: &Wanted<'_>) -> bool {
        let key = wanted.key(&self.namespace);
        self.cache.peek::<Metadata>(&key).is_some_and(|entry| {
            entry.value.is_none() && self.cache.now() < entry.freshness.keep_until
        })
    }
}
