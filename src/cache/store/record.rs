//! The bytes of a stored entry.
//!
//! A record is its format's number in one byte, the CRC-32 of the rest in little-endian order, and
//! the rest. In format 2, that is the [`Filing`] and the [`Head`] in postcard, and what the value
//! wrote. postcard keeps no field names, so a change to any type in a record needs a new format, and
//! a reader for the old one.

use bytes::Bytes;
use flate2::Crc;
use serde::{Deserialize, Serialize};

use super::format_1::{self, FormerKey};
use crate::{
    cache::{Entry, Validators, Value, entry::filing::Filing, removal::purge::MEMORY_SPAN},
    clock::{LogicalTime, Timestamp},
    digest::Digest,
    upstream::Grants,
    work,
};

/// The format's number and the checksum.
const PREAMBLE: usize = 5;

const FORMAT: u8 = 2;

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
    pub body: Bytes,
    /// Whether the store has it in an older format, and should be given it anew.
    pub is_converted: bool,
    /// Whether it comes from this proxy's own file. The digest in its head is believed then.
    pub is_own: bool,
}

/// A record's bytes, with what a store needs to know to file them.
#[derive(Clone)]
pub struct Encoded {
    pub bytes: Bytes,
    pub filing: Filing,
    pub fresh_until: Timestamp,
    pub keep_until: Timestamp,
}

impl Encoded {
    /// Whether it takes a document away.
    pub fn is_withdrawal(&self) -> bool {
        self.filing.withdrawn > LogicalTime::ZERO
    }
}

impl Record {
    /// `withdrawn` is the moment of the last withdrawal under its key.
    pub async fn encode(entry: Entry<dyn Value>, withdrawn: LogicalTime) -> Option<Encoded> {
        let size = entry.value.as_ref().map_or(0, |value| value.weight());
        let encoded = work::by_size(size, move || encode_entry(entry, withdrawn));
        encoded.await.ok()?
    }

    /// The record that takes the place of a copy which was withdrawn `at` that moment.
    pub fn withdrawal(at: LogicalTime, now: Timestamp) -> Option<Encoded> {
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
        Some(Encoded {
            bytes: seal(&filing, &head, None)?,
            filing,
            fresh_until: now,
            keep_until: now + MEMORY_SPAN,
        })
    }

    /// None if it is damaged, or of a later format.
    pub fn decode(bytes: &Bytes, former: Option<FormerKey>) -> Option<Self> {
        let ([format, sum @ ..], rest) = bytes.split_first_chunk::<PREAMBLE>()?;
        if *sum != checksum(rest) {
            return None;
        }
        let ((filing, head), body) = match *format {
            1 => return format_1::read(rest, former?),
            FORMAT => postcard::take_from_bytes(rest).ok()?,
            _ => return None,
        };
        Some(Self {
            filing,
            head,
            body: bytes.slice_ref(body),
            is_converted: false,
            is_own: false,
        })
    }

    /// The filing of a record in the present format, without reading the rest of it.
    pub fn filing(bytes: &[u8]) -> Option<Filing> {
        let ([format, ..], rest) = bytes.split_first_chunk::<PREAMBLE>()?;
        let (filing, _) = postcard::take_from_bytes(rest).ok()?;
        (*format == FORMAT).then_some(filing)
    }
}

fn encode_entry(entry: Entry<dyn Value>, withdrawn: LogicalTime) -> Option<Encoded> {
    let mut filing = entry.filing();
    let mut keep_until = entry.freshness.keep_until;
    if filing.is_absence && withdrawn > LogicalTime::ZERO {
        // Another replica may still hold the document, and has to learn that it is withdrawn.
        filing.withdrawn = withdrawn;
        keep_until = keep_until.max(entry.freshness.received + MEMORY_SPAN);
    }
    let head = Head {
        content: entry.digest().map_or(Content::Absence, Content::Value),
        born: entry.freshness.born,
        received: entry.freshness.received,
        validators: entry.validators,
        grants: entry.provenance.grants,
    };
    Some(Encoded {
        bytes: seal(&filing, &head, entry.value.as_deref())?,
        filing,
        fresh_until: entry.freshness.fresh_until,
        keep_until,
    })
}

fn seal(filing: &Filing, head: &Head, value: Option<&dyn Value>) -> Option<Bytes> {
    let preamble = vec![FORMAT, 0, 0, 0, 0];
    let mut bytes = postcard::to_extend(&(filing, head), preamble).ok()?;
    if let Some(value) = value {
        bytes = value.write_to(bytes).ok()?;
    }
    let sum = checksum(bytes.get(PREAMBLE..)?);
    bytes.get_mut(1..PREAMBLE)?.copy_from_slice(&sum);
    Some(bytes.into())
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_that_is_damaged_cut_short_or_of_a_later_format_is_not_read() {
        let at = LogicalTime::from_micros(7);
        let bytes = Record::withdrawal(at, Timestamp::EPOCH).unwrap().bytes;
        assert_eq!(Record::decode(&bytes, None).unwrap().filing.withdrawn, at);
        for index in 0..bytes.len() {
            let mut changed = bytes.to_vec();
            changed[index] = changed[index].wrapping_add(1);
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
