//! What the fuzzer holds the readers of headers and stored records to.

use bytes::Bytes;

use super::{Bounds, FormerKey, Freshness, Origin, Payload, Stored, store::Record};
use crate::{clock::Timestamp, digest::Fingerprint};

/// No header may cause a panic.
#[cfg(fuzzing)]
pub fn headers(input: &[u8]) {
    use http::header::{ACCEPT, ACCEPT_ENCODING, AGE, CACHE_CONTROL, DATE, EXPIRES, RETRY_AFTER};
    let values = input
        .split(|byte| *byte == b'\n')
        .map(http::HeaderValue::from_bytes);
    let names = [
        CACHE_CONTROL,
        AGE,
        EXPIRES,
        DATE,
        RETRY_AFTER,
        ACCEPT,
        ACCEPT_ENCODING,
    ];
    let headers = names
        .into_iter()
        .zip(values)
        .filter_map(|(name, value)| Some((name, value.ok()?)))
        .collect();
    let now = Timestamp::from_seconds(1 << 31);
    let freshness = Freshness::new(
        &super::entry::headers::CacheHeaders::read(&headers, now),
        Some(Bounds::NONE),
        &Default::default(),
        now,
        0.5,
    );
    assert!(freshness.fresh_until <= now + std::time::Duration::from_hours(24));
    let _ = (
        crate::upstream::retry_after(&headers, now),
        crate::reply::negotiate::media_quality(&headers, "text/xml"),
    );
    let challenge = input
        .rsplit(|byte| *byte == b'\n')
        .next()
        .and_then(|line| str::from_utf8(line).ok());
    if let Some(Ok(mut challenge)) = challenge
        .filter(|line| line.is_ascii())
        .map(digest_auth::parse)
    {
        let _ = challenge
            .respond(&digest_auth::AuthContext::new("user", "password", "/"))
            .map(|answer| answer.to_string());
    }
    let _ = postcard::from_bytes::<(
        super::entry::filing::Filing,
        super::Validators,
        super::Purge,
    )>(input);
}

/// No record may cause a panic. `input` lacks the checksum, which the fuzzer could not guess.
pub fn record(input: &[u8]) {
    let listing = former_key().listing(Fingerprint::new(""));
    decode(input, listing);
    let Some(record) = decode(input, former_key()) else {
        return;
    };
    let _ = Payload::from_record(&value_of(&record));
    let validators = record.head.validators;
    validators.validator();
    for bounds in [None, Some(Bounds::NONE)] {
        let rules = Default::default();
        let freshness =
            Freshness::new(&validators.terms, bounds, &rules, record.head.received, 0.5);
        freshness.is_fresh(Timestamp::from_seconds(1 << 31));
    }
}

fn value_of(record: &Record) -> Stored {
    Stored {
        preface: record.preface.clone(),
        bytes: record.body.clone(),
        digest: None,
    }
}

fn former_key() -> FormerKey {
    FormerKey::iiidap(&Origin::file("".into(), Default::default()), "")
}

fn decode(input: &[u8], former: FormerKey) -> Option<Record> {
    let (format, rest) = input.split_at_checked(1)?;
    let mut checksum = flate2::Crc::new();
    checksum.update(rest);
    let bytes = Bytes::from([format, &checksum.sum().to_le_bytes(), rest].concat());
    Record::filing(&bytes);
    Record::decode(&bytes, Some(former))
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
            let stored = decode(seed, former_key()).unwrap();
            let payload = Payload::from_record(&value_of(&stored)).unwrap();
            assert_eq!(payload.body, "<a/>");
        }
    }
}
