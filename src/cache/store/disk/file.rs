//! The redb file: opening it, reading a record, and writing changes within its size.

use std::{fs, io::ErrorKind, os::unix::fs::OpenOptionsExt, panic::catch_unwind, path::Path};

use redb::{Database, DatabaseError, ReadableDatabase, StorageError};

use super::tables::{self, Class, History, Records, Tables, space_of};
use crate::cache::{
    Purge,
    memory::Contents,
    store::{RecordKey, record::Encoded},
};

const PAGE_CACHE: usize = 4 * 1024 * 1024;

/// What the writer is asked to do to the file.
pub enum Change {
    Put(RecordKey, Encoded),
    Purge(Vec<Purge>),
}

impl Change {
    /// Whether a copy that must not be served again would stay in the file without it.
    pub fn is_removal(&self) -> bool {
        match self {
            Self::Put(_, record) => record.is_withdrawal(),
            Self::Purge(_) => true,
        }
    }
}

/// Why the file cannot be opened.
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

/// An open `cache.redb`.
pub struct File {
    database: Database,
    size: u64,
}

impl File {
    /// Sets a damaged file aside, and starts a new one.
    pub fn open(path: &Path, size: usize) -> Result<Self, OpenError> {
        let database = match open_database(path) {
            Err(OpenError::Damaged) => {
                let aside = path.with_extension("redb.corrupt");
                fs::rename(path, &aside).map_err(|error| OpenError::Passing(error.to_string()))?;
                tracing::warn!(file = %aside.display(), "the cache file was damaged, and has been set aside");
                open_database(path)
            }
            other => other,
        }?;
        Ok(Self {
            database,
            size: size as u64,
        })
    }

    /// None if the file is new.
    pub fn records(&self) -> Result<Option<Records>, redb::Error> {
        Records::open(&self.database.begin_read()?)
    }

    pub fn history(&self) -> Result<History, redb::Error> {
        tables::history(&self.database.begin_read()?)
    }

    /// Writes the changes in order, and removes what has expired.
    ///
    /// redb writes a commit beside the pages that it replaces, and grows its file by doubling. So
    /// that the file keeps to its size, documents get 5/16 of it, absences 1/16, and a commit 1/32.
    pub fn apply(&self, changes: &[Change], contents: &Contents) -> Result<(), redb::Error> {
        let mut rest = changes;
        loop {
            let (batch, later) = rest.split_at(self.fitting_one_commit(rest));
            self.commit(batch, contents)?;
            if later.is_empty() {
                return Ok(());
            }
            rest = later;
        }
    }

    /// How many of the first changes go into one commit. The last of them may overfill it.
    fn fitting_one_commit(&self, changes: &[Change]) -> usize {
        let mut space = 0;
        for (index, change) in changes.iter().enumerate() {
            if let Change::Put(_, record) = change {
                space += space_of(record);
            }
            if space >= self.size / 32 {
                return index + 1;
            }
        }
        changes.len()
    }

    fn room_for(&self, class: Class) -> u64 {
        match class {
            Class::Document => self.size / 16 * 5,
            Class::Absence => self.size / 16,
        }
    }

    fn commit(&self, changes: &[Change], contents: &Contents) -> Result<(), redb::Error> {
        let now = contents.clock.now();
        let writing = self.database.begin_write()?;
        let mut tables = Tables::open(&writing)?;
        for change in changes {
            match change {
                // A purge may have overtaken it on its way here.
                Change::Put(key, record)
                    if !record.is_withdrawal()
                        && contents.purges.cover(&key.topic(), record.filing.asked) => {}
                Change::Put(key, record) => {
                    let room = self.room_for(Class::of(record));
                    tables.put(&key.present, record, room, now)?;
                    if let Some(migrated) = key.former_place() {
                        tables.remove(&migrated)?;
                    }
                }

                Change::Purge(purges) => {
                    let horizon = contents.purges.horizon(contents.clock.logical());
                    tables.purge(purges, horizon)?;
                }
            }
        }
        for class in [Class::Document, Class::Absence] {
            tables.evict(class, self.room_for(class), now)?;
        }
        drop(tables);
        Ok(writing.commit()?)
    }
}

fn open_database(path: &Path) -> Result<Database, OpenError> {
    // redb would create it readable by all.
    fs::OpenOptions::new()
        .read(true)
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)?;
    // redb may panic on a damaged file.
    match catch_unwind(|| open_and_check(path)) {
        Ok(Ok(database)) => Ok(database),
        Ok(Err(DatabaseError::DatabaseAlreadyOpen)) => {
            Err(OpenError::Unusable("another process is using it".into()))
        }
        Ok(Err(DatabaseError::Storage(StorageError::Io(error)))) => Err(error.into()),
        Ok(Err(_)) | Err(_) => Err(OpenError::Damaged),
    }
}

fn open_and_check(path: &Path) -> Result<Database, DatabaseError> {
    let mut database = Database::builder()
        .set_cache_size(PAGE_CACHE)
        .create(path)?;
    database.check_integrity()?;
    Ok(database)
}

impl From<std::io::Error> for OpenError {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            ErrorKind::InvalidData | ErrorKind::UnexpectedEof => Self::Damaged,
            ErrorKind::PermissionDenied
            | ErrorKind::ReadOnlyFilesystem
            | ErrorKind::IsADirectory => Self::Unusable(error.to_string()),
            _ => Self::Passing(error.to_string()),
        }
    }
}
