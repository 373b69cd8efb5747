//! The bytes of a stored entry.
//!
//! A record is its format's number in one byte, the CRC-32 of the rest in little-endian order, and
//! the rest. In format 2, that is the [`Filing`] and the [`Head`] in postcard, and what the value
//! wrote. Format 3 is for larger values, whose body a store keeps apart: after the head come a
//! [`BodyId`] and the value's preface. So a revalidation rewrites a few hundred bytes.
//!
//! postcard keeps no field names, so a change to any type in a record needs a new format, and a reader
//! for the old one.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{
    format_1::{self, FormerKey},
    stamp::{BodyId, Stamp, checksum},
};
use crate::{
    cache::{
        Entry, Freshness, Scrutiny, Validators, Value, entry::filing::Filing, key::AnyKey,
        removal::purge::MEMORY_SPAN,
    },
    clock::{LogicalTime, Timestamp},
    digest::Digest,
    upstream::Grants,
};

/// The format's number and the checksum.
const PREAMBLE: usize = 5;

/// The latest format that is written.
pub const FORMAT: u8 = WITH_BODY_APART;

const WHOLE: u8 = 2;
const WITH_BODY_APART: u8 = 3;

/// A larger body is read only when it is needed, and not on the way of lookups.
pub const LARGE_BODY: usize = 256 * 1024;

/// What the upstream said.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Content {
    Value(Digest),
    Absence,
    /// Only that earlier copies must not be used.
    Withdrawal,
}

/// What came with an answer. It holds nothing that the settings decide, since they may change.
#[derive(Debug, Serialize, Deserialize)]
pub struct Head {
    pub content: Content,
    pub born: Timestamp,
    pub received: Timestamp,
    pub validators: Validators,
    pub grants: Option<Grants>,
}

/// An entry as a store gave it back. Its source has yet to check the body.
pub struct Record {
    pub filing: Filing,
    pub head: Head,
    /// See [`crate::cache::Stored`].
    pub preface: Option<Bytes>,
    pub body: Bytes,
    /// The body that has yet to be read from its store, if there is one.
    pub unread: Option<BodyId>,
    /// Whether the store has it in an older format, and should be given it anew.
    pub is_converted: bool,
    /// Whether it comes from this proxy's own disk. The digest in its head is believed then.
    pub is_own: bool,
}

/// In which order records go when a store is full.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Rank {
    /// Clients can ask for any number like it.
    Optional,
    #[default]
    Ordinary,
    /// It is kept for an outage.
    Reserved,
}

/// An entry on its way to the stores, each of which encodes it for itself.
pub struct Draft {
    entry: Entry<dyn Value>,
    rank: Rank,
    scrutiny: Scrutiny,
    /// The moment of the last withdrawal under its key.
    withdrawn: LogicalTime,
}

/// A record's bytes, with what a store needs to know to file them.
#[derive(Clone, Default)]
pub struct Encoded {
    pub bytes: Bytes,
    /// Empty unless the stamp names it. It shares its value's memory.
    pub body: Bytes,
    pub stamp: Stamp,
    pub rank: Rank,
    pub fresh_until: Timestamp,
    pub keep_until: Timestamp,
}

impl Encoded {
    /// The record that takes the place of a copy which was withdrawn `at` that moment.
    pub fn withdrawal(at: LogicalTime, now: Timestamp) -> Option<Self> {
        let filing = Filing {
            asked: at,
            form: 0,
            is_absence: true,
            withdrawn: at,
        };
        let head = Head {
            content: Content::Withdrawal,
            born: now,
            received: now,
            validators: Validators::default(),
            grants: None,
        };
        Some(Self {
            bytes: seal(WHOLE, begin(&filing, &head).ok()?)?,
            stamp: Stamp::of(filing),
            keep_until: now + MEMORY_SPAN,
            ..Self::default()
        })
    }

    /// Whether it takes a document away.
    pub fn is_withdrawal(&self) -> bool {
        self.stamp.filing.withdrawn > LogicalTime::ZERO
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + self.body.len()
    }
}

impl Draft {
    pub fn new(key: &AnyKey, entry: Entry<dyn Value>, rank: Rank, withdrawn: LogicalTime) -> Self {
        Self {
            entry,
            rank,
            scrutiny: key.rules.scrutiny,
            withdrawn,
        }
    }

    /// The memory that its value takes, which its record does not exceed by much.
    pub fn size(&self) -> usize {
        self.entry.value.as_ref().map_or(0, |value| value.weight())
    }

    pub fn filing(&self) -> Filing {
        let mut filing = self.entry.filing();
        if filing.is_absence {
            // Another replica may still hold the document, and has to learn that it is withdrawn.
            filing.withdrawn = self.withdrawn;
        }
        filing
    }

    pub fn keep_until(&self) -> Timestamp {
        let Freshness {
            keep_until,
            received,
            ..
        } = self.entry.freshness;
        if self.filing().withdrawn > LogicalTime::ZERO {
            return keep_until.max(received + MEMORY_SPAN);
        }
        keep_until
    }

    /// As yet without a body.
    pub fn stamp(&self) -> Stamp {
        let digest = self.entry.digest();
        let freshness = &self.entry.freshness;
        Stamp {
            filing: self.filing(),
            digest: digest.unwrap_or_default().short(),
            body: None,
            scrutiny: digest.map(|_| self.scrutiny).unwrap_or_default(),
            usable_until: freshness
                .usable_until()
                .min(freshness.received + MEMORY_SPAN),
            is_reserved: self.rank == Rank::Reserved,
        }
    }

    /// Whether it is a local file of which the record with this `stamp` will do, however old.
    pub fn is_file_like(&self, stamp: &Stamp) -> bool {
        self.entry.provenance.grants.is_none() && self.stamp().digest == stamp.digest
    }

    /// The body stands apart if the value takes over `most_whole` bytes.
    pub fn encode(&self, most_whole: usize) -> Option<Encoded> {
        let entry = &self.entry;
        let mut encoded = Encoded {
            stamp: self.stamp(),
            rank: self.rank,
            fresh_until: entry.freshness.fresh_until,
            keep_until: self.keep_until(),
            ..Encoded::default()
        };
        let head = Head {
            content: entry.digest().map_or(Content::Absence, Content::Value),
            born: entry.freshness.born,
            received: entry.freshness.received,
            validators: entry.validators.clone(),
            grants: entry.provenance.grants.clone(),
        };
        let start = begin(&encoded.stamp.filing, &head).ok()?;
        encoded.bytes = match &entry.value {
            None => seal(WHOLE, start)?,
            Some(value) if value.weight() <= most_whole => {
                seal(WHOLE, value.write_to(start).ok()?)?
            }
            Some(value) => {
                let (preface, body) = value.write_apart().ok()?;
                let id = BodyId::of(&body, value.digest());
                encoded.stamp.body = Some(id);
                encoded.body = body;
                seal(
                    WITH_BODY_APART,
                    [postcard::to_extend(&id, start).ok()?, preface].concat(),
                )?
            }
        };
        Some(encoded)
    }
}

impl Record {
    /// None if it is damaged, or of a later format.
    pub fn decode(bytes: &Bytes, former: Option<FormerKey>) -> Option<Self> {
        let ([format, sum @ ..], rest) = bytes.split_first_chunk::<PREAMBLE>()?;
        if *sum != checksum(rest).to_le_bytes() {
            return None;
        }
        let ((filing, head), rest) = match *format {
            1 => return format_1::read(rest, former?),
            WHOLE | WITH_BODY_APART => postcard::take_from_bytes(rest).ok()?,
            _ => return None,
        };
        let mut record = Self::whole(filing, head, bytes.slice_ref(rest));
        if *format == WITH_BODY_APART {
            let (id, preface) = postcard::take_from_bytes(rest).ok()?;
            record.unread = Some(id);
            record.preface = Some(bytes.slice_ref(preface));
            record.body = Bytes::new();
        }
        Some(record)
    }

    pub(super) fn whole(filing: Filing, head: Head, body: Bytes) -> Self {
        Self {
            filing,
            head,
            preface: None,
            body,
            unread: None,
            is_converted: false,
            is_own: false,
        }
    }

    /// With the `body` that was unread.
    pub fn completed(self, body: Bytes) -> Self {
        Self {
            body,
            unread: None,
            ..self
        }
    }

    /// The filing of a record that is not of format 1, without reading the rest of it.
    pub fn filing(bytes: &[u8]) -> Option<Filing> {
        let ([format, ..], rest) = bytes.split_first_chunk::<PREAMBLE>()?;
        let (filing, _) = postcard::take_from_bytes(rest).ok()?;
        matches!(*format, WHOLE | WITH_BODY_APART).then_some(filing)
    }
}

fn begin(filing: &Filing, head: &Head) -> postcard::Result<Vec<u8>> {
    postcard::to_extend(&(filing, head), vec![0; PREAMBLE])
}

/// Fills in the preamble.
fn seal(format: u8, mut bytes: Vec<u8>) -> Option<Bytes> {
    let ([first, sum @ ..], rest) = bytes.split_first_chunk_mut::<PREAMBLE>()?;
    *first = format;
    *sum = checksum(rest).to_le_bytes();
    Some(bytes.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_that_is_damaged_cut_short_or_of_a_later_format_is_not_read() {
        let at = LogicalTime::from_micros(7);
        let bytes = Encoded::withdrawal(at, Timestamp::EPOCH).unwrap().bytes;
        assert_eq!(Record::decode(&bytes, None).unwrap().filing.withdrawn, at);
        for index in 0..bytes.len() {
            let mut changed = bytes.to_vec();
            changed[index] = changed[index].wrapping_add(2);
            assert!(
                Record::decode(&changed.into(), None).is_none(),
                "byte {index}"
            );
            assert!(
                Record::decode(&bytes.slice(..index), None).is_none(),
                "{index} bytes"
            );
        }
    }
}
