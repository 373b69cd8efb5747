//! XML Schema's `dateTime` and `duration`.

use std::time::Duration;

use crate::clock::Timestamp;

const DAY: f64 = 86_400.0;

/// 9999-12-30, which stands for all later times: clients and jiff alike may know none of them.
const LAST_SECOND: u64 = 253_402_128_000;

/// Ten years. A longer `cacheDuration` means no more, and would overflow in some clients.
const LONGEST: f64 = 3650.0 * DAY;

/// Without a zone it is in UTC, as SAML prescribes. Fractions of a second are dropped.
pub fn instant(text: &str) -> Option<Timestamp> {
    let text = text.trim();
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let (year, rest) = unsigned.split_once('-')?;
    if year.len() < 4 || !year.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    // The schema allows years that jiff does not. The rest is then checked against a leap year.
    let seconds = if text.starts_with('-') {
        in_year("2000", rest).map(|_| 0)?
    } else if year.len() > 4 || (year == "9999" && rest.starts_with("12-3")) {
        in_year("2000", rest).map(|_| LAST_SECOND)?
    } else {
        in_year(year, rest)?
    };
    Some(Timestamp::from_seconds(seconds))
}

/// The seconds since 1970, or zero. `rest` starts with the month.
fn in_year(year: &str, rest: &str) -> Option<u64> {
    let (whole, fraction_and_zone) = rest.split_once('.').unwrap_or((rest, ""));
    let zone = fraction_and_zone.trim_start_matches(|c: char| c.is_ascii_digit());
    // 24:00:00 is the start of the next day.
    let is_end_of_day = whole.contains("T24:00:00");
    let text = format!("{year}-{}{zone}", whole.replace("T24:00:00", "T00:00:00"));
    let in_utc = |_| format!("{text}Z").parse();
    let instant: jiff::Timestamp = text.parse().or_else(in_utc).ok()?;
    let seconds = instant.as_second() + if is_end_of_day { 86_400 } else { 0 };
    Some(seconds.max(0).unsigned_abs())
}

/// A month counts as 30 days and a year as 365. A negative duration is zero.
pub fn duration(text: &str) -> Option<Duration> {
    let text = text.trim();
    let unsigned = text.strip_prefix('-').unwrap_or(text);
    let parts = unsigned.strip_prefix('P')?.to_ascii_uppercase();
    if parts.is_empty() || parts.ends_with('T') {
        return None;
    }
    let (date, time) = parts.split_once('T').unwrap_or((&parts, ""));
    // Weeks are ISO 8601's and not the schema's, but can mean nothing else.
    let date_units = [('Y', 365.0), ('M', 30.0), ('W', 7.0), ('D', 1.0)];
    let time_units = [('H', 3600.0), ('M', 60.0), ('S', 1.0)];
    let seconds = DAY * sum(date, &date_units)? + sum(time, &time_units)?;
    if text.starts_with('-') {
        return Some(Duration::ZERO);
    }
    Some(Duration::from_secs(seconds.min(LONGEST) as u64))
}

/// Adds up numbers that are each followed by one of the `units`, in that order.
fn sum(mut text: &str, units: &[(char, f64)]) -> Option<f64> {
    let mut total = 0.0;
    for (unit, size) in units {
        let Some((number, rest)) = text.split_once(*unit) else {
            continue;
        };
        if !number.chars().all(|c| c.is_ascii_digit() || c == '.') {
            return None;
        }
        total += size * number.parse::<f64>().ok()?;
        text = rest;
    }
    text.is_empty().then_some(total)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instant_that_the_schema_allows_is_read() {
        for (text, meaning) in [
            ("2001-09-09T01:46:40Z", "2001-09-09T01:46:40Z"),
            (" 2001-09-09T03:46:40.75+02:00", "2001-09-09T01:46:40Z"),
            ("2001-09-09T01:46:40", "2001-09-09T01:46:40Z"),
            ("2001-09-09T01:46:40.1234567891Z", "2001-09-09T01:46:40Z"),
            ("2001-12-31T24:00:00.0-14:00", "2002-01-01T14:00:00Z"),
            ("0001-01-01T00:00:00Z", "1970-01-01T00:00:00Z"),
            ("-12345-01-01T00:00:00Z", "1970-01-01T00:00:00Z"),
            ("9999-12-31T23:59:59Z", "9999-12-30T00:00:00Z"),
            ("292278994-08-17T07:12:55.807Z", "9999-12-30T00:00:00Z"),
        ] {
            assert_eq!(instant(text).unwrap().to_string(), meaning, "{text}");
        }
    }

    #[test]
    fn what_is_no_instant_is_refused() {
        for text in [
            "",
            "tomorrow",
            "2099-01-01",
            "2099-02-30T00:00:00Z",
            "2099-01-01T24:00:01Z",
            "10000-13-01T00:00:00Z",
            "99-01-01T00:00:00Z",
        ] {
            assert_eq!(instant(text), None, "{text}");
        }
    }

    #[test]
    fn every_duration_that_the_schema_allows_is_read() {
        for (text, seconds) in [
            ("P0Y0M0DT6H0M0.000S", 21_600),
            ("P1M1D", 31 * 86_400),
            ("PT1M", 60),
            ("PT1.1234567891S", 1),
            ("PT200000000S", 200_000_000),
            ("-PT1H", 0),
            ("P99999999999999999999999Y", 3650 * 86_400),
        ] {
            assert_eq!(duration(text), Some(Duration::from_secs(seconds)), "{text}");
        }
    }

    #[test]
    fn what_is_no_duration_is_refused() {
        for text in [
            "", "6h", "1728000", "P", "P1DT", "P1H", "PT1S1H", "P-1D", "PTS",
        ] {
            assert_eq!(duration(text), None, "{text}");
        }
    }
}
