//! One upstream's whole listing: its pages as they came, and an index that sorts their rows.

use std::sync::Arc;

use aws_lc_rs::digest::{Context, SHA256};
use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{index::Index, rows::Rows};
use crate::{
    cache::{Stored, Validators, Value, Weigh},
    clock::Timestamp,
    digest::{Digest, Fingerprint},
};

/// A page as the upstream sent it, and what is needed to revalidate it. The fields and their order
/// are part of the stores' format.
#[derive(Serialize, Deserialize)]
pub struct UpstreamPage {
    pub url: String,
    pub validators: Validators,
    pub rows: Arc<Rows>,
}

/// The result of one finished crawl. To the cache it is one entry.
pub struct Listing {
    pub pages: Vec<UpstreamPage>,
    pub index: Index,
    digest: Digest,
    /// Whether every row has an audit timestamp.
    pub has_timestamps: bool,
    /// Whether any row has a subordinate statement.
    pub has_statements: bool,
    /// The start of the first crawl that listed just these entities.
    pub since: Timestamp,
}

impl UpstreamPage {
    pub fn weight(&self) -> usize {
        512 + 2 * self.url.len() + self.validators.weight() + self.rows.weight()
    }
}

impl Listing {
    /// The listing of `issuer`, from a crawl that `started` then. If the `previous` one had the same
    /// pages, its index is used again.
    pub fn new(
        pages: Vec<UpstreamPage>,
        issuer: &str,
        started: Timestamp,
        previous: Option<&Self>,
    ) -> Self {
        let bodies: Vec<_> = pages.iter().map(|page| &*page.rows).collect();
        if let Some(previous) = previous.filter(|previous| previous.consists_of(&bodies)) {
            return Self {
                index: previous.index.reused_for(&bodies),
                pages,
                ..*previous
            };
        }
        let index = Index::new(&bodies, issuer);
        let unchanged =
            previous.filter(|previous| previous.index.identifiers().eq(index.identifiers()));
        Self {
            digest: digest_of(&index),
            since: unchanged.map_or(started, |previous| previous.since),
            has_timestamps: bodies.iter().all(|rows| rows.has_timestamps()),
            has_statements: bodies.iter().any(|rows| rows.has_statements),
            index,
            pages,
        }
    }

    /// The inverse of [`Value::write_to`] and [`Value::write_apart`].
    pub fn from_record(stored: &Stored, issuer: &str) -> postcard::Result<Self> {
        let Some(preface) = &stored.preface else {
            let (pages, since) = postcard::from_bytes(&stored.bytes)?;
            return Ok(Self::new(pages, issuer, since, None));
        };
        let (heads, since): (Vec<(String, Validators)>, _) = postcard::from_bytes(preface)?;
        let bodies: Vec<Arc<Rows>> = postcard::from_bytes(&stored.bytes)?;
        let pages = heads
            .into_iter()
            .zip(bodies)
            .map(|((url, validators), rows)| UpstreamPage {
                url,
                validators,
                rows,
            });
        Ok(Self::new(pages.collect(), issuer, since, None))
    }

    fn consists_of(&self, bodies: &[&Rows]) -> bool {
        let own = self.pages.iter().map(|page| page.rows.digest);
        own.eq(bodies.iter().map(|rows| rows.digest))
    }
}

/// Covers the sorted rows, since an upstream may shuffle its pages without changing anything.
fn digest_of(index: &Index) -> Digest {
    /// No UTF-8 text holds this byte.
    const SEPARATOR: u8 = 0xff;
    let mut digest = Context::new(&SHA256);
    let mut buffer = Vec::new();
    for row in index.rows_from("") {
        for part in [row.id, row.members] {
            buffer.extend_from_slice(part.as_bytes());
            buffer.push(SEPARATOR);
        }
        if buffer.len() > 32 * 1024 {
            digest.update(&buffer);
            buffer.clear();
        }
    }
    Fingerprint::new("listing")
        .with(digest.finish())
        .with(buffer)
        .finish()
}

impl Weigh for Listing {
    fn weight(&self) -> usize {
        self.index.weight() + self.pages.iter().map(UpstreamPage::weight).sum::<usize>()
    }
}

impl Value for Listing {
    fn digest(&self) -> &Digest {
        &self.digest
    }

    /// A statement in it that has expired is fetched anew when a client's page needs it.
    fn expiry(&self) -> Timestamp {
        Timestamp::NEVER
    }

    fn write_to(&self, record: Vec<u8>) -> postcard::Result<Vec<u8>> {
        postcard::to_extend(&(&self.pages, self.since), record)
    }

    fn write_apart(&self) -> postcard::Result<(Vec<u8>, Bytes)> {
        let heads: Vec<_> = self
            .pages
            .iter()
            .map(|page| (&page.url, &page.validators))
            .collect();
        let bodies: Vec<_> = self.pages.iter().map(|page| &page.rows).collect();
        Ok((
            postcard::to_stdvec(&(heads, self.since))?,
            postcard::to_stdvec(&bodies)?.into(),
        ))
    }
}
