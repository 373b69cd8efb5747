//! The bytes of a stored entry.
//!
//! Version 1 is the byte 1, the CRC-32 of the rest in little-endian order, the [`Head`] in postcard,
//! and what the value wrote. postcard keeps no field names, so a change to any type in a record
//! needs a new version, and a reader for the old one.

use bytes::Bytes;
use flate2::Crc;
use serde::{Deserialize, Serialize};

use crate::{
    cache::{Entry, Freshness, Validators, Value},
    digest::Digest,
};

const VERSION: u8 = 1;
const PREAMBLE: usize = 5;

/// All of an entry but its value.
#[derive(Debug, Serialize, Deserialize)]
pub struct Head {
    pub freshness: Freshness,
    pub validators: Validators,
    /// The form of the key that an absence holds for.
    pub form: u8,
    /// None for an absence.
    pub digest: Option<Digest>,
}

/// An entry as a store gave it back. Its source has yet to check the body.
pub struct Record {
    pub head: Head,
    pub body: Bytes,
}

/// A record's bytes, with what a store needs to know to file them.
#[derive(Clone)]
pub struct Encoded {
    pub bytes: Bytes,
    pub freshness: Freshness,
    pub is_absence: bool,
}

impl Record {
    pub fn encode<V: Value>(entry: &Entry<V>, form: u8) -> Option<Encoded> {
        let digest = entry.value.as_ref().map(|value| *value.digest());
        let head = Head {
            freshness: entry.freshness,
            validators: entry.validators.clone(),
            form,
            digest,
        };
        let mut bytes = postcard::to_extend(&head, vec![VERSION, 0, 0, 0, 0]).ok()?;
        if let Some(value) = &entry.value {
            bytes = value.write_to(bytes).ok()?;
        }
        let sum = checksum(bytes.get(PREAMBLE..)?);
        bytes.get_mut(1..PREAMBLE)?.copy_from_slice(&sum);
        Some(Encoded {
            bytes: bytes.into(),
            freshness: entry.freshness,
            is_absence: digest.is_none(),
        })
    }

    /// None if it is damaged, or of a later version.
    pub fn decode(bytes: &Bytes) -> Option<Self> {
        let ([VERSION, sum @ ..], rest) = bytes.split_first_chunk::<PREAMBLE>()? else {
            return None;
        };
        let (head, body) = postcard::take_from_bytes(rest)
            .ok()
            .filter(|_| *sum == checksum(rest))?;
        Some(Self {
            head,
            body: bytes.slice_ref(body),
        })
    }
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut crc = Crc::new();
    crc.update(bytes);
    crc.sum().to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::Document;

    #[test]
    fn a_record_that_is_damaged_cut_short_or_of_a_later_version_is_not_read() {
        let entry = Entry::<Document<()>>::new(None, Freshness::NONE, Validators::default());
        let bytes = Record::encode(&entry, 1).unwrap().bytes;
        assert_eq!(Record::decode(&bytes).unwrap().head.form, 1);
        for index in 0..bytes.len() {
            let mut changed = bytes.to_vec();
            changed[index] += 1;
            assert!(Record::decode(&changed.into()).is_none(), "byte {index}");
            assert!(
                Record::decode(&bytes.slice(..index)).is_none(),
                "{index} bytes"
            );
        }
    }
}
