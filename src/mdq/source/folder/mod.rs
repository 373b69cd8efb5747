//! A folder of `*.xml` files as one upstream. Each file is a [`Feed`], and stands and falls alone.

mod accepted;
mod catalogue;

use std::{
    collections::BTreeMap,
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;

use self::{
    accepted::Scanned,
    catalogue::{Catalogue, Loaded},
};
use super::{Feed, Inventory, Presence, at_hand};
use crate::{
    cache::{Cache, Namespace, Origin, Resident, Subject, Transition, Watcher},
    config::Lifetimes,
    digest::Fingerprint,
    mdq::{
        admit::{Guards, Metadata, Rules, guarded},
        report::{changes, faults::Named},
    },
    reply::Validity,
    report::{Holding, HoldingState, Stake},
    upstream::Failure,
    work::{self, Aborted},
};

/// Each file is looked at once a second.
const MOST_FILES: usize = 20_000;

/// A folder that changes while it is read is read again, at most so often in one scan.
const MOST_ROUNDS: usize = 10;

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
    catalogue: Arc<ArcSwapOption<Catalogue>>,
    /// With `max_shrink`: the version that is served, which may be an earlier one.
    accepted: Option<Resident<Scanned>>,
    /// It is told the changes in what is served.
    watcher: Arc<Watcher<Catalogue>>,
    /// Why the last scan failed, if it did.
    failure: Mutex<Option<Failure>>,
}

struct File {
    stamp: Stamp,
    feed: Arc<Feed>,
}

/// A file's inode, length and time of change. None if they cannot be read.
type Stamp = Option<(u64, u64, i64, i64)>;

impl Folder {
    pub fn new(
        path: PathBuf,
        lifetimes: Lifetimes,
        namespace: Namespace<Metadata>,
        rules: &Arc<Rules>,
        cache: &Arc<Cache>,
    ) -> Self {
        let catalogue = Arc::default();
        let max_shrink = rules.guards.max_shrink;
        let name = path.display().to_string();
        let watcher = Watcher::<Catalogue>::new(&cache.changes, name, move |old, new, found| {
            found.tolerated_loss = max_shrink;
            if let Some((old, new)) = old.zip(new) {
                changes::between(old.metadata(), new.metadata(), found);
            }
        });
        let accepted = max_shrink.map(|_| {
            let key = namespace
                .variant(Fingerprint::new("accepted"))
                .key(Subject::default());
            let scanned = Scanned {
                latest: Arc::clone(&catalogue),
                lifetimes,
                rules: Arc::clone(rules),
                cache: Arc::clone(cache),
                watcher: Arc::clone(&watcher),
            };
            Resident::new(cache, key, scanned)
        });
        Self {
            path,
            lifetimes,
            namespace,
            rules: Arc::clone(rules),
            cache: Arc::clone(cache),
            files: Default::default(),
            catalogue,
            accepted,
            watcher,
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

    pub async fn look_up(&self, hash: &Subject) -> Result<Presence, Failure> {
        let catalogue = self.catalogue().await?;
        catalogue.look_up(hash, self.validity(), self.cache.now())
    }

    pub async fn inventory(&self) -> Result<Inventory, Failure> {
        let catalogue = self.catalogue().await?;
        Ok(catalogue.inventory(self.validity(), self.cache.now()))
    }

    /// Its files, as of the last scan.
    pub fn feeds(&self) -> Vec<Arc<Feed>> {
        match &*self.catalogue.load() {
            Some(catalogue) => catalogue
                .files
                .iter()
                .filter_map(|file| file.feed.clone())
                .collect(),
            None => Vec::new(),
        }
    }

    /// The last known document of each file.
    pub fn documents(&self) -> Vec<Named> {
        let catalogue = self.catalogue.load();
        catalogue
            .as_deref()
            .map(Catalogue::named_documents)
            .unwrap_or_default()
    }

    /// Its files as they are now, none of them loaded.
    pub async fn unloaded_feeds(&self) -> Result<Vec<Feed>, Failure> {
        let listing = self.list().await?;
        Ok(listing.keys().map(|path| self.feed(path)).collect())
    }

    /// Why the first file that holds the entity with this `hash` fails, if it does.
    pub fn failure_of(&self, hash: &Subject) -> Option<Failure> {
        let catalogue = self.catalogue.load_full()?;
        let of_file = || {
            catalogue
                .holders(hash)
                .next()?
                .feed
                .as_ref()?
                .resident
                .last_failure()
        };
        self.own_failure().or_else(of_file)
    }

    /// Why it, and each of its files, is not served as it is now.
    pub fn failures(&self) -> Vec<Failure> {
        let of_files = self
            .feeds()
            .into_iter()
            .filter_map(|feed| feed.resident.last_failure());
        self.own_failure().into_iter().chain(of_files).collect()
    }

    /// Why the folder as a whole is not served as it is now.
    fn own_failure(&self) -> Option<Failure> {
        let of_scan = self.failure.lock().clone();
        of_scan.or_else(|| self.accepted.as_ref()?.last_failure())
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
        if let Some(accepted) = &self.accepted
            && accepted
                .last_failure()
                .is_some_and(|own| own.held_back().is_some())
        {
            let count = |own: &Catalogue| {
                own.metadata()
                    .map(|each| each.parsed.entities().len())
                    .sum()
            };
            return accepted.report("aggregate", &self.name(), count);
        }
        let files: Vec<_> = self.feeds().iter().map(|feed| feed.holding()).collect();
        let own_failure = self.own_failure();
        let own_error = own_failure.as_ref().map(Failure::to_string);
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
            upstream: self.name(),
            state,
            items: files.iter().map(|file| file.items).sum(),
            bytes: files.iter().map(|file| file.bytes).sum(),
            age_seconds: files.iter().filter_map(|file| file.age_seconds).max(),
            last_error,
            usable_until: None,
            crawl_progress: None,
            held_back: files
                .iter()
                .find(|file| own_failure.is_none() && file.last_error.is_some())
                .and_then(|file| file.held_back.clone()),
            stake: Stake::Own,
        }
    }

    /// A request that comes before the first scan has ended waits for it.
    async fn catalogue(&self) -> Result<Arc<Catalogue>, Failure> {
        if self.catalogue.load().is_none() {
            Box::pin(self.keep_fresh()).await;
        }
        let latest = self.catalogue.load_full();
        let latest = latest.ok_or_else(|| self.not_ready().unwrap_or(Aborted.into()))?;
        match &self.accepted {
            Some(accepted) => Ok(Arc::clone(Box::pin(accepted.get()).await?.required()?)),
            None => Ok(latest),
        }
    }

    async fn scan(&self, files: &mut BTreeMap<PathBuf, File>) {
        let result = self.update(files).await;
        if let (Ok(()), Some(accepted)) = (&result, &self.accepted) {
            accepted.keep_fresh("folder").await;
            // The folder may be as it was accepted again, which is no change.
            if accepted.last_failure().is_some() {
                let _ = accepted.refresh().await;
            }
        }
        let previous = std::mem::replace(&mut *self.failure.lock(), result.clone().err());
        if let (Err(failure), None) = (result, previous) {
            tracing::warn!(error = failure.to_string(), "cannot load the folder");
        }
    }

    /// If the folder cannot be listed, its files stay as they were.
    async fn update(&self, files: &mut BTreeMap<PathBuf, File>) -> Result<(), Failure> {
        let mut listing = self.list().await?;
        for round in 1..=MOST_ROUNDS {
            self.load(&listing, files).await;
            let loaded = files.values().map(|file| Loaded::of(&file.feed));
            let Some(loaded) = loaded.collect::<Option<Vec<_>>>() else {
                continue;
            };
            let known = self.catalogue.load().as_ref().map(|known| known.digest);
            if known == Some(Catalogue::digest_of(&loaded)) {
                return Ok(());
            }
            // Files from before and after a swap could together lack an entity that both versions have.
            let later = self.list().await?;
            if later == listing || round == MOST_ROUNDS {
                return self.publish(loaded).await;
            }
            listing = later;
        }
        Err(Failure::busy("its files cannot be kept loaded").of(&self.name()))
    }

    /// Brings the `files` in line with the `listing`.
    async fn load(&self, listing: &BTreeMap<PathBuf, Stamp>, files: &mut BTreeMap<PathBuf, File>) {
        let is_first = self.catalogue.load().is_none();
        let gone: Vec<_> = files
            .extract_if(.., |path, _| !listing.contains_key(path))
            .collect();
        for (_, file) in gone {
            file.feed.resident.withdraw().await;
        }
        for (path, stamp) in listing {
            let is_new = !files.contains_key(path);
            let file = files.entry(path.clone()).or_insert_with(|| File {
                stamp: *stamp,
                feed: Arc::new(self.feed(path)),
            });
            // A store may have a file of this name that was deleted while no proxy was watching.
            if is_new && !is_first {
                file.feed.resident.withdraw().await;
            }
            let is_failing = file.feed.resident.last_failure().is_some();
            if file.stamp != *stamp || is_failing || file.feed.fresh().is_none() {
                file.feed.keep_fresh("file").await;
                file.stamp = *stamp;
            }
        }
    }

    async fn publish(&self, files: Vec<Loaded>) -> Result<(), Failure> {
        let new = Arc::new(work::bulk(move || Catalogue::new(files)).await?);
        let old = self.catalogue.swap(Some(Arc::clone(&new)));
        if old.is_some() && self.accepted.is_none() {
            self.watcher
                .note_change(Transition::between(old.as_ref(), Some(&new)));
        }
        Ok(())
    }

    fn name(&self) -> String {
        self.path.display().to_string()
    }

    fn validity(&self) -> Validity {
        at_hand(self.cache.now(), self.lifetimes.default)
    }

    fn feed(&self, path: &Path) -> Feed {
        let name = path.file_name().unwrap_or_default().as_encoded_bytes();
        let namespace = self.namespace.variant(Fingerprint::new("file").with(name));
        let origin = Origin::file(path.into(), self.lifetimes);
        // Only the folder as a whole can shrink.
        let guards = Guards {
            max_shrink: None,
            ..self.rules.guards
        };
        let fetch = guarded(self.rules.subscribe(&self.cache, origin), guards);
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
