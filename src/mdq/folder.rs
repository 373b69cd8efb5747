//! A folder of `*.xml` files as one upstream. Each file is a [`Feed`], and stands and falls alone.

use std::{
    collections::BTreeMap,
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use super::{
    changes,
    check::{Metadata, Rules},
    feed::Feed,
    word::{Stock, Word, at_hand},
    xml::Expiries,
};
use crate::{
    cache::{Cache, Namespace, Origin, Subject, Value, Wait},
    config::Lifetimes,
    digest::{Digest, Fingerprint},
    report::{Differences, Holding, HoldingState},
    upstream::Failure,
    work::{self, Aborted},
};

/// Each file is looked at once a second.
const MOST_FILES: usize = 20_000;

/// The files of a folder, which is watched for new ones.
pub struct Folder {
    path: PathBuf,
    lifetimes: Lifetimes,
    namespace: Namespace<Metadata>,
    rules: Arc<Rules>,
    cache: Arc<Cache>,
    /// By name. It is locked for the whole of a scan.
    files: tokio::sync::Mutex<BTreeMap<PathBuf, File>>,
    /// None until the folder has been read once.
    catalogue: ArcSwapOption<Catalogue>,
    /// Why the last scan failed, if it did.
    failure: Mutex<Option<Failure>>,
}

struct File {
    stamp: Stamp,
    feed: Arc<Feed>,
}

/// A file's inode, length and time of change. None if they cannot be read.
type Stamp = Option<(u64, u64, i64, i64)>;

/// Which file holds which entities, as of the last scan.
struct Catalogue {
    /// In the order of their names, which is their order of priority.
    feeds: Vec<Arc<Feed>>,
    /// The last known document of each that has one.
    documents: Arc<[Arc<Metadata>]>,
    digest: Digest,
    /// The hash of each entity, with the position of its file in `feeds`. It is sorted.
    index: Vec<([u8; 20], usize)>,
    expiries: Expiries,
}

impl Folder {
    pub fn new(
        path: PathBuf,
        lifetimes: Lifetimes,
        namespace: Namespace<Metadata>,
        rules: &Arc<Rules>,
        cache: &Arc<Cache>,
    ) -> Self {
        Self {
            path,
            lifetimes,
            namespace,
            rules: Arc::clone(rules),
            cache: Arc::clone(cache),
            files: Default::default(),
            catalogue: Default::default(),
            failure: Mutex::default(),
        }
    }

    /// Takes up the files that have come, gone or changed.
    pub async fn keep_fresh(&self) {
        if let Ok(mut files) = self.files.try_lock() {
            self.scan(&mut files).await;
        } else if self.catalogue.load().is_none() {
            // The first load is not done until the scan under way is.
            drop(self.files.lock().await);
        }
    }

    /// The first file that has the entity speaks for it.
    pub async fn look_up(&self, hash: &Subject, wait: Wait) -> Result<Word, Failure> {
        let catalogue = self.catalogue().await?;
        let mut outcome = Ok(Word::Lacks(at_hand(
            self.cache.now(),
            self.lifetimes.default,
        )));
        for feed in catalogue.holders(hash) {
            match feed.look_up(hash, wait).await {
                Ok(Word::Has(found)) => return Ok(Word::Has(found)),
                _ if is_blocking(&outcome) => {}
                other => outcome = other,
            }
        }
        outcome
    }

    pub async fn stock(&self) -> Result<Stock, Failure> {
        let catalogue = self.catalogue().await?;
        let now = self.cache.now();
        Ok(Stock {
            documents: Arc::clone(&catalogue.documents),
            digest: catalogue.digest,
            next_expiry: catalogue.expiries.next(now),
            validity: at_hand(now, self.lifetimes.default),
            validated: now,
            faulty: None,
        })
    }

    /// Its files, as of the last scan.
    pub fn feeds(&self) -> Vec<Arc<Feed>> {
        match &*self.catalogue.load() {
            Some(catalogue) => catalogue.feeds.clone(),
            None => Vec::new(),
        }
    }

    /// The last known document of each file.
    pub fn documents(&self) -> Vec<Arc<Metadata>> {
        match &*self.catalogue.load() {
            Some(catalogue) => catalogue.documents.to_vec(),
            None => Vec::new(),
        }
    }

    /// Its files as they are now, none of them loaded.
    pub async fn unloaded_feeds(&self) -> Result<Vec<Feed>, Failure> {
        let listing = self.list().await?;
        Ok(listing.keys().map(|path| self.feed(path)).collect())
    }

    /// Why the first file that holds the entity with this `hash` fails, if it does.
    pub fn failure_of(&self, hash: &Subject) -> Option<Failure> {
        let catalogue = self.catalogue.load_full()?;
        let feed = catalogue.holders(hash).next()?;
        let own = self.failure.lock().clone();
        own.or_else(|| feed.resident.last_failure())
    }

    /// Why the folder has never been read, if it has not.
    pub fn not_ready(&self) -> Option<Failure> {
        match &*self.catalogue.load() {
            Some(_) => None,
            None => self.failure.lock().clone(),
        }
    }

    /// One row for all files, with the error of the first that fails.
    pub fn holding(&self) -> Holding {
        let files: Vec<_> = self.feeds().iter().map(|feed| feed.holding()).collect();
        let own_error = self.failure.lock().as_ref().map(Failure::to_string);
        let mut errors = files.iter().filter_map(|file| file.last_error.clone());
        let last_error = match (own_error.or_else(|| errors.next()), errors.count()) {
            (Some(first), 1) => Some(format!("{first} (and 1 more file fails)")),
            (Some(first), more @ 2..) => Some(format!("{first} (and {more} more files fail)")),
            (first, _) => first,
        };
        let state = match (&*self.catalogue.load(), &last_error) {
            (None, _) => HoldingState::Missing,
            (Some(_), Some(_)) => HoldingState::Stale,
            (Some(_), None) => HoldingState::Fresh,
        };
        Holding {
            kind: "aggregate",
            upstream: self.path.display().to_string(),
            state,
            items: files.iter().map(|file| file.items).sum(),
            bytes: files.iter().map(|file| file.bytes).sum(),
            age_seconds: files.iter().filter_map(|file| file.age_seconds).max(),
            last_error,
            usable_until: None,
            crawl_progress: None,
        }
    }

    /// A request that comes before the first scan has ended waits for it.
    async fn catalogue(&self) -> Result<Arc<Catalogue>, Failure> {
        if let Some(catalogue) = self.catalogue.load_full() {
            return Ok(catalogue);
        }
        Box::pin(self.keep_fresh()).await;
        let catalogue = self.catalogue.load_full();
        catalogue.ok_or_else(|| self.not_ready().unwrap_or(Aborted.into()))
    }

    async fn scan(&self, files: &mut BTreeMap<PathBuf, File>) {
        let result = self.update(files).await;
        let previous = std::mem::replace(&mut *self.failure.lock(), result.clone().err());
        if let (Err(failure), None) = (result, previous) {
            tracing::warn!(error = failure.to_string(), "cannot load the folder");
        }
    }

    /// If the folder cannot be listed, its files stay as they were.
    async fn update(&self, files: &mut BTreeMap<PathBuf, File>) -> Result<(), Failure> {
        let listing = self.list().await?;
        files.retain(|path, _| listing.contains_key(path));
        for (path, stamp) in listing {
            let file = files.entry(path).or_insert_with_key(|path| File {
                stamp,
                feed: Arc::new(self.feed(path)),
            });
            let is_failing = file.feed.resident.last_failure().is_some();
            if file.stamp != stamp || is_failing || file.feed.fresh().is_none() {
                file.feed.keep_fresh("file").await;
                file.stamp = stamp;
            }
        }
        self.publish(files).await
    }

    /// Makes a new catalogue if any file has come, gone or changed.
    async fn publish(&self, files: &BTreeMap<PathBuf, File>) -> Result<(), Failure> {
        let mut fingerprint = Fingerprint::new("folder");
        let mut loaded = Vec::new();
        for (path, file) in files {
            let document = file.feed.resident.last_known();
            let digest = document.as_ref().map(|document| *document.digest());
            fingerprint = fingerprint
                .with(path.as_os_str().as_encoded_bytes())
                .with(digest.unwrap_or(Digest::NONE));
            loaded.push((Arc::clone(&file.feed), document));
        }
        let digest = fingerprint.finish();
        let known = self.catalogue.load().as_ref().map(|known| known.digest);
        if known != Some(digest) {
            let catalogue = work::bulk(move || Catalogue::new(loaded, digest)).await?;
            let catalogue = Arc::new(catalogue);
            if let Some(old) = self.catalogue.swap(Some(Arc::clone(&catalogue))) {
                let found = work::bulk(move || catalogue.changes_since(&old)).await?;
                self.cache
                    .changes
                    .record(&self.path.display().to_string(), found);
            }
        }
        Ok(())
    }

    fn feed(&self, path: &Path) -> Feed {
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        let namespace = self.namespace.variant(Fingerprint::new("file").with(name));
        let origin = Origin::file(path.into(), self.lifetimes);
        let fetch = self.rules.subscribe(&self.cache, origin);
        Feed::new(fetch, &namespace, &self.cache)
    }

    async fn list(&self) -> Result<BTreeMap<PathBuf, Stamp>, Failure> {
        let path = self.path.clone();
        let listing = work::blocking(move || list(&path)).await;
        listing.map_err(|_| Aborted)?.map_err(|error| {
            let name = self.path.display();
            Failure::invalid(format!("{name}: cannot read the folder: {error}"))
        })
    }
}

/// Whether a file's word may keep lower upstreams from answering. No later file's may then replace it.
fn is_blocking(outcome: &Result<Word, Failure>) -> bool {
    match outcome {
        Ok(Word::LeftOut(_, reason)) => reason.is_fault(),
        Ok(_) => false,
        Err(_) => true,
    }
}

/// The `*.xml` files in `folder`. Hidden ones are editors' locks, and the like.
fn list(folder: &Path) -> io::Result<BTreeMap<PathBuf, Stamp>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        if name.starts_with(b".") || !name.to_ascii_lowercase().ends_with(b".xml") {
            continue;
        }
        let stamp = match fs::metadata(&path) {
            Ok(file) if !file.is_file() => continue,
            Ok(file) => Some((file.ino(), file.len(), file.ctime(), file.ctime_nsec())),
            Err(_) => None,
        };
        files.insert(path, stamp);
        if files.len() > MOST_FILES {
            return Err(io::Error::other(format!("it has over {MOST_FILES} files")));
        }
    }
    Ok(files)
}

impl Catalogue {
    fn new(files: Vec<(Arc<Feed>, Option<Arc<Metadata>>)>, digest: Digest) -> Self {
        let mut feeds = Vec::new();
        let mut documents = Vec::new();
        let mut index = Vec::new();
        for (position, (feed, document)) in files.into_iter().enumerate() {
            feeds.push(feed);
            let Some(document) = document else {
                continue;
            };
            let outline = &document.parsed;
            let counted = outline.entities().iter().map(|entity| entity.hash);
            let left_out = outline.left_out().iter().map(|entity| entity.hash);
            index.extend(counted.chain(left_out).map(|hash| (hash.0, position)));
            documents.push(document);
        }
        index.sort_unstable();
        index.dedup();
        let entities = documents.iter().flat_map(|each| each.parsed.entities());
        Self {
            expiries: Expiries::of(entities),
            documents: documents.into(),
            feeds,
            digest,
            index,
        }
    }

    fn changes_since(&self, old: &Self) -> Differences {
        let mut found = Differences::default();
        let before = old.documents.iter().map(Arc::as_ref);
        changes::between(before, self.documents.iter().map(Arc::as_ref), &mut found);
        found
    }

    /// The files that hold an entity with this `hash`, in order of priority.
    fn holders(&self, hash: &Subject) -> impl Iterator<Item = &Arc<Feed>> {
        let first = self.index.partition_point(|(each, _)| *each < hash.0);
        let rows = self.index.iter().skip(first);
        rows.take_while(|(each, _)| *each == hash.0)
            .filter_map(|(_, position)| self.feeds.get(*position))
    }
}
