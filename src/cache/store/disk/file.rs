//! The tables in the redb file, and the eviction that bounds their size.

use std::{fs, io::ErrorKind, os::unix::fs::OpenOptionsExt, panic::catch_unwind, path::Path};

use bytes::Bytes;
use redb::{
    Database, DatabaseError, ReadableDatabase, ReadableTable, StorageError, Table, TableDefinition,
};

use crate::{
    cache::{Key, Purge, store::record::Encoded},
    clock::Timestamp,
};

type StoredKey<'a> = &'a [u8; Key::STORED_LENGTH];

/// A record's class (true for an absence), when it may go, when it was asked for, and the space it takes.
type Label = (bool, u64, u64, u64);

const RECORDS: TableDefinition<StoredKey<'_>, &[u8]> = TableDefinition::new("records");
const LABELS: TableDefinition<StoredKey<'_>, Label> = TableDefinition::new("labels");
/// Each class in the order of eviction: what would expire first, goes first.
const QUEUE: TableDefinition<(bool, u64, StoredKey<'_>), ()> = TableDefinition::new("queue");
/// The space that each class takes.
const TOTALS: TableDefinition<bool, u64> = TableDefinition::new("totals");

const PAGE_CACHE: usize = 4 * 1024 * 1024;

pub enum Change {
    Put(Key, Encoded),
    Remove(Key),
    Purge(Vec<Purge>),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    /// The operator has to act.
    #[error("{0}")]
    Unusable(String),
    /// It may pass, like a full disk.
    #[error("{0}")]
    Passing(String),
    #[error("the file is damaged")]
    Damaged,
}

pub struct File {
    database: Database,
    size: u64,
}

impl File {
    /// Sets a damaged file aside, and starts a new one.
    pub fn open(path: &Path, size: usize) -> Result<Self, OpenError> {
        let open = || catch_unwind(|| open_database(path)).unwrap_or(Err(OpenError::Damaged));
        let database = match open() {
            Err(OpenError::Damaged) => {
                let aside = path.with_extension("redb.corrupt");
                fs::rename(path, &aside).map_err(|error| OpenError::Passing(error.to_string()))?;
                tracing::warn!(file = %aside.display(), "the cache file was damaged, and has been set aside");
                open()
            }
            other => other,
        }?;
        Ok(Self {
            database,
            size: size as u64,
        })
    }

    /// The record under `key`, if it was asked for after `known`.
    pub fn get(&self, key: &Key, known: Timestamp) -> Result<Option<Bytes>, redb::Error> {
        let (reading, key) = (self.database.begin_read()?, key.stored());
        if reading
            .open_table(LABELS)?
            .get(&key)?
            .is_none_or(|label| label.value().2 <= known.micros())
        {
            return Ok(None);
        }
        Ok(reading
            .open_table(RECORDS)?
            .get(&key)?
            .map(|record| Bytes::copy_from_slice(record.value())))
    }

    /// redb writes a commit beside the pages that it replaces, and grows its file by doubling. So
    /// that the file keeps to its size, documents get 5/16 of it, absences 1/16, and a commit 1/32.
    pub fn apply(&self, changes: &[Change], now: Timestamp) -> Result<(), redb::Error> {
        let mut space = 0;
        let is_last = |change: &Change| {
            space += if let Change::Put(_, record) = change {
                space_of(record)
            } else {
                0
            };
            let is_full = space >= self.size / 32;
            space *= u64::from(!is_full);
            is_full
        };
        match changes {
            [] => self.commit(&[], now),
            _ => changes
                .split_inclusive(is_last)
                .try_for_each(|changes| self.commit(changes, now)),
        }
    }

    fn commit(&self, changes: &[Change], now: Timestamp) -> Result<(), redb::Error> {
        let writing = self.database.begin_write()?;
        let mut tables = Tables {
            records: writing.open_table(RECORDS)?,
            labels: writing.open_table(LABELS)?,
            queue: writing.open_table(QUEUE)?,
            totals: writing.open_table(TOTALS)?,
        };
        let room = |is_absence| {
            if is_absence {
                self.size / 16
            } else {
                self.size / 16 * 5
            }
        };
        for change in changes {
            match change {
                Change::Put(key, record) => {
                    tables.put(&key.stored(), record, room(record.is_absence), now)?
                }
                Change::Remove(key) => tables.remove(&key.stored())?,
                Change::Purge(purges) => tables.purge(purges)?,
            }
        }
        for is_absence in [false, true] {
            tables.evict(is_absence, room(is_absence), now)?;
        }
        drop(tables);
        Ok(writing.commit()?)
    }
}

/// Pages come in powers of two, and the other tables take a share too.
fn space_of(record: &Encoded) -> u64 {
    (record.bytes.len() as u64 + 64).next_power_of_two() + 256
}

fn open_database(path: &Path) -> Result<Database, OpenError> {
    let from_io = |error: std::io::Error| match error.kind() {
        ErrorKind::InvalidData | ErrorKind::UnexpectedEof => OpenError::Damaged,
        ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem | ErrorKind::IsADirectory => {
            OpenError::Unusable(error.to_string())
        }
        _ => OpenError::Passing(error.to_string()),
    };
    // redb would create it readable by all.
    fs::OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)
        .map_err(from_io)?;
    let opened = Database::builder()
        .set_cache_size(PAGE_CACHE)
        .create(path)
        .and_then(|mut database| {
            database.check_integrity()?;
            Ok(database)
        });
    opened.map_err(|error| match error {
        DatabaseError::DatabaseAlreadyOpen => {
            OpenError::Unusable("another process is using it".into())
        }
        DatabaseError::Storage(StorageError::Io(error)) => from_io(error),
        _ => OpenError::Damaged,
    })
}

struct Tables<'t> {
    records: Table<'t, StoredKey<'static>, &'static [u8]>,
    labels: Table<'t, StoredKey<'static>, Label>,
    queue: Table<'t, (bool, u64, StoredKey<'static>), ()>,
    totals: Table<'t, bool, u64>,
}

impl Tables<'_> {
    fn total(&self, is_absence: bool) -> Result<u64, StorageError> {
        Ok(self
            .totals
            .get(is_absence)?
            .map_or(0, |total| total.value()))
    }

    fn put(
        &mut self,
        key: StoredKey<'_>,
        record: &Encoded,
        room: u64,
        now: Timestamp,
    ) -> Result<(), StorageError> {
        self.remove(key)?;
        let space = space_of(record);
        let Some(others) = room.checked_sub(space) else {
            return Ok(());
        };
        self.evict(record.is_absence, others, now)?;
        let (keep_until, asked) = (
            record.freshness.keep_until.micros(),
            record.freshness.asked.micros(),
        );
        self.records.insert(key, &record.bytes[..])?;
        self.labels
            .insert(key, (record.is_absence, keep_until, asked, space))?;
        self.queue
            .insert((record.is_absence, keep_until, key), ())?;
        self.totals.insert(
            record.is_absence,
            self.total(record.is_absence)?.saturating_add(space),
        )?;
        Ok(())
    }

    fn remove(&mut self, key: StoredKey<'_>) -> Result<(), StorageError> {
        let Some((is_absence, keep_until, _, space)) =
            self.labels.remove(key)?.map(|label| label.value())
        else {
            return Ok(());
        };
        self.records.remove(key)?;
        self.queue.remove((is_absence, keep_until, key))?;
        self.totals
            .insert(is_absence, self.total(is_absence)?.saturating_sub(space))?;
        Ok(())
    }

    /// Removes what has expired, and then what does not fit into `room`.
    fn evict(&mut self, is_absence: bool, room: u64, now: Timestamp) -> Result<(), StorageError> {
        loop {
            let first = self
                .queue
                .range((is_absence, 0, &[0; Key::STORED_LENGTH])..)?
                .next()
                .transpose()?;
            let Some((class, keep_until, key)) =
                first.map(|(place, _)| (place.value().0, place.value().1, *place.value().2))
            else {
                return Ok(());
            };
            if class != is_absence
                || (keep_until >= now.micros() && self.total(is_absence)? <= room)
            {
                return Ok(());
            }
            self.queue.remove((class, keep_until, &key))?;
            self.remove(&key)?;
        }
    }

    fn purge(&mut self, purges: &[Purge]) -> Result<(), StorageError> {
        let mut covered = Vec::new();
        for row in self.labels.iter()? {
            let (stored, label) = row?;
            let asked = Timestamp::from_micros(label.value().2);
            if Key::from_stored(stored.value())
                .is_none_or(|key| purges.iter().any(|purge| purge.covers(&key, asked)))
            {
                covered.push(*stored.value());
            }
        }
        covered.iter().try_for_each(|key| self.remove(key))
    }
}
