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

/// The contents of each file that has been read.
#[derive(Clone, Default)]
pub struct Snapshot(BTreeMap<PathBuf, Arc<[u8]>>);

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
        for (path, known) in &self.0 {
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
            changed.0.insert(path.clone(), contents);
        }
        Ok(changed)
    }
}

/// The paths alone, since the contents are secret.
impl fmt::Debug for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.0.keys()).finish()
    }
}

/// Every file that the configuration names is read by this, and is watched from then on.
pub fn read(path: &Path) -> Result<Arc<[u8]>, ConfigError> {
    let read = CURRENT.with_borrow_mut(|Snapshot(files)| -> io::Result<_> {
        if let Some(contents) = files.get(path) {
            return Ok(Arc::clone(contents));
        }
        let contents = Arc::from(fs::read(path)?);
        files.insert(path.into(), Arc::clone(&contents));
        Ok(contents)
    });
    read.map_err(|error| unreadable(path, error))
}

pub fn unreadable(path: &Path, error: impl ToString) -> ConfigError {
    ConfigError::new(format!("cannot read {}", path.display()), error)
}
