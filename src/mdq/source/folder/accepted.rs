//! The version of a folder that has passed `max_shrink`, as one value in the cache.
//!
//! So a folder is held back as a feed is: also across a restart, and until it is purged.

use std::{path::PathBuf, sync::Arc};

use arc_swap::ArcSwapOption;
use bytes::Bytes;

use super::catalogue::{Catalogue, Loaded};
use crate::{
    cache::{
        Bounds, Cache, Entry, Freshness, Origin, Source, Stored, Transition, Validators, Value,
        Watcher, Weigh,
    },
    clock::Timestamp,
    config::Lifetimes,
    digest::Digest,
    mdq::admit::Rules,
    upstream::{Failure, Upstream},
    work::{self, Aborted},
};

/// Offers the cache the folder as the last scan has found it.
pub struct Scanned {
    pub latest: Arc<ArcSwapOption<Catalogue>>,
    pub lifetimes: Lifetimes,
    pub rules: Arc<Rules>,
    pub cache: Arc<Cache>,
    pub watcher: Arc<Watcher<Catalogue>>,
}

/// A file's name, and the two parts that its document is stored in.
type StoredFile<'a> = (&'a str, &'a [u8], &'a [u8]);

impl Source for Scanned {
    type Value = Catalogue;

    fn upstream(&self) -> Option<&Upstream> {
        None
    }

    async fn load(&self, _: Option<&Entry<Catalogue>>) -> Result<Entry<Catalogue>, Failure> {
        let latest = self.latest.load_full().ok_or(Aborted)?;
        let validators = Validators::default();
        let freshness = self.freshness(Some(&latest), &validators, self.cache.now());
        Ok(Entry::new(Some(latest), freshness, validators))
    }

    /// Each file is checked by today's rules. One that fails them is left out.
    async fn restore(&self, stored: Stored) -> Result<Arc<Catalogue>, Failure> {
        let files: Vec<StoredFile<'_>> =
            postcard::from_bytes(&stored.bytes).map_err(Failure::invalid)?;
        let mut loaded = Vec::new();
        for (name, preface, body) in files {
            let file = Stored {
                preface: Some(stored.bytes.slice_ref(preface)),
                bytes: stored.bytes.slice_ref(body),
                digest: None,
            };
            let origin = Origin::file(PathBuf::from(name), self.lifetimes);
            if let Ok(document) = self
                .rules
                .subscribe(&self.cache, origin)
                .restore(file)
                .await
            {
                loaded.push(Loaded::restored(name, document));
            }
        }
        Ok(Arc::new(work::bulk(move || Catalogue::new(loaded)).await?))
    }

    async fn check_again(&self, catalogue: &Arc<Catalogue>) -> Result<Arc<Catalogue>, Failure> {
        let bytes = catalogue.write_to(Vec::new()).map_err(Failure::invalid)?;
        let stored = Stored {
            preface: None,
            bytes: Bytes::from(bytes),
            digest: None,
        };
        self.restore(stored).await
    }

    fn freshness(
        &self,
        catalogue: Option<&Catalogue>,
        validators: &Validators,
        received: Timestamp,
    ) -> Freshness {
        // It holds a later version back only until the first of its files runs out. A batch run serves
        // nothing meanwhile, and leaves that to its operator.
        let bounds = catalogue.map(|own| {
            let expiries = own.metadata().map(|document| document.bounds.expiry);
            let next = expiries.filter(|expiry| received < *expiry).min();
            let next = next.filter(|_| !self.lifetimes.is_for_batch_runs);
            Bounds {
                expiry: next.unwrap_or(Timestamp::NEVER),
                ..Bounds::NONE
            }
        });
        Freshness::new(&validators.terms, bounds, &self.lifetimes, received, 0.0)
    }

    fn is_bulk(&self) -> bool {
        true
    }

    fn is_ailing(&self) -> bool {
        false
    }

    async fn has_changed(&self, copy: &Entry<Catalogue>) -> bool {
        let digest = |catalogue: &Catalogue| catalogue.digest;
        self.latest.load().as_deref().map(digest) != copy.value.as_deref().map(digest)
    }

    fn is_guarded(&self) -> bool {
        true
    }

    fn may_replace(&self, old: &Catalogue, new: &Catalogue) -> Result<(), Failure> {
        let [old, new] = [old, new].map(|each| Vec::from_iter(each.metadata()));
        self.rules.guards.judge_size(&old, &new, self.cache.now())
    }

    fn note_change(&self, transition: Transition<'_, Catalogue>) {
        self.watcher.note_change(transition);
    }
}

impl Weigh for Catalogue {
    fn weight(&self) -> usize {
        self.metadata().map(Weigh::weight).sum()
    }
}

impl Value for Catalogue {
    fn digest(&self) -> &Digest {
        &self.digest
    }

    /// Its files expire one by one.
    fn expiry(&self) -> Timestamp {
        Timestamp::NEVER
    }

    fn write_to(&self, mut record: Vec<u8>) -> postcard::Result<Vec<u8>> {
        let files = self.named_documents();
        record = postcard::to_extend(&files.len(), record)?;
        for (name, document) in &files {
            let (preface, body) = document.write_apart()?;
            record = postcard::to_extend(&(name, preface.len()), record)?;
            record.extend(preface);
            record = postcard::to_extend(&body.len(), record)?;
            record.extend_from_slice(&body);
        }
        Ok(record)
    }
}
