//! A line in the same form as tracing's, for the one that is written with every request.
//!
//! By way of tracing, each line would cost several allocations and the waking of a thread.

use std::{
    cell::RefCell,
    fmt::Debug,
    io::Write,
    time::{SystemTime, UNIX_EPOCH},
};

use serde::Serialize;

use crate::config::LogFormat;

/// A line at the level `info`, while its fields are added.
pub struct Line<'a> {
    bytes: &'a mut Vec<u8>,
    format: LogFormat,
}

impl<'a> Line<'a> {
    /// `message`, like the names of fields, must need no escaping.
    pub(super) fn begin(bytes: &'a mut Vec<u8>, format: LogFormat, message: &str) -> Self {
        let mut line = Self { bytes, format };
        match format {
            LogFormat::Text => {
                line.put_time();
                line.put(["  INFO ", message]);
            }
            LogFormat::Json => {
                line.put([r#"{"timestamp":""#]);
                line.put_time();
                line.put([r#"","level":"INFO","message":""#, message, "\""]);
            }
        }
        line
    }

    /// In RFC 3339, with microseconds. The date is worked out once a second.
    fn put_time(&mut self) {
        thread_local! {
            static LATEST: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) };
        }
        let now = SystemTime::now().max(UNIX_EPOCH);
        let elapsed = now.duration_since(UNIX_EPOCH).unwrap_or_default();
        LATEST.with_borrow_mut(|(second, text)| {
            if *second != elapsed.as_secs() {
                *second = elapsed.as_secs();
                *text = humantime::format_rfc3339_seconds(now)
                    .to_string()
                    .replace('Z', ".");
            }
            self.put([text]);
        });
        // The added million gives the leading zeros.
        let mut digits = itoa::Buffer::new();
        let digits = digits.format(1_000_000 + elapsed.subsec_micros());
        self.put([digits.get(1..).unwrap_or_default(), "Z"]);
    }

    /// Adds a number, an address or text. Text is quoted and escaped.
    pub fn field(&mut self, name: &str, value: impl Debug + Serialize) {
        match self.format {
            LogFormat::Text => {
                self.put([" ", name, "="]);
                let _ = write!(self.bytes, "{value:?}");
            }
            LogFormat::Json => {
                self.put([",\"", name, "\":"]);
                let _ = serde_json::to_writer(&mut *self.bytes, &value);
            }
        }
    }

    /// Adds nothing for None.
    pub fn optional(&mut self, name: &str, value: Option<&str>) {
        if let Some(value) = value {
            self.field(name, value);
        }
    }

    pub(super) fn end(mut self) {
        match self.format {
            LogFormat::Text => self.put(["\n"]),
            LogFormat::Json => self.put(["}\n"]),
        }
    }

    fn put<const N: usize>(&mut self, parts: [&str; N]) {
        for part in parts {
            self.bytes.extend_from_slice(part.as_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_line_has_the_time_at_which_it_was_begun() {
        for _ in 0..100 {
            let before = SystemTime::now() - Duration::from_micros(1);
            let mut bytes = Vec::new();
            Line::begin(&mut bytes, LogFormat::Json, "request").end();
            let line: serde_json::Value = serde_json::from_slice(&bytes).unwrap();
            let text = line["timestamp"].as_str().unwrap();
            assert_eq!(text.len(), "2030-01-01T00:00:00.000000Z".len());
            let time = humantime::parse_rfc3339(text).unwrap();
            assert!((before..=SystemTime::now()).contains(&time), "{text}");
        }
    }
}
