//! The tables in the file, and the eviction that bounds their size.

use bytes::Bytes;
use redb::{
    ReadTransaction, ReadableTable, StorageError, Table, TableDefinition, WriteTransaction,
};

use crate::{
    cache::{Key, Purge, store::record::Encoded},
    clock::Timestamp,
};

type StoredKey<'a> = &'a [u8; Key::STORED_LENGTH];

/// The fields of a [`Label`], in their order.
type LabelRow = (bool, u64, u64, u64);

const RECORDS: TableDefinition<StoredKey<'_>, &[u8]> = TableDefinition::new("records");
const LABELS: TableDefinition<StoredKey<'_>, LabelRow> = TableDefinition::new("labels");
/// The class, `keep_until` and key of each record. So each class stands in its order of eviction.
const QUEUE: TableDefinition<(bool, u64, StoredKey<'_>), ()> = TableDefinition::new("queue");
/// The space that each class takes.
const TOTALS: TableDefinition<bool, u64> = TableDefinition::new("totals");

/// Each class has room of its own, so that a flood of 404s evicts no document.
#[derive(Clone, Copy, PartialEq)]
pub enum Class {
    Document,
    Absence,
}

impl Class {
    pub fn of(record: &Encoded) -> Self {
        Self::from_row(record.is_absence)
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
    asked: Timestamp,
    space: u64,
}

impl Label {
    fn from_row((is_absence, keep_until, asked, space): LabelRow) -> Self {
        Self {
            class: Class::from_row(is_absence),
            keep_until: Timestamp::from_micros(keep_until),
            asked: Timestamp::from_micros(asked),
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

    fn queue_row<'k>(&self, key: StoredKey<'k>) -> (bool, u64, StoredKey<'k>) {
        (self.class.row(), self.keep_until.micros(), key)
    }
}

/// Pages come in powers of two, and the other tables take a share too.
pub fn space_of(record: &Encoded) -> u64 {
    (record.bytes.len() as u64 + 64).next_power_of_two() + 256
}

/// The record under `key`, if it was asked for after `known`.
pub fn read(
    reading: &ReadTransaction,
    key: &Key,
    known: Timestamp,
) -> Result<Option<Bytes>, redb::Error> {
    let key = key.stored();
    let labels = reading.open_table(LABELS)?;
    let Some(label) = labels.get(&key)? else {
        return Ok(None);
    };
    if Label::from_row(label.value()).asked <= known {
        return Ok(None);
    }
    let records = reading.open_table(RECORDS)?;
    let record = records.get(&key)?;
    Ok(record.map(|record| Bytes::copy_from_slice(record.value())))
}

/// All tables, open for one commit.
pub struct Tables<'t> {
    records: Table<'t, StoredKey<'static>, &'static [u8]>,
    labels: Table<'t, StoredKey<'static>, LabelRow>,
    queue: Table<'t, (bool, u64, StoredKey<'static>), ()>,
    totals: Table<'t, bool, u64>,
}

impl<'t> Tables<'t> {
    pub fn open(writing: &'t WriteTransaction) -> Result<Self, redb::Error> {
        Ok(Self {
            records: writing.open_table(RECORDS)?,
            labels: writing.open_table(LABELS)?,
            queue: writing.open_table(QUEUE)?,
            totals: writing.open_table(TOTALS)?,
        })
    }

    /// Evicts others to keep the class within `room`. A record that is larger than that is not kept.
    pub fn put(
        &mut self,
        key: StoredKey<'_>,
        record: &Encoded,
        room: u64,
        now: Timestamp,
    ) -> Result<(), StorageError> {
        self.remove(key)?;
        let label = Label {
            class: Class::of(record),
            keep_until: record.freshness.keep_until,
            asked: record.freshness.asked,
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

    pub fn remove(&mut self, key: StoredKey<'_>) -> Result<(), StorageError> {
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

    pub fn purge(&mut self, purges: &[Purge]) -> Result<(), StorageError> {
        let mut covered = Vec::new();
        for row in self.labels.iter()? {
            let (stored, label) = row?;
            let asked = Label::from_row(label.value()).asked;
            let key = Key::from_stored(stored.value());
            if key.is_none_or(|key| purges.iter().any(|purge| purge.covers(&key, asked))) {
                covered.push(*stored.value());
            }
        }
        for key in &covered {
            self.remove(key)?;
        }
        Ok(())
    }

    /// The `keep_until` and the key of the record that is next to be evicted.
    fn first_in_queue(
        &self,
        class: Class,
    ) -> Result<Option<(u64, [u8; Key::STORED_LENGTH])>, StorageError> {
        let start = (class.row(), 0, &[0; Key::STORED_LENGTH]);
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
