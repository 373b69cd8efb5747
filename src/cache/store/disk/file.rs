//! The redb file and the bodies beside it: opening them, and writing changes within their size.

use std::{fs, io::ErrorKind, os::unix::fs::OpenOptionsExt, panic::catch_unwind, path::Path};

use redb::{Database, DatabaseError, ReadableDatabase, StorageError};

use super::{
    bodies::Bodies,
    tables::{self, Class, History, Records, Tables, space_of},
};
use crate::cache::{
    Purge,
    memory::Contents,
    store::{RecordKey, record::Encoded, stamp::Look},
};

const PAGE_CACHE: usize = 4 * 1024 * 1024;
const WORTH_COMPACTING: u64 = 32 * 1024 * 1024;

/// Of sixteen parts of `dir_size`, documents get so many, and absences and optional documents one.
/// The last is room for writing a record beside the one that it replaces.
const PARTS_FOR_DOCUMENTS: u64 = 14;

/// What the writer is asked to do to the file.
pub enum Change {
    Put(RecordKey, Box<Encoded>),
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
    pub bodies: Bodies,
    size: u64,
}

impl File {
    /// Sets a damaged file aside, and starts a new one.
    pub fn open(path: &Path, size: usize) -> Result<Self, OpenError> {
        let bodies = Bodies::open(&path.with_file_name("bodies"))?;
        let database = match open_database(path) {
            Err(OpenError::Damaged) => {
                let aside = path.with_extension("redb.corrupt");
                fs::rename(path, &aside).map_err(|error| OpenError::Passing(error.to_string()))?;
                tracing::warn!(file = %aside.display(), "the cache file was damaged, and has been set aside");
                open_database(path)
            }
            other => other,
        }?;
        let file = Self {
            database,
            bodies,
            size: size as u64,
        };
        file.tidy()
            .map_err(|error| OpenError::Passing(error.to_string()))?;
        Ok(file)
    }

    fn tidy(&self) -> Result<(), redb::Error> {
        let named = tables::bodies(&self.database.begin_read()?)?;
        let wanted = named.iter().map(|(key, id)| self.bodies.path(key, id));
        Ok(self.bodies.keep_only(&wanted.collect())?)
    }

    pub fn look(&self, keys: &[RecordKey]) -> Result<Vec<Look>, redb::Error> {
        let records = self.records()?;
        let mut looks = Vec::with_capacity(keys.len());
        for RecordKey { present, .. } in keys {
            let stamp = match &records {
                Some(records) => records.stamp(present)?,
                None => None,
            };
            let whole =
                stamp.filter(|stamp| stamp.body.is_none_or(|id| self.bodies.has(present, &id)));
            looks.push(whole.map_or(Look::Absent, Look::Found));
        }
        Ok(looks)
    }

    /// None if the file is new.
    pub fn records(&self) -> Result<Option<Records>, redb::Error> {
        Records::open(&self.database.begin_read()?)
    }

    pub fn history(&self) -> Result<History, redb::Error> {
        tables::history(&self.database.begin_read()?)
    }

    /// Writes the changes in order, and removes what has expired.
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
            Class::Document => self.size / 16 * PARTS_FOR_DOCUMENTS,
            Class::Lesser => self.size / 16,
        }
    }

    fn commit(&self, changes: &[Change], contents: &Contents) -> Result<(), redb::Error> {
        let now = contents.clock.now();
        let writing = self.database.begin_write()?;
        let mut tables = Tables::open(&writing, contents)?;
        for class in [Class::Document, Class::Lesser] {
            tables.remove_expired(class, now)?;
            tables.shrink(class, self.room_for(class))?;
        }
        for change in changes {
            match change {
                // A purge may have overtaken it on its way here.
                Change::Put(key, record)
                    if !record.is_withdrawal()
                        && contents
                            .purges
                            .cover(&key.topic(), record.stamp.filing.asked) => {}
                Change::Put(key, record) => {
                    let room = self.room_for(Class::of(record));
                    if tables.put(&key.present, record, room, now)?
                        && let Some(id) = &record.stamp.body
                    {
                        self.bodies.write(&key.present, id, &record.body)?;
                    }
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
        let unused = tables.into_unused_bodies();
        writing.commit()?;
        for (key, id) in unused {
            let _ = fs::remove_file(self.bodies.path(&key, &id));
        }
        Ok(())
    }
}

/// About the `dir_size` that holds values of these `sizes`.
pub fn size_for(sizes: impl Iterator<Item = usize>) -> usize {
    let space: u64 = sizes.map(|size| tables::space(512, size)).sum();
    usize::try_from(space.div_ceil(PARTS_FOR_DOCUMENTS) * 16).unwrap_or(usize::MAX)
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
    // An earlier release kept the bodies in it too, and a file does not shrink by itself.
    let length = fs::metadata(path).map_or(0, |file| file.len());
    if length > WORTH_COMPACTING && bytes_in_use(&database).is_some_and(|used| used < length / 8) {
        let _ = database.compact(redb::CompactionMode::Balanced);
    }
    Ok(database)
}

fn bytes_in_use(database: &Database) -> Option<u64> {
    let stats = database.begin_write().ok()?.stats().ok()?;
    Some(stats.allocated_pages() * stats.page_size() as u64)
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
