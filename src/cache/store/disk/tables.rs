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
        removal::purge::PurgeIndex,
        store::{
            RecordKey,
            record::{Encoded, Record},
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
/// The space that each class takes.
const TOTALS: TableDefinition<bool, u64> = TableDefinition::new("totals");
/// The purges that are remembered, in postcard, in case Redis has to be told of them after a restart.
const PURGES: TableDefinition<&[u8], ()> = TableDefinition::new("purges");

/// Each class has room of its own, so that a flood of 404s evicts no document.
#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Document,
    Absence,
}

impl Class {
    pub fn of(record: &Encoded) -> Self {
        Self::from_row(record.filing.is_absence)
    }

    fn from_row(is_absence: bool) -> Self {
        if is_absence {
            Self::Absence
        } else {
            Self::Document
        }
    }

    fn row(self) -> bool {
        self == Self::Absence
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
    fn from_row((is_absence, keep_until, asked, space): LabelRow) -> Self {
        Self {
            class: Class::from_row(is_absence),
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

/// Pages come in powers of two, and the other tables take a share too.
pub fn space_of(record: &Encoded) -> u64 {
    (record.bytes.len() as u64 + 64).next_power_of_two() + 256
}

/// The records as they were at one moment.
pub struct Records {
    labels: ReadOnlyTable<KeyRow<'static>, LabelRow>,
    records: ReadOnlyTable<KeyRow<'static>, &'static [u8]>,
}

impl Records {
    /// None if nothing has been written to the file yet.
    pub fn open(reading: &ReadTransaction) -> Result<Option<Self>, redb::Error> {
        let labels = match reading.open_table(LABELS) {
            Err(TableError::TableDoesNotExist(_)) => return Ok(None),
            labels => labels?,
        };
        let records = reading.open_table(RECORDS)?;
        Ok(Some(Self { labels, records }))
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
}

impl<'t> Tables<'t> {
    pub fn open(writing: &'t WriteTransaction) -> Result<Self, redb::Error> {
        Ok(Self {
            records: writing.open_table(RECORDS)?,
            labels: writing.open_table(LABELS)?,
            queue: writing.open_table(QUEUE)?,
            totals: writing.open_table(TOTALS)?,
            purges: writing.open_table(PURGES)?,
        })
    }

    /// Keeps `record`, unless the one that is there outranks it or it is larger than `room`. Others are
    /// evicted to keep its class within that.
    pub fn put(
        &mut self,
        key: KeyRow<'_>,
        record: &Encoded,
        room: u64,
        now: Timestamp,
    ) -> Result<(), StorageError> {
        let held = self
            .records
            .get(key)?
            .and_then(|held| Record::filing(held.value()));
        if held.is_some_and(|held| !record.filing.replaces(&held)) {
            return Ok(());
        }
        self.remove(key)?;
        let label = Label {
            class: Class::of(record),
            keep_until: record.keep_until,
            asked: record.filing.asked,
            space: space_of(record),
        };
        let Some(room_for_others) = room.checked_sub(label.space) else {
            return Ok(());
        };
        self.evict(label.class, room_for_others, now)?;
        self.records.insert(key, &record.bytes[..])?;
        self.labels.insert(key, label.row())?;
        self.queue.insert(label.queue_row(key), ())?;
        let total = self.total(label.class)?.saturating_add(label.space);
        self.totals.insert(label.class.row(), total)?;
        Ok(())
    }

    pub fn remove(&mut self, key: KeyRow<'_>) -> Result<(), StorageError> {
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

    /// Removes what has expired, and then what would expire first, until the rest fits into `room`.
    pub fn evict(&mut self, class: Class, room: u64, now: Timestamp) -> Result<(), StorageError> {
        while let Some((keep_until, key)) = self.first_in_queue(class)? {
            if keep_until >= now.micros() && self.total(class)? <= room {
                break;
            }
            // Taken from the queue here too, so that a row without a label cannot make this endless.
            self.queue.remove((class.row(), keep_until, &key))?;
            self.remove(&key)?;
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
        let start = (class.row(), 0, &[0; size_of::<StoredKey>()]);
        let Some((row, _)) = self.queue.range(start..)?.next().transpose()? else {
            return Ok(None);
        };
        let (is_absence, keep_until, key) = row.value();
        Ok((is_absence == class.row()).then_some((keep_until, *key)))
    }

    fn total(&self, class: Class) -> Result<u64, StorageError> {
        let total = self.totals.get(class.row())?;
        Ok(total.map_or(0, |total| total.value()))
    }
}
