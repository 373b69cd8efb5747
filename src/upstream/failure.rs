//! Why there is no answer, and what follows from that.

use std::{error::Error, fmt, io, sync::Arc, time::Duration};

use bytesize::ByteSize;
use http::StatusCode;

use super::{ErrorAnswer, Response, address::AddressError};
use crate::{
    report::{Finding, Grade},
    text::printable,
    work::Aborted,
};

/// Why a request gave no usable answer. Its message is one printable line.
///
/// It is cheap to clone, because all who waited for a fetch share it.
#[derive(Clone, Debug)]
pub struct Failure {
    pub cause: Cause,
    message: Arc<str>,
}

/// The kind of a failure. It decides the status for the client and the effect on health.
#[derive(Clone, Debug)]
pub enum Cause {
    /// The host name did not resolve.
    Dns,
    /// The handshake failed, most often over a certificate.
    Tls,
    /// No connection, or one that broke.
    Connection,
    /// One of the time limits passed.
    Timeout,
    /// The upstream answered with a status that is neither a document nor an absence.
    Status(Arc<ErrorAnswer>),
    /// The answer failed its check, or broke a rule on redirects, addresses or sizes.
    Invalid,
    /// The answer is no document of its protocol at all: a maintenance page, say.
    Unrelated,
    /// The document is past its `validUntil` or `exp`.
    Expired,
    /// The signature is missing or wrong.
    Untrusted,
    /// The signature names a key that the issuer did not have when last asked.
    UnknownKey,
    /// The document is good, but a guard prefers the one before it. Holds the entities that would go.
    HeldBack(Arc<[String]>),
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

    /// A limit on concurrent work is reached, so a try in a second may succeed.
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

    pub fn from_status(response: &Response) -> Self {
        ErrorAnswer::of(response).into()
    }

    /// Names the upstream or document at fault, unless the message starts with it already.
    pub fn of(self, subject: &str) -> Self {
        if self.message.starts_with(subject) {
            self
        } else {
            Self::new(self.cause, format!("{subject}: {}", self.message))
        }
    }

    /// The error status that the upstream answered with, if it did.
    pub fn answer(&self) -> Option<&ErrorAnswer> {
        match &self.cause {
            Cause::Status(answer) => Some(answer),
            _ => None,
        }
    }

    /// The `error` in the JSON body of that answer.
    pub fn error_code(&self) -> Option<&str> {
        self.answer()?.code.as_deref()
    }

    /// The upstream is well and has said no: neither a mirror nor a stale copy may say otherwise.
    pub fn is_refusal(&self) -> bool {
        let passing = [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS];
        let meant = self.answer().filter(|answer| !answer.is_barrier);
        let status = meant.map(ErrorAnswer::status);
        status.is_some_and(|status| status.is_client_error() && !passing.contains(&status))
    }

    /// The upstream has withdrawn our right to the document.
    pub fn is_denial(&self) -> bool {
        self.is_forbidden() && self.is_refusal()
    }

    /// It answered 401 or 403, for whatever reason.
    pub fn is_forbidden(&self) -> bool {
        self.has_status(StatusCode::UNAUTHORIZED) || self.has_status(StatusCode::FORBIDDEN)
    }

    /// It says nothing about the document, which may be there, and good.
    pub fn is_outage(&self) -> bool {
        !self.is_bad_document() && !self.is_refusal()
    }

    /// It sent no document of its protocol at all, which says as little as an outage.
    pub fn is_unrelated(&self) -> bool {
        matches!(self.cause, Cause::Unrelated)
    }

    pub fn has_status(&self, status: StatusCode) -> bool {
        self.answer()
            .is_some_and(|answer| answer.status() == status)
    }

    /// The upstream answered, but with something that may not be served.
    pub fn is_bad_document(&self) -> bool {
        matches!(
            self.cause,
            Cause::Invalid
                | Cause::Unrelated
                | Cause::Expired
                | Cause::Untrusted
                | Cause::UnknownKey
                | Cause::HeldBack(_)
        )
    }

    /// If a guard holds a new version back: the entities that would go.
    pub fn held_back(&self) -> Option<Arc<[String]>> {
        match &self.cause {
            Cause::HeldBack(lost) => Some(Arc::clone(lost)),
            _ => None,
        }
    }

    pub fn remedy(&self) -> &'static str {
        match &self.cause {
            Cause::Dns => {
                "check the host name and this machine's DNS; behind an egress proxy, set proxy"
            }
            Cause::Tls => {
                "check the host name; for a private CA set ca, for a client certificate identity"
            }
            Cause::Connection | Cause::Timeout => {
                "check the port, the firewall and that the server runs"
            }
            Cause::Status(_) if self.is_forbidden() => {
                "set credentials or identity, or have its firewall let this address in; for an object store without the document, treat_403_as_404"
            }
            Cause::Status(_) if self.has_status(StatusCode::TOO_MANY_REQUESTS) => {
                "lower budget or max_concurrent, or ask the upstream's operator for a higher limit"
            }
            Cause::Status(answer) if answer.status().is_server_error() => {
                "tell the upstream's operator: the fault is on that side"
            }
            Cause::Status(_) | Cause::Invalid | Cause::Unrelated => {
                "check the URL, then ask the upstream's operator"
            }
            Cause::Expired => {
                "check this machine's clock, then ask the upstream's operator to publish anew"
            }
            Cause::Untrusted | Cause::UnknownKey => {
                "compare certificate or jwks with the keys that the upstream publishes"
            }
            Cause::HeldBack(_) => "if the new version is right, purge this upstream",
            Cause::Withheld(_) | Cause::Slow => "try again later",
        }
    }

    /// This failure with its remedy, for `metagate check`.
    pub fn finding(&self, upstream: &str) -> Finding {
        let text = self
            .message
            .strip_prefix(upstream)
            .and_then(|rest| rest.strip_prefix(": "))
            .unwrap_or(&self.message);
        Finding {
            upstream: upstream.into(),
            grade: Grade::Failed,
            text: text.into(),
            remedy: Some(self.remedy()),
        }
    }

    /// Classifies a failed exchange by its root cause. reqwest's own message would hold the URL.
    pub(super) fn from_transport(error: &reqwest::Error) -> Self {
        let mut root: &(dyn Error + 'static) = error;
        for inner in causes(error) {
            if let Some(address) = inner.downcast_ref::<AddressError>() {
                return Self::from_address(address);
            }
            if let Some(tls) = inner.downcast_ref::<rustls::Error>() {
                return Self::from_tls(tls);
            }
            root = inner;
        }
        let stage = if error.is_connect() {
            "cannot connect"
        } else {
            "the connection broke"
        };
        Self::new(Cause::Connection, format!("{stage}: {root}"))
    }

    pub(super) fn from_address(error: &AddressError) -> Self {
        match error {
            AddressError::Unresolved(..) => Self::new(Cause::Dns, error),
            AddressError::Private(_) | AddressError::Reserved(_) => Self::invalid(error),
        }
    }

    fn from_tls(error: &rustls::Error) -> Self {
        let mut message = format!("TLS failed: {error}");
        if message.contains("CaUsedAsEndEntity") {
            message += " (a CA's certificate serves as a server's only if it is in ca itself)";
        }
        Self::new(Cause::Tls, message)
    }
}

/// `error` and its causes, from the outside in.
pub(super) fn causes<'a>(
    error: &'a (dyn Error + 'static),
) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| {
        // An I/O error's `source` skips the error that it wraps.
        match error.downcast_ref().and_then(io::Error::get_ref) {
            Some(wrapped) => Some(wrapped as &(dyn Error + 'static)),
            None => error.source(),
        }
    })
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl From<ErrorAnswer> for Failure {
    fn from(answer: ErrorAnswer) -> Self {
        let message = format!("it answered {}", answer.status());
        Self::new(Cause::Status(Arc::new(answer)), message)
    }
}

impl From<Aborted> for Failure {
    fn from(aborted: Aborted) -> Self {
        Self::busy(aborted)
    }
}
