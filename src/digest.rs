//! SHA-256 digests, which identify contents and rules alike on every replica.

use aws_lc_rs::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};

/// The SHA-256 of some bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Digest([u8; 32]);

impl Digest {
    /// Stands for no content at all.
    pub const NONE: Self = Self([0xff; 32]);

    pub fn of(bytes: &[u8]) -> Self {
        Self(leading(aws_lc_rs::digest::digest(&SHA256, bytes).as_ref()))
    }

    /// The first `N` bytes.
    pub fn short<const N: usize>(&self) -> [u8; N] {
        leading(&self.0)
    }
}

impl AsRef<[u8]> for Digest {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

/// A digest of several parts, in which the borders between them count.
#[derive(Clone)]
pub struct Fingerprint(Context);

impl Fingerprint {
    pub fn new(purpose: &str) -> Self {
        Self(Context::new(&SHA256)).with(purpose)
    }

    pub fn with(mut self, part: impl AsRef<[u8]>) -> Self {
        let part = part.as_ref();
        self.0.update(&(part.len() as u64).to_le_bytes());
        self.0.update(part);
        self
    }

    pub fn with_number(self, number: u64) -> Self {
        self.with(number.to_le_bytes())
    }

    pub fn with_all(mut self, parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Self {
        let mut count = 0;
        for part in parts {
            self = self.with(part);
            count += 1;
        }
        self.with_number(count)
    }

    pub fn finish(self) -> Digest {
        Digest(leading(self.0.finish().as_ref()))
    }
}

/// The first `N` of `bytes`, padded with zeros.
pub fn leading<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|i| bytes.get(i).copied().unwrap_or(0))
}
