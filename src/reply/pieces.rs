//! Documents that are never in memory as a whole, and gzip forms that are joined from parts.

use std::io::Write;

use bytes::Bytes;
use flate2::{Compression, Crc, write::DeflateEncoder};

use super::Body;
use crate::{digest::Digest, upstream::Failure};

/// It has no time or system in it, so every replica makes the same bytes.
pub(super) const GZIP_HEADER: &[u8] = &[0x1f, 0x8b, 8, 0, 0, 0, 0, 0, 0, 0xff];

pub(super) const LEVEL: Compression = Compression::new(4);

/// A document that is made while it is being sent.
pub trait InPieces {
    const CONTENT_TYPE: &str;

    /// Equal for equal bytes.
    fn digest(&self) -> &Digest;

    fn plain(self) -> Body;

    fn gzip(self) -> impl Future<Output = Result<Body, Failure>> + Send;
}

/// Deflate blocks (RFC 1951) that end on a whole byte and refer to nothing before them. So any such
/// parts, one after the other, stand for their texts one after the other.
#[derive(Default)]
pub struct Deflated {
    blocks: Vec<Bytes>,
    checksum: Crc,
}

impl Deflated {
    pub fn of(text: &[u8]) -> Option<Self> {
        let mut encoder = DeflateEncoder::new(Vec::with_capacity(text.len() / 4), LEVEL);
        encoder.write_all(text).ok()?;
        encoder.flush().ok()?;
        Some(Self::new(text, Bytes::copy_from_slice(encoder.get_ref())))
    }

    /// For a short `text` that is not worth keeping in compressed form.
    pub fn uncompressed(text: &[u8]) -> Self {
        let mut blocks = Vec::new();
        for part in text.chunks(u16::MAX.into()) {
            let length = part.len() as u16;
            blocks.push(0);
            blocks.extend(length.to_le_bytes());
            blocks.extend((!length).to_le_bytes());
            blocks.extend(part);
        }
        Self::new(text, blocks.into())
    }

    fn new(text: &[u8], blocks: Bytes) -> Self {
        let mut checksum = Crc::new();
        checksum.update(text);
        Self {
            blocks: vec![blocks],
            checksum,
        }
    }

    /// Shares the memory of `next`.
    pub fn append(&mut self, next: &Self) {
        self.blocks.extend_from_slice(&next.blocks);
        self.checksum.combine(&next.checksum);
    }

    pub fn into_gzip(mut self) -> Body {
        const LAST_BLOCK: &[u8] = &[3, 0];
        let sum = self.checksum.sum().to_le_bytes();
        let amount = self.checksum.amount().to_le_bytes();
        self.blocks.insert(0, GZIP_HEADER.into());
        self.blocks
            .push([LAST_BLOCK, &sum, &amount].concat().into());
        let length = self.blocks.iter().map(Bytes::len).sum();
        Body::in_pieces(length, self.blocks.into_iter())
    }
}
