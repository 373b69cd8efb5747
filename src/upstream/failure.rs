//! Why there is no answer, and what follows from that.

use std::{error::Error, fmt, io, sync::Arc, time::Duration};

use bytesize::ByteSize;
use http::StatusCode;

use super::{Response, address::AddressError};
use crate::{
    report::{Finding, Grade},
    text::printable,
    work::Aborted,
};

/// Cheap to clone, as all who waited for a fetch share it. Its message is one printable line.
#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: Cause,
    message: Arc<str>,
}

#[derive(Clone, Debug)]
pub enum Cause {
    Dns,
    Tls,
    /// No connection, or one that broke.
    Connection,
    Timeout,
    /// The upstream answered with a status that is neither a document nor an absence.
    Status(Arc<Response>),
    /// The answer failed its check, or broke a rule on redirects, addresses or sizes.
    Invalid,
    Expired,
    /// The signature is missing or wrong.
    Untrusted,
    /// The signature names a key that the issuer did not have when last asked.
    UnknownKey,
    /// The upstream was not asked, as it is down, paused or at a limit. Holds the time to try again.
    Withheld(Duration),
    /// The upstream has not answered yet, and the caller chose not to wait.
    Slow,
}

impl Failure {
    pub fn new(cause: Cause, message: impl fmt::Display) -> Self {
        Self {
            cause,
            message: printable(&message.to_string()).into(),
        }
    }

    pub fn invalid(message: impl fmt::Display) -> Self {
        Self::new(Cause::Invalid, message)
    }

    /// One of our own limits is reached, and soon will not be.
    pub fn busy(message: impl fmt::Display) -> Self {
        Self::new(Cause::Withheld(Duration::from_secs(1)), message)
    }

    pub fn too_large((limit, setting): (usize, &str)) -> Self {
        Self::invalid(format!(
            "it is larger than {setting} ({})",
            ByteSize(limit as u64)
        ))
    }

    pub fn timeout(setting: &str, limit: Duration) -> Self {
        Self::new(
            Cause::Timeout,
            format!(
                "no answer within {setting} ({})",
                humantime::format_duration(limit)
            ),
        )
    }

    pub fn from_status(response: Response) -> Self {
        let message = format!("it answered {}", response.status);
        Self::new(Cause::Status(Arc::new(response)), message)
    }

    /// Names the upstream or document at fault, unless the message starts with it already.
    pub fn of(self, subject: &str) -> Self {
        if self.message.starts_with(subject) {
            self
        } else {
            Self::new(self.cause, format!("{subject}: {}", self.message))
        }
    }

    pub fn response(&self) -> Option<&Response> {
        match &self.cause {
            Cause::Status(response) => Some(response),
            _ => None,
        }
    }

    /// The upstream is well and has said no: neither a mirror nor a stale copy may say otherwise.
    pub fn is_refusal(&self) -> bool {
        let passing = [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS];
        self.response().is_some_and(|response| {
            response.status.is_client_error() && !passing.contains(&response.status)
        })
    }

    /// The upstream has withdrawn our right to the document.
    pub fn is_denial(&self) -> bool {
        self.response()
            .is_some_and(|response| matches!(response.status.as_u16(), 401 | 403))
    }

    pub fn has_status(&self, status: StatusCode) -> bool {
        self.response()
            .is_some_and(|response| response.status == status)
    }

    pub fn is_bad_document(&self) -> bool {
        matches!(
            self.cause,
            Cause::Invalid | Cause::Expired | Cause::Untrusted | Cause::UnknownKey
        )
    }

    pub fn finding(&self, upstream: &str) -> Finding {
        let remedy = match &self.cause {
            Cause::Dns => {
                "check the host name and this machine's DNS; behind an egress proxy, set proxy"
            }
            Cause::Tls => {
                "check the host name; for a private CA set ca, for a client certificate identity"
            }
            Cause::Connection | Cause::Timeout => {
                "check the port, the firewall and that the server runs"
            }
            Cause::Status(_) if self.is_denial() => "set credentials or identity",
            Cause::Status(_) | Cause::Invalid => "check the URL, then ask the upstream's operator",
            Cause::Expired => {
                "check this machine's clock, then ask the upstream's operator to publish anew"
            }
            Cause::Untrusted | Cause::UnknownKey => {
                "compare certificate or jwks with the keys that the upstream publishes"
            }
            Cause::Withheld(_) | Cause::Slow => "try again later",
        };
        let text = self
            .message
            .strip_prefix(upstream)
            .and_then(|rest| rest.strip_prefix(": "))
            .unwrap_or(&self.message);
        Finding {
            upstream: upstream.into(),
            grade: Grade::Failed,
            text: text.into(),
            remedy: Some(remedy),
        }
    }

    /// Classifies a failed exchange by its root cause. reqwest's own message would hold the URL.
    pub(super) fn from_transport(error: &reqwest::Error) -> Self {
        let mut root: &(dyn Error + 'static) = error;
        loop {
            if let Some(address) = root.downcast_ref::<AddressError>() {
                let cause = if matches!(address, AddressError::Unresolved(..)) {
                    Cause::Dns
                } else {
                    Cause::Invalid
                };
                return Self::new(cause, address);
            }
            if let Some(tls) = root.downcast_ref::<rustls::Error>() {
                let reason = tls.to_string();
                let hint = if reason.contains("CaUsedAsEndEntity") {
                    " (a CA's certificate cannot serve as a server's)"
                } else {
                    ""
                };
                return Self::new(Cause::Tls, format!("TLS failed: {reason}{hint}"));
            }
            // An I/O error's `source` skips the error that it wraps.
            let wrapped = root
                .downcast_ref::<io::Error>()
                .and_then(io::Error::get_ref);
            match wrapped
                .map(|inner| inner as &(dyn Error + 'static))
                .or(root.source())
            {
                Some(inner) => root = inner,
                None => break,
            }
        }
        let stage = if error.is_connect() {
            "cannot connect"
        } else {
            "the connection broke"
        };
        Self::new(Cause::Connection, format!("{stage}: {root}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<Aborted> for Failure {
    fn from(aborted: Aborted) -> Self {
        Self::busy(aborted)
    }
}
