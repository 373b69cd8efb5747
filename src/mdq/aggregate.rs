//! An upstream that is one document with all its entities, at a URL or in a file.

use std::sync::Arc;

use super::{
    check::{Metadata, Rules},
    wanted::Wanted,
    word::{Extent, Found, Word},
    xml::Outline,
};
use crate::{
    cache::{Answer, Cache, Fetch, Namespace, Origin, Resident, Wait},
    reply::Outcome,
    upstream::{Cause, Failure},
};

/// An aggregate that is kept loaded, and served per entity.
pub struct Aggregate {
    pub whole: Resident<Fetch<Outline>>,
    cache: Arc<Cache>,
}

impl Aggregate {
    pub fn new(
        origin: Origin,
        namespace: Namespace,
        rules: &Arc<Rules>,
        cache: &Arc<Cache>,
    ) -> Self {
        let fetch = rules.fetch(cache, origin, &Wanted::All, String::new());
        Self {
            whole: Resident::new(cache, Wanted::All.key(&namespace), fetch.required()),
            cache: Arc::clone(cache),
        }
    }

    /// A stale aggregate can show that an entity exists, but not that it does not.
    pub async fn look_up(&self, wanted: &Wanted<'_>, wait: Wait) -> Result<Word, Failure> {
        let answer = self.whole.get().await?;
        let is_stale = answer.validity().outcome == Outcome::Stale;
        if !is_stale || self.position(&answer, wanted).is_some() {
            return Ok(self.word(answer, wanted));
        }
        match (answer.failure, wait) {
            (Some(failure), _) => Err(failure),
            (None, Wait::Briefly) => {
                let name = self.whole.source().origin().name();
                Err(Failure::new(Cause::Slow, "it is slow to answer").of(&name))
            }
            (None, Wait::Fully) => Ok(self.word(self.whole.refresh().await?, wanted)),
        }
    }

    /// Whether the copy at hand does not have what is `wanted`.
    pub fn lacked(&self, wanted: &Wanted<'_>) -> bool {
        let copy = self.whole.peek();
        copy.is_some_and(|answer| self.position(&answer, wanted).is_none())
    }

    fn word(&self, answer: Answer<Metadata>, wanted: &Wanted<'_>) -> Word {
        match self.position(&answer, wanted) {
            Some(position) => Word::Has(Found {
                answer,
                extent: Extent::Member(position),
            }),
            None => Word::Lacks(answer.validity()),
        }
    }

    fn position(&self, answer: &Answer<Metadata>, wanted: &Wanted<'_>) -> Option<usize> {
        let outline = &answer.value()?.parsed;
        outline.find(&wanted.subject(), self.cache.now())
    }
}
