//! Replacing the files of an export: all are made before any is renamed into its place.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt, fs,
    io::{self, BufRead, BufReader, BufWriter, Write},
    path::{Component, Path, PathBuf},
};

use bytes::Buf;
use serde::{Deserialize, Serialize};

use crate::mdq::ExportFile;

const MANIFEST: &str = ".metagate-export.json";
const STAGING: &str = ".metagate-staging";

/// What an export has written, kept in the folder for the next one.
#[derive(Default, Serialize, Deserialize)]
pub struct Manifest {
    files: BTreeSet<String>,
    /// A digest for each entityID.
    pub entities: BTreeMap<String, String>,
}

/// How many files or entities have come, changed, gone and stayed.
#[derive(Default)]
pub struct Counts {
    pub added: usize,
    pub changed: usize,
    pub removed: usize,
    pub unchanged: usize,
}

/// The new files of one folder. They are removed if it is dropped.
pub struct Staging {
    folder: PathBuf,
    /// The folder, locked against other exports.
    handle: fs::File,
    pub previous: Manifest,
    /// The name of each file, and where it waits.
    files: BTreeMap<String, PathBuf>,
}

impl Staging {
    pub fn begin(folder: &Path) -> io::Result<Self> {
        fs::create_dir_all(folder).map_err(at(folder))?;
        let handle = fs::File::open(folder).map_err(at(folder))?;
        if let Err(fs::TryLockError::WouldBlock) = handle.try_lock() {
            return Err(at(folder)(io::Error::other(
                "another export is writing to it",
            )));
        }
        let manifest = folder.join(MANIFEST);
        let previous = match fs::read(&manifest) {
            Ok(bytes) => serde_json::from_slice(&bytes).map_err(io::Error::from),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Manifest::default()),
            Err(error) => Err(error),
        };
        let previous = previous.map_err(at(&manifest))?;
        let staging = folder.join(STAGING);
        let _ = fs::remove_dir_all(&staging);
        fs::create_dir(&staging).map_err(at(&staging))?;
        Ok(Self {
            folder: folder.into(),
            handle,
            previous,
            files: BTreeMap::new(),
        })
    }

    pub fn add(&mut self, ExportFile { name, mut body }: ExportFile) -> io::Result<()> {
        let target = self.folder.join(&name);
        if self.files.contains_key(&name) || target.is_dir() {
            return Err(at(&target)(io::Error::other(
                "a folder or another list has this name",
            )));
        }
        let path = self.folder.join(STAGING).join(self.files.len().to_string());
        let mut write = || {
            let mut file = BufWriter::with_capacity(64 * 1024, fs::File::create(&path)?);
            while let Some(piece) = body.next_piece() {
                io::copy(&mut piece.reader(), &mut file)?;
            }
            file.flush()
        };
        write().map_err(at(&target))?;
        self.files.insert(name, path);
        Ok(())
    }

    /// Puts the files in their places, and removes those of the last export that are no longer due. One
    /// that is unchanged keeps its date.
    pub fn commit(mut self, entities: BTreeMap<String, String>) -> io::Result<Counts> {
        let due: BTreeSet<String> = self.files.keys().cloned().collect();
        let folders: BTreeSet<_> = due
            .iter()
            .filter_map(|name| Path::new(name).parent())
            .collect();
        for folder in folders.iter().map(|own| self.folder.join(own)) {
            fs::create_dir_all(&folder).map_err(at(&folder))?;
        }
        // Listed first, so that no crash leaves a file of ours that the next export would not know.
        self.previous.files.extend(due.iter().cloned());
        self.write_manifest(&self.previous)?;
        #[cfg(target_os = "linux")]
        rustix::fs::syncfs(&self.handle)?;

        let mut tally = Counts::default();
        for (name, staged) in &self.files {
            let target = self.folder.join(name);
            let is_same = are_same(staged, &target).ok();
            if is_same != Some(true) {
                fs::rename(staged, &target).map_err(at(&target))?;
            }
            tally.count(is_same);
        }
        for name in self
            .previous
            .files
            .difference(&due)
            .filter(|name| stays_inside(name))
        {
            let target = self.folder.join(name);
            match fs::remove_file(&target) {
                Ok(()) => tally.removed += 1,
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(at(&target)(error)),
            }
        }
        self.write_manifest(&Manifest {
            files: due,
            entities,
        })?;
        Ok(tally)
    }

    fn write_manifest(&self, manifest: &Manifest) -> io::Result<()> {
        let draft = self.folder.join(STAGING).join(MANIFEST);
        let target = self.folder.join(MANIFEST);
        let mut file = fs::File::create(&draft).map_err(at(&target))?;
        file.write_all(&serde_json::to_vec(manifest)?)
            .and_then(|()| file.sync_all())
            .map_err(at(&target))?;
        fs::rename(draft, &target).map_err(at(&target))
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(self.folder.join(STAGING));
    }
}

impl Counts {
    /// `is_same` is None for something new.
    pub fn count(&mut self, is_same: Option<bool>) {
        match is_same {
            None => self.added += 1,
            Some(false) => self.changed += 1,
            Some(true) => self.unchanged += 1,
        }
    }
}

impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            added,
            changed,
            removed,
            unchanged,
        } = self;
        write!(
            f,
            "{added} added, {changed} changed, {removed} removed, {unchanged} unchanged"
        )
    }
}

fn are_same(one: &Path, other: &Path) -> io::Result<bool> {
    let mut other = BufReader::new(fs::File::open(other)?);
    let mut one = BufReader::new(fs::File::open(one)?);
    loop {
        let (ours, theirs) = (one.fill_buf()?, other.fill_buf()?);
        let length = ours.len().min(theirs.len());
        if length == 0 || ours.get(..length) != theirs.get(..length) {
            return Ok(ours.is_empty() && theirs.is_empty());
        }
        one.consume(length);
        other.consume(length);
    }
}

/// The manifest lies in a folder that others may write to.
fn stays_inside(name: &str) -> bool {
    let mut parts = Path::new(name).components();
    parts.all(|part| matches!(part, Component::Normal(_)))
}

/// Names `path` in an error.
fn at(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("{}: {error}", path.display()))
}
