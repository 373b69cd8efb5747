//! What a store knows of a record without reading it.

use serde::{Deserialize, Serialize};

use crate::{
    cache::{Scrutiny, entry::filing::Filing},
    clock::Timestamp,
    digest::Digest,
};

/// It is part of the stores' format. It begins with the filing, which is all that format 2 had.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stamp {
    pub filing: Filing,
    /// That of the record's value.
    pub digest: [u8; 8],
    /// The body, if that is kept apart from the record.
    pub body: Option<BodyId>,
    /// What a document has passed, and until when it could be served. That is capped at a week, so that
    /// rules which are no longer in force do not hold the record for ever.
    pub scrutiny: Scrutiny,
    pub usable_until: Timestamp,
    /// Whether it was kept for an outage when it was written.
    pub is_reserved: bool,
}

/// Tells a body from any other that its key may have had. It is part of the stores' format.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BodyId {
    pub length: usize,
    checksum: u32,
    digest: [u8; 8],
}

/// What a store says when it is asked for a stamp.
#[derive(Clone, Copy)]
pub enum Look {
    Found(Stamp),
    Absent,
    Failed,
}

impl Stamp {
    pub fn of(filing: Filing) -> Self {
        Self {
            filing,
            ..Self::default()
        }
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let whole = postcard::from_bytes(bytes);
        whole
            .or_else(|_| postcard::from_bytes(bytes).map(Self::of))
            .ok()
    }

    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).unwrap_or_default()
    }

    /// The later one wins, but a usable document gives way to none that has passed less.
    pub fn replaces(&self, held: &Self, now: Timestamp) -> bool {
        let has_passed_less = !self.filing.is_absence && self.scrutiny < held.scrutiny;
        if has_passed_less && now < held.usable_until {
            return false;
        }
        self.filing.replaces(&held.filing) || self.vouches_for(held, now)
    }

    /// Whether it is the very document that is `held`, and has passed more.
    pub fn vouches_for(&self, held: &Self, now: Timestamp) -> bool {
        let is_same = self.filing == held.filing || self.digest == held.digest;
        is_same
            && !held.filing.is_absence
            && self.scrutiny > held.scrutiny
            && now < self.usable_until
    }
}

impl BodyId {
    /// `digest` is that of the value whose `body` it is.
    pub fn of(body: &[u8], digest: &Digest) -> Self {
        Self {
            length: body.len(),
            checksum: checksum(body),
            digest: digest.short(),
        }
    }

    pub fn matches(&self, body: &[u8]) -> bool {
        body.len() == self.length && checksum(body) == self.checksum
    }

    /// For a file's name.
    pub fn name(&self) -> String {
        format!("{}{:08x}", hex::encode(self.digest), self.checksum)
    }
}

pub fn checksum(bytes: &[u8]) -> u32 {
    let mut crc = flate2::Crc::new();
    crc.update(bytes);
    crc.sum()
}
