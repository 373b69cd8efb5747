//! Where a document comes from: an upstream, or a local file.

use std::{
    fs,
    io::Read,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use bytes::Bytes;

use crate::{
    config::{Lifetimes, Location, UpstreamSettings},
    digest::Digest,
    upstream::{Failure, Network, Upstream},
    work,
};

/// What a fetch reads from.
#[derive(Clone)]
pub enum Origin {
    Upstream(Arc<Upstream>),
    File(PathBuf, Lifetimes),
}

impl Origin {
    pub fn at(
        location: &Location,
        mirrors: Vec<url::Url>,
        settings: UpstreamSettings,
        network: &Arc<Network>,
    ) -> Self {
        match location {
            Location::Url(url) => Self::Upstream(Upstream::configured(
                network,
                settings,
                url.clone(),
                mirrors,
            )),
            Location::File(path) => Self::file(path.clone(), settings.lifetimes),
        }
    }

    /// While a file is broken or missing, its last good copy is served until that expires.
    pub fn file(path: PathBuf, mut lifetimes: Lifetimes) -> Self {
        lifetimes.keep_last_good = true;
        Self::File(path, lifetimes)
    }

    pub fn name(&self) -> String {
        match self {
            Self::Upstream(upstream) => upstream.name().into(),
            Self::File(path, _) => path.display().to_string(),
        }
    }

    pub fn lifetimes(&self) -> &Lifetimes {
        match self {
            Self::Upstream(upstream) => upstream.lifetimes(),
            Self::File(_, lifetimes) => lifetimes,
        }
    }

    pub(in crate::cache) fn identity(&self) -> Digest {
        match self {
            Self::Upstream(upstream) => upstream.identity(),
            Self::File(path, _) => Digest::of(path.as_os_str().as_encoded_bytes()),
        }
    }

    /// Changes with any setting that bears on a copy, other than the protocol's own. It is not stored.
    pub(in crate::cache) fn settings_digest(&self) -> Digest {
        let grants = match self {
            Self::Upstream(upstream) => Some(upstream.grants()),
            Self::File(..) => None,
        };
        Digest::of(format!("{:?} {grants:?}", self.lifetimes()).as_bytes())
    }
}

/// Changes whenever the file does, and so stands in for an ETag.
pub async fn file_version(path: &Path) -> Option<Box<[u8]>> {
    let path = path.to_owned();
    let file = work::blocking(move || fs::metadata(path))
        .await
        .ok()?
        .ok()?;
    let version = format!(
        "{} {} {}.{}",
        file.ino(),
        file.len(),
        file.ctime(),
        file.ctime_nsec()
    );
    Some(version.into_bytes().into())
}

pub async fn read_file(path: &Path, limit: (usize, &'static str)) -> Result<Bytes, Failure> {
    let path = path.to_owned();
    work::blocking(move || read_whole(&path, limit)).await?
}

fn read_whole(path: &Path, limit: (usize, &str)) -> Result<Bytes, Failure> {
    let unreadable = |error| Failure::invalid(format!("cannot read it: {error}"));
    let file = fs::File::open(path).map_err(unreadable)?;
    let length = file.metadata().map_err(unreadable)?.len();
    let capacity = usize::try_from(length).unwrap_or(usize::MAX);
    if capacity > limit.0 {
        return Err(Failure::too_large(limit));
    }
    let mut bytes = Vec::with_capacity(capacity);
    file.take(length)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    Ok(bytes.into())
}
