//! What the fuzzer holds the readers of stored records to.

use bytes::Bytes;

use super::{Bounds, Freshness, Payload, store::Record};
use crate::clock::Timestamp;

/// No record may cause a panic. `input` lacks the checksum, which the fuzzer could not guess.
pub fn record(input: &[u8]) {
    let Some(record) = decode(input) else {
        return;
    };
    let _ = Payload::from_record(&record.body, record.format);
    let validators = record.head.validators;
    validators.validator();
    for bounds in [None, Some(Bounds::NONE)] {
        let rules = Default::default();
        let freshness =
            Freshness::new(&validators.terms, bounds, &rules, record.head.received, 0.5);
        freshness.is_fresh(Timestamp::from_seconds(1 << 31));
    }
}

fn decode(input: &[u8]) -> Option<Record> {
    let (format, rest) = input.split_at_checked(1)?;
    let mut checksum = flate2::Crc::new();
    checksum.update(rest);
    let bytes = Bytes::from([format, &checksum.sum().to_le_bytes(), rest].concat());
    Record::filing(&bytes);
    Record::decode(&bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_seeds_are_records_of_documents() {
        for seed in [
            &include_bytes!("../../fuzz/seeds/record/format-1")[..],
            &include_bytes!("../../fuzz/seeds/record/format-2")[..],
        ] {
            record(seed);
            let stored = decode(seed).unwrap();
            let payload = Payload::from_record(&stored.body, stored.format).unwrap();
            assert_eq!(payload.body, "<a/>");
        }
    }
}
