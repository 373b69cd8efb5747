//! A line in the same form as tracing's, for the one that is written with every request.
//!
//! By way of tracing, each line would cost several allocations and the waking of a thread.

use std::{fmt::Debug, io::Write, time::SystemTime};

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
        let time = humantime::format_rfc3339_micros(SystemTime::now().max(SystemTime::UNIX_EPOCH));
        let _ = match format {
            LogFormat::Text => write!(bytes, "{time}  INFO {message}"),
            LogFormat::Json => write!(
                bytes,
                r#"{{"timestamp":"{time}","level":"INFO","message":"{message}""#
            ),
        };
        Self { bytes, format }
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
