//! The bodies of larger records, each in a file of its own.
//!
//! redb would copy each into pages of twice its size, and again for each revalidation. A file is
//! written once, from the memory that the body lies in.

use std::{
    collections::HashSet,
    fs,
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use bytes::Bytes;

use crate::cache::{
    key::StoredKey,
    store::{record::LARGE_BODY, stamp::BodyId},
};

/// The folder of bodies. A file that no record names is of no use.
pub struct Bodies(PathBuf);

impl Bodies {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let mut builder = fs::DirBuilder::new();
        builder.recursive(true).mode(0o700).create(folder)?;
        Ok(Self(folder.into()))
    }

    pub fn path(&self, key: &StoredKey, id: &BodyId) -> PathBuf {
        self.0.join(format!("{}.{}", hex::encode(key), id.name()))
    }

    pub fn has(&self, key: &StoredKey, id: &BodyId) -> bool {
        fs::metadata(self.path(key, id)).is_ok_and(|file| file.len() == id.length as u64)
    }

    /// A file that is damaged is removed, so that the next write replaces it.
    pub fn read(&self, key: &StoredKey, id: &BodyId) -> Option<Bytes> {
        let path = self.path(key, id);
        let body = fs::read(&path).ok()?;
        if id.matches(&body) {
            return Some(body.into_boxed_slice().into());
        }
        let _ = fs::remove_file(path);
        None
    }

    /// Only a large one is synced. A power cut may cost the small ones of the last few seconds.
    pub fn write(&self, key: &StoredKey, id: &BodyId, body: &[u8]) -> io::Result<()> {
        if self.has(key, id) {
            return Ok(());
        }
        let draft = self.0.join("draft");
        let mut options = fs::OpenOptions::new();
        options.write(true).create(true).truncate(true).mode(0o600);
        let mut file = options.open(&draft)?;
        let mut result = file.write_all(body);
        if body.len() > LARGE_BODY {
            result = result.and_then(|()| file.sync_data());
        }
        result
            .and_then(|()| fs::rename(&draft, self.path(key, id)))
            .inspect_err(|_| drop(fs::remove_file(&draft)))
    }

    /// Removes what a crash, a failed commit or an earlier release has left behind.
    pub fn keep_only(&self, wanted: &HashSet<PathBuf>) -> io::Result<()> {
        for file in fs::read_dir(&self.0)? {
            let path = file?.path();
            if !wanted.contains(&path) {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }
}
