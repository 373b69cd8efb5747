//! The files that a configuration was read from, as they were then.
//!
//! With these, it can be read again with a new certificate or password, and with nothing else new.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    fmt, fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use super::ConfigError;

thread_local! {
    /// That of the configuration being read. serde has no other way to hand it down.
    static CURRENT: RefCell<Snapshot> = RefCell::default();
}

/// What a configuration found in the file system.
#[derive(Clone, Default)]
pub struct Snapshot {
    contents: BTreeMap<PathBuf, Arc<[u8]>>,
    /// For local tables and aggregates, which the cache reads. That one of them is missing for a
    /// while must not keep a new certificate out.
    types: BTreeMap<PathBuf, fs::FileType>,
}

/// A file that no longer holds what a [`Snapshot`] has.
#[derive(Clone, PartialEq)]
pub struct Change {
    pub path: PathBuf,
    contents: Result<Arc<[u8]>, String>,
}

impl Snapshot {
    /// Runs `load`, during which [`read`] answers from this snapshot, and adds to it what it lacks.
    pub(super) fn serve<T>(self, load: impl FnOnce() -> T) -> (T, Self) {
        CURRENT.set(self);
        let loaded = load();
        (loaded, CURRENT.take())
    }

    /// Reads each file again by its path, so a link that has been swapped on the way is followed.
    pub(super) fn changes(&self, except: Option<&Path>) -> Vec<Change> {
        let mut changes = Vec::new();
        for (path, known) in &self.contents {
            // A pipe can be read only once.
            let is_pipe = fs::metadata(path).is_ok_and(|found| !found.is_file());
            if is_pipe || Some(path.as_path()) == except {
                continue;
            }
            let contents = fs::read(path)
                .map(Arc::from)
                .map_err(|error| error.to_string());
            if contents.as_ref() != Ok(known) {
                let path = path.clone();
                changes.push(Change { path, contents });
            }
        }
        changes
    }

    /// A copy with these `changes`. It fails if one of the files could not be read.
    pub(super) fn with(&self, changes: &[Change]) -> Result<Self, ConfigError> {
        let mut changed = self.clone();
        for Change { path, contents } in changes {
            let contents = contents.clone().map_err(|error| unreadable(path, error))?;
            changed.contents.insert(path.clone(), contents);
        }
        Ok(changed)
    }
}

/// The paths alone, since the contents are secret.
impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.contents.keys()).finish()
    }
}

/// Every file that the configuration names is read by this, and is watched from then on.
pub fn read(path: &Path) -> Result<Arc<[u8]>, ConfigError> {
    CURRENT.with_borrow_mut(|snapshot| {
        recall(&mut snapshot.contents, path, || Ok(fs::read(path)?.into()))
    })
}

/// Whether `path` is a file or a folder. It fails if that cannot be opened.
pub fn file_type(path: &Path) -> Result<fs::FileType, ConfigError> {
    CURRENT.with_borrow_mut(|snapshot| {
        recall(&mut snapshot.types, path, || {
            Ok(fs::File::open(path)?.metadata()?.file_type())
        })
    })
}

/// What is `known` of `path`, after a `look` if that is nothing yet.
fn recall<T: Clone>(
    known: &mut BTreeMap<PathBuf, T>,
    path: &Path,
    look: impl FnOnce() -> io::Result<T>,
) -> Result<T, ConfigError> {
    if let Some(found) = known.get(path) {
        return Ok(found.clone());
    }
    let found = look().map_err(|error| unreadable(path, error))?;
    known.insert(path.into(), found.clone());
    Ok(found)
}

fn unreadable(path: &Path, error: impl ToString) -> ConfigError {
    ConfigError::new(format!("cannot read {}", path.display()), error)
}
