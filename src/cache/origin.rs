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
};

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
            Location::File(path) => Self::File(path.clone(), settings.lifetimes),
        }
    }

    pub fn name(&self) -> String {
        match self {
            Self::Upstream(upstream) => upstream.name().into(),
            Self::File(path, _) => path.display().to_string(),
        }
    }

    pub fn fingerprint(&self) -> Digest {
        match self {
            Self::Upstream(upstream) => upstream.fingerprint(),
            Self::File(path, _) => Digest::of(path.as_os_str().as_encoded_bytes()),
        }
    }
}

/// Stands in for an ETag.
pub fn file_version(path: &Path) -> Option<Box<[u8]>> {
    let file = fs::metadata(path).ok()?;
    Some(
        format!(
            "{} {} {}.{}",
            file.ino(),
            file.len(),
            file.ctime(),
            file.ctime_nsec()
        )
        .into_bytes()
        .into(),
    )
}

pub fn read_file(path: &Path, limit: (usize, &str)) -> Result<Bytes, Failure> {
    let unreadable = |error| Failure::invalid(format!("cannot read it: {error}"));
    let file = fs::File::open(path).map_err(unreadable)?;
    let length = file.metadata().map_err(unreadable)?.len();
    let mut bytes = Vec::with_capacity(
        usize::try_from(length)
            .ok()
            .filter(|length| *length <= limit.0)
            .ok_or_else(|| Failure::too_large(limit))?,
    );
    file.take(length)
        .read_to_end(&mut bytes)
        .map_err(unreadable)?;
    Ok(bytes.into())
}
