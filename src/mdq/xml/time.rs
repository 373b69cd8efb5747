//! XML Schema's `dateTime` and `duration`.

use std::time::Duration;

use jiff::Span;

use crate::clock::Timestamp;

/// Without a zone it is in UTC, as SAML prescribes.
pub fn instant(text: &str) -> Option<Timestamp> {
    let text = text.trim();
    let in_utc = || format!("{text}Z").parse().ok();
    match text.parse::<jiff::Timestamp>().ok().or_else(in_utc) {
        Some(instant) => Some(Timestamp::from_seconds(
            instant.as_second().max(0).unsigned_abs(),
        )),
        // A favourite for "never", which lies a day past the end of jiff's range.
        None => text
            .starts_with("9999-12-3")
            .then_some(Timestamp::from_seconds(253_402_128_000)),
    }
}

/// A month counts as 30 days and a year as 365. A negative duration is zero.
pub fn duration(text: &str) -> Option<Duration> {
    let span: Span = Some(text.trim())
        .filter(|text| text.trim_start_matches('-').starts_with('P'))?
        .parse()
        .ok()?;
    let days = 365 * i64::from(span.get_years())
        + 30 * i64::from(span.get_months())
        + 7 * i64::from(span.get_weeks())
        + i64::from(span.get_days());
    let seconds = ((days * 24 + i64::from(span.get_hours())) * 60 + span.get_minutes()) * 60
        + span.get_seconds();
    Some(Duration::from_secs(seconds.max(0).unsigned_abs()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn instants_are_read_with_any_zone_or_none() {
        for text in [
            "2001-09-09T01:46:40Z",
            " 2001-09-09T03:46:40.75+02:00",
            "2001-09-09T01:46:40",
        ] {
            assert_eq!(
                instant(text).unwrap().to_string(),
                "2001-09-09T01:46:40Z",
                "{text}"
            );
        }
        assert!(
            instant("9999-12-31T23:59:59Z")
                .unwrap()
                .to_string()
                .starts_with("9999-12")
        );
        assert_eq!(instant("tomorrow"), None);
    }

    #[test]
    fn durations_are_read_as_federations_write_them() {
        let seconds = |text| duration(text).map(|duration| duration.as_secs());
        assert_eq!(seconds("P0Y0M0DT6H0M0.000S"), Some(21_600));
        assert_eq!(seconds("P1M1D"), Some(31 * 86_400));
        assert_eq!(seconds("-PT1H"), Some(0));
        assert_eq!(seconds("6h"), None);
    }
}
