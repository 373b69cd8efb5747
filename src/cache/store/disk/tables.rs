//! The tables in the file, and the eviction that bounds their size.

use bytes::Bytes;
use redb::{
    ReadOnlyTable, ReadTransaction, ReadableTable, StorageError, Table, TableDefinition,
    TableError, WriteTransaction,
};

use crate::{
    cache::{
        Purge,
        key::{StoredKey, Topic},
        memory::Contents,
        removal::purge::PurgeIndex,
        store::{
            Rank, RecordKey,
            record::{Encoded, Record},
            stamp::{BodyId, Stamp},
        },
    },
    clock::{LogicalTime, Timestamp},
};

type KeyRow<'a> = &'a StoredKey;

/// The fields of a [`Label`], in their order.
type LabelRow = (bool, u64, u64, u64);

const RECORDS: TableDefinition<KeyRow<'_>, &[u8]> = TableDefinition::new("records");
const LABELS: TableDefinition<KeyRow<'_>, LabelRow> = TableDefinition::new("labels");
/// The class, `keep_until` and key of each record. So each class stands in its order of eviction.
const QUEUE: TableDefinition<(bool, u64, KeyRow<'_>), ()> = TableDefinition::new("queue");
/// Releases that wrote no stamps leave old ones behind, so one counts only if its label agrees.
const STAMPS: TableDefinition<KeyRow<'_>, &[u8]> = TableDefinition::new("stamps");
/// The space that each class takes.
const TOTALS: TableDefinition<bool, u64> = TableDefinition::new("totals");
/// The purges that are remembered, in postcard, in case Redis has to be told of them after a restart.
const PURGES: TableDefinition<&[u8], ()> = TableDefinition::new("purges");

/// Each class has room of its own, so that a flood of 404s or of queries evicts no document.
#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Document,
    /// Absences, and [optional](Rank::Optional) documents.
    Lesser,
}

impl Class {
    pub fn of(record: &Encoded) -> Self {
        Self::from_row(record.stamp.filing.is_absence || record.rank == Rank::Optional)
    }

    fn from_row(is_lesser: bool) -> Self {
        if is_lesser {
            Self::Lesser
        } else {
            Self::Document
        }
    }

    fn row(self) -> bool {
        self == Self::Lesser
    }
}

/// What eviction and purges need to know of a record, without reading it.
struct Label {
    class: Class,
    keep_until: Timestamp,
    asked: LogicalTime,
    space: u64,
}

impl Label {
    fn from_row((is_lesser, keep_until, asked, space): LabelRow) -> Self {
        Self {
            class: Class::from_row(is_lesser),
            keep_until: Timestamp::from_micros(keep_until),
            asked: LogicalTime::from_micros(asked),
            space,
        }
    }

    fn row(&self) -> LabelRow {
        (
            self.class.row(),
            self.keep_until.micros(),
            self.asked.micros(),
            self.space,
        )
    }

    fn queue_row<'k>(&self, key: KeyRow<'k>) -> (bool, u64, KeyRow<'k>) {
        (self.class.row(), self.keep_until.micros(), key)
    }
}

pub fn space_of(record: &Encoded) -> u64 {
    space(record.bytes.len(), record.body.len())
}

/// A record has rows in four tables, pages are not full, and the file grows by doubling. A body takes
/// whole blocks.
pub fn space(record: usize, body: usize) -> u64 {
    (3 * (record + 250) + body.next_multiple_of(4096)) as u64
}

fn stamp_of(
    key: KeyRow<'_>,
    labels: &impl ReadableTable<KeyRow<'static>, LabelRow>,
    stamps: &impl ReadableTable<KeyRow<'static>, &'static [u8]>,
) -> Result<Option<Stamp>, StorageError> {
    let asked = labels
        .get(key)?
        .map(|row| Label::from_row(row.value()).asked);
    let stamp = stamps.get(key)?.and_then(|row| Stamp::decode(row.value()));
    Ok(stamp.filter(|stamp| Some(stamp.filing.asked) == asked))
}

/// The stamp of a record that was written without one.
fn stamp_in(
    key: KeyRow<'_>,
    records: &impl ReadableTable<KeyRow<'static>, &'static [u8]>,
) -> Result<Option<Stamp>, StorageError> {
    let filing = records
        .get(key)?
        .and_then(|row| Record::filing(row.value()));
    Ok(filing.map(Stamp::of))
}

/// The bodies that records name.
pub fn bodies(reading: &ReadTransaction) -> Result<Vec<(StoredKey, BodyId)>, redb::Error> {
    let (Ok(labels), Ok(stamps)) = (reading.open_table(LABELS), reading.open_table(STAMPS)) else {
        return Ok(Vec::new());
    };
    let mut bodies = Vec::new();
    for row in stamps.iter()? {
        let key = *row?.0.value();
        let stamp = stamp_of(&key, &labels, &stamps)?;
        bodies.extend(stamp.and_then(|stamp| Some((key, stamp.body?))));
    }
    Ok(bodies)
}

/// The records as they were at one moment.
pub struct Records {
    labels: ReadOnlyTable<KeyRow<'static>, LabelRow>,
    records: ReadOnlyTable<KeyRow<'static>, &'static [u8]>,
    /// None in the file of an earlier release.
    stamps: Option<ReadOnlyTable<KeyRow<'static>, &'static [u8]>>,
}

impl Records {
    /// None if nothing has been written to the file yet.
    pub fn open(reading: &ReadTransaction) -> Result<Option<Self>, redb::Error> {
        let labels = match reading.open_table(LABELS) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(None),
            labels => labels?,
        };
        let records = reading.open_table(RECORDS)?;
        let stamps = reading.open_table(STAMPS).ok();
        Ok(Some(Self {
            labels,
            records,
            stamps,
        }))
    }

    pub fn stamp(&self, key: KeyRow<'_>) -> Result<Option<Stamp>, StorageError> {
        if let Some(stamps) = &self.stamps
            && let Some(stamp) = stamp_of(key, &self.labels, stamps)?
        {
            return Ok(Some(stamp));
        }
        stamp_in(key, &self.records)
    }

    /// The record under `key`, if it was asked for after `known`. After a rollback and a second
    /// upgrade, the one in its former place may be the later.
    pub fn get(&self, key: &RecordKey, known: LogicalTime) -> Result<Option<Bytes>, redb::Error> {
        let mut latest = known;
        let mut chosen = None;
        for key in [Some(key.present), key.former_place()]
            .into_iter()
            .flatten()
        {
            let Some(label) = self.labels.get(&key)? else {
                continue;
            };
            let asked = Label::from_row(label.value()).asked;
            if asked > latest {
                latest = asked;
                chosen = Some(key);
            }
        }
        let Some(key) = chosen else {
            return Ok(None);
        };
        let record = self.records.get(&key)?;
        Ok(record.map(|record| Bytes::copy_from_slice(record.value())))
    }
}

/// What a process takes up from the one before it.
#[derive(Default)]
pub struct History {
    /// The time of the last fetch or purge.
    pub latest: LogicalTime,
    pub purges: Vec<Purge>,
}

/// A new file has no tables, and one of format 1 has none of purges.
pub fn history(reading: &ReadTransaction) -> Result<History, redb::Error> {
    let mut history = History::default();
    if let Ok(labels) = reading.open_table(LABELS) {
        for row in labels.iter()? {
            let label = Label::from_row(row?.1.value());
            history.latest = history.latest.max(label.asked);
        }
    }
    if let Ok(purges) = reading.open_table(PURGES) {
        for row in purges.iter()? {
            if let Ok(purge) = postcard::from_bytes::<Purge>(row?.0.value()) {
                history.latest = history.latest.max(purge.at);
                history.purges.push(purge);
            }
        }
    }
    Ok(history)
}

/// All tables, open for one commit.
pub struct Tables<'t> {
    records: Table<'t, KeyRow<'static>, &'static [u8]>,
    labels: Table<'t, KeyRow<'static>, LabelRow>,
    queue: Table<'t, (bool, u64, KeyRow<'static>), ()>,
    totals: Table<'t, bool, u64>,
    purges: Table<'t, &'static [u8], ()>,
    stamps: Table<'t, KeyRow<'static>, &'static [u8]>,
    contents: &'t Contents,
    /// The bodies of the records that have been removed.
    unused_bodies: Vec<(StoredKey, BodyId)>,
    /// Whether a search of the documents has found none that may be evicted.
    is_all_reserved: bool,
}

impl<'t> Tables<'t> {
    pub fn open(
        writing: &'t WriteTransaction,
        contents: &'t Contents,
    ) -> Result<Self, redb::Error> {
        Ok(Self {
            records: writing.open_table(RECORDS)?,
            labels: writing.open_table(LABELS)?,
            queue: writing.open_table(QUEUE)?,
            totals: writing.open_table(TOTALS)?,
            purges: writing.open_table(PURGES)?,
            stamps: writing.open_table(STAMPS)?,
            contents,
            unused_bodies: Vec::new(),
            is_all_reserved: false,
        })
    }

    pub fn into_unused_bodies(self) -> Vec<(StoredKey, BodyId)> {
        self.unused_bodies
    }

    /// Keeps `record`, unless the one that is there outranks it, or its class has no `room` for it beside
    /// what is kept for an outage. Returns whether it did.
    pub fn put(
        &mut self,
        key: KeyRow<'_>,
        record: &Encoded,
        room: u64,
        now: Timestamp,
    ) -> Result<bool, StorageError> {
        let held = match stamp_of(key, &self.labels, &self.stamps)? {
            None => stamp_in(key, &self.records)?,
            held => held,
        };
        // An audit gives the same record again if its body is gone.
        let new = &record.stamp;
        let is_same = |held: &Stamp| held.filing == new.filing && held.scrutiny == new.scrutiny;
        if held.is_some_and(|held| !is_same(&held) && !new.replaces(&held, now)) {
            return Ok(false);
        }
        self.remove(key)?;
        let label = Label {
            class: Class::of(record),
            keep_until: record.keep_until,
            asked: record.stamp.filing.asked,
            space: space_of(record),
        };
        if !self.make_room(&label, room)? {
            return Ok(false);
        }
        self.records.insert(key, &record.bytes[..])?;
        self.stamps.insert(key, &record.stamp.encode()[..])?;
        self.labels.insert(key, label.row())?;
        self.queue.insert(label.queue_row(key), ())?;
        let total = self.total(label.class)?.saturating_add(label.space);
        self.totals.insert(label.class.row(), total)?;
        if let Some(id) = record.stamp.body {
            self.unused_bodies.retain(|unused| *unused != (*key, id));
        }
        self.is_all_reserved &= record.rank == Rank::Reserved;
        Ok(true)
    }

    pub fn remove(&mut self, key: KeyRow<'_>) -> Result<(), StorageError> {
        let stamp = self
            .stamps
            .remove(key)?
            .and_then(|row| Stamp::decode(row.value()));
        self.unused_bodies
            .extend(stamp.and_then(|stamp| Some((*key, stamp.body?))));
        let label = match self.labels.remove(key)? {
            Some(row) => Label::from_row(row.value()),
            None => return Ok(()),
        };
        self.records.remove(key)?;
        self.queue.remove(label.queue_row(key))?;
        let total = self.total(label.class)?.saturating_sub(label.space);
        self.totals.insert(label.class.row(), total)?;
        Ok(())
    }

    /// Evicts what would expire first and is not reserved, if that makes room for the `new` record.
    fn make_room(&mut self, new: &Label, room: u64) -> Result<bool, StorageError> {
        let Some(excess @ 1..) = (self.total(new.class)? + new.space).checked_sub(room) else {
            return Ok(true);
        };
        let is_document = new.class == Class::Document;
        if new.space > room || (is_document && self.is_all_reserved) {
            return Ok(false);
        }
        let mut victims = Vec::new();
        let mut freed = 0;
        for row in self.queue.range(start_of(new.class)..)? {
            let (row, _) = row?;
            let (is_lesser, _, key) = row.value();
            // It frees a little more, so that it does not pass all that is reserved for each record.
            if is_lesser != new.class.row() || freed >= excess + room / 64 {
                break;
            }
            if !(is_document && self.contents.is_reserved(key))
                && let Some(label) = self.labels.get(key)?
            {
                freed += Label::from_row(label.value()).space;
                victims.push(*key);
            }
        }
        if freed < excess {
            self.is_all_reserved |= is_document && victims.is_empty();
            return Ok(false);
        }
        for key in &victims {
            self.remove(key)?;
        }
        Ok(true)
    }

    pub fn remove_expired(&mut self, class: Class, now: Timestamp) -> Result<(), StorageError> {
        while let Some((keep_until, key)) = self.first_in_queue(class)?
            && keep_until < now.micros()
        {
            // Taken from the queue here too, so that a row without a label cannot make this endless.
            self.queue.remove((class.row(), keep_until, &key))?;
            self.remove(&key)?;
        }
        Ok(())
    }

    /// For a `dir_size` that has been lowered. That takes a restart, after which the reserve is not
    /// known yet, so the records that were written as part of it go last.
    pub fn shrink(&mut self, class: Class, room: u64) -> Result<(), StorageError> {
        if self.total(class)? <= room {
            return Ok(());
        }
        let mut victims = Vec::new();
        for row in self.queue.range(start_of(class)..)? {
            let (row, _) = row?;
            let (is_lesser, _, key) = row.value();
            if is_lesser != class.row() {
                break;
            }
            let stamp = stamp_of(key, &self.labels, &self.stamps)?;
            let was_reserved = stamp.is_some_and(|stamp| stamp.is_reserved);
            victims.push((was_reserved || self.contents.is_reserved(key), *key));
        }
        victims.sort_by_key(|(is_reserved, _)| *is_reserved);
        for (_, key) in &victims {
            if self.total(class)? <= room {
                break;
            }
            self.remove(key)?;
        }
        Ok(())
    }

    /// The purge at the `horizon` stays, so that the next process learns what has been forgotten.
    pub fn purge(&mut self, purges: &[Purge], horizon: LogicalTime) -> Result<(), StorageError> {
        self.purges.retain(|bytes, ()| {
            postcard::from_bytes::<Purge>(bytes).is_ok_and(|purge| purge.at >= horizon)
        })?;
        for bytes in purges.iter().flat_map(postcard::to_stdvec) {
            self.purges.insert(&bytes[..], ())?;
        }

        let index = PurgeIndex::of(purges);
        let mut covered = Vec::new();
        for row in self.labels.iter()? {
            let (stored, label) = row?;
            let asked = Label::from_row(label.value()).asked;
            if index.covers(&Topic::of(stored.value()), asked) {
                covered.push(*stored.value());
            }
        }
        for key in &covered {
            self.remove(key)?;
        }
        Ok(())
    }

    /// The `keep_until` and the key of the record that is next to be evicted.
    fn first_in_queue(&self, class: Class) -> Result<Option<(u64, StoredKey)>, StorageError> {
        let Some((row, _)) = self.queue.range(start_of(class)..)?.next().transpose()? else {
            return Ok(None);
        };
        let (is_lesser, keep_until, key) = row.value();
        Ok((is_lesser == class.row()).then_some((keep_until, *key)))
    }

    fn total(&self, class: Class) -> Result<u64, StorageError> {
        let total = self.totals.get(class.row())?;
        Ok(total.map_or(0, |total| total.value()))
    }
}

fn start_of(class: Class) -> (bool, u64, KeyRow<'static>) {
    (class.row(), 0, &[0; size_of::<StoredKey>()])
}
