//! A folder as it stood at one moment. Every answer comes from one of these, so a folder changes in
//! one step, however many of its files do.

use std::sync::Arc;

use crate::{
    cache::{Answer, Entry, Freshness, Subject, Validators},
    clock::Timestamp,
    digest::{Digest, Fingerprint},
    mdq::{
        admit::{Expiries, Metadata},
        report::faults::Named,
        source::{Feed, Found, Held, Inventory, Presence},
    },
    reply::Validity,
    upstream::{Cause, Failure},
};

/// The files of a folder, and which of them holds which entity.
pub struct Catalogue {
    /// In the order of their names, which is their order of priority.
    pub files: Vec<Loaded>,
    pub digest: Digest,
    pub documents: Arc<[Held]>,
    /// The hash of each entity, with the position of its file. It is sorted.
    index: Vec<(Subject, usize)>,
    expiries: Expiries,
}

/// One file as a scan has found it.
pub struct Loaded {
    name: String,
    /// None if it comes from a store, and not from a scan.
    pub feed: Option<Arc<Feed>>,
    /// Its last good copy. None if that has expired, or there has never been one.
    copy: Option<Answer<Metadata>>,
    /// The same even if it has expired.
    held: Option<Held>,
    /// Why it has no usable copy.
    outage: Option<Failure>,
}

impl Loaded {
    /// None if nothing is known of the file, as just after a purge.
    pub fn of(feed: &Arc<Feed>) -> Option<Self> {
        let copy = feed.resident.peek().map(Answer::detached);
        let outage = match copy {
            Some(_) => None,
            None => Some(feed.resident.last_failure()?),
        };
        let document = copy.as_ref().and_then(|copy| copy.value().cloned());
        let document = document.or_else(|| feed.resident.last_known());
        Some(Self {
            name: feed.name(),
            feed: Some(Arc::clone(feed)),
            held: document.map(|document| Held::new(document, outage.as_ref())),
            copy,
            outage,
        })
    }

    pub fn restored(name: &str, document: Arc<Metadata>) -> Self {
        let entry = Entry::new(
            Some(Arc::clone(&document)),
            Freshness::NONE,
            Validators::default(),
        );
        Self {
            name: name.into(),
            feed: None,
            copy: Some(Answer::uncached(entry)),
            held: Some(Held::new(document, None)),
            outage: None,
        }
    }

    fn look_up(
        &self,
        hash: &Subject,
        validity: Validity,
        now: Timestamp,
    ) -> Result<Presence, Failure> {
        let Some(Held { document, .. }) = &self.held else {
            return Ok(Presence::Lacks(validity));
        };
        let outline = &document.parsed;
        if let Some((copy, position)) = self.copy.as_ref().zip(outline.find(hash, now)) {
            let found = Found {
                answer: copy.clone(),
                position,
                is_whole: outline.is_one_signed_entity(),
                validated: now,
            };
            return Ok(Presence::Has(found, validity));
        }
        let expiry = document.bounds.expiry;
        if now < expiry && self.outage.is_none() || !outline.claims(hash) {
            return Ok(Presence::without(document, hash, validity));
        }
        Err(self.outage.clone().unwrap_or_else(|| {
            Failure::new(Cause::Expired, format!("the document expired at {expiry}")).of(&self.name)
        }))
    }
}

impl Catalogue {
    /// Changes if any file comes, goes or changes.
    pub fn digest_of(files: &[Loaded]) -> Digest {
        let mut fingerprint = Fingerprint::new("folder");
        for file in files {
            let digest = file.held.as_ref().map_or(Digest::NONE, Held::digest);
            fingerprint = fingerprint.with(&file.name).with(digest);
        }
        fingerprint.finish()
    }

    pub fn new(files: Vec<Loaded>) -> Self {
        let mut index = Vec::new();
        for (position, file) in files.iter().enumerate() {
            let Some(held) = &file.held else { continue };
            let outline = &held.document.parsed;
            let counted = outline.entities().iter().map(|entity| entity.hash);
            let left_out = outline.left_out().iter().map(|entity| entity.hash);
            index.extend(counted.chain(left_out).map(|hash| (hash, position)));
        }
        index.sort_unstable();
        index.dedup();
        let documents: Arc<[Held]> = files.iter().filter_map(|file| file.held.clone()).collect();
        let entities = documents
            .iter()
            .flat_map(|held| held.document.parsed.entities());
        Self {
            digest: Self::digest_of(&files),
            expiries: Expiries::of(entities),
            documents,
            files,
            index,
        }
    }

    /// The first file that has the entity speaks for it. Else the one that blocks it most firmly does.
    pub fn look_up(
        &self,
        hash: &Subject,
        validity: Validity,
        now: Timestamp,
    ) -> Result<Presence, Failure> {
        let said = self
            .holders(hash)
            .map(|file| file.look_up(hash, validity, now));
        let weightiest = said.min_by_key(|presence| match presence {
            Ok(Presence::Has(..)) => 0,
            Err(failure) if matches!(failure.cause, Cause::Untrusted) => 1,
            Err(_) => 2,
            Ok(Presence::LeftOut(_, reason)) if !reason.is_by_choice() => 2,
            Ok(_) => 3,
        });
        weightiest.unwrap_or(Ok(Presence::Lacks(validity)))
    }

    pub fn inventory(&self, validity: Validity, now: Timestamp) -> Inventory {
        Inventory {
            documents: Arc::clone(&self.documents),
            digest: self.digest,
            next_expiry: self.expiries.next(now),
            validity,
            validated: now,
        }
    }

    pub fn metadata(&self) -> impl Iterator<Item = &Metadata> {
        self.documents.iter().map(|held| &*held.document)
    }

    pub fn named_documents(&self) -> Vec<Named> {
        let named =
            |file: &Loaded| Some((file.name.clone(), Arc::clone(&file.held.as_ref()?.document)));
        self.files.iter().filter_map(named).collect()
    }

    /// The files that hold an entity with this `hash`, in order of priority.
    pub fn holders(&self, hash: &Subject) -> impl Iterator<Item = &Loaded> {
        let first = self.index.partition_point(|(each, _)| each < hash);
        let rows = self.index.iter().skip(first);
        rows.take_while(move |(each, _)| each == hash)
            .filter_map(|(_, position)| self.files.get(*position))
    }
}
