//! Who may use a mount: holders of a password or of a client certificate.

use std::{borrow::Cow, sync::Arc, time::Duration};

use http::{HeaderValue, StatusCode, header};

use super::{
    htpasswd::{Overloaded, Passwords},
    issuer::Issuer,
    peer::{CertificateStanding, Peer},
};
use crate::{
    clock::Clock,
    config::{self, ConfigError},
    reply::{Call, Problem, basic_login},
};

const ASK_FOR_CERTIFICATE: &str = "ClientCertificate realm=\"metagate\"";
const ASK_FOR_PASSWORD: &str = "Basic realm=\"metagate\", charset=\"UTF-8\"";

/// The access rules of one mount. Where it has both kinds, a client needs to meet only one.
pub struct Access {
    passwords: Option<Passwords>,
    certificates: Option<Issuer>,
}

impl Access {
    pub fn new(config: &config::Access, clock: &Clock) -> Result<Self, ConfigError> {
        let passwords = config.htpasswd.as_ref().map(Passwords::read);
        let ca = config.client_ca.as_ref();
        let certificates = ca.map(|ca| Issuer::new(ca, config, clock));
        Ok(Self {
            passwords: passwords.transpose()?,
            certificates: certificates.transpose()?,
        })
    }

    /// Returns who the client is: its certificate's subject, or its user name.
    pub async fn admit(&self, call: &Call<'_>, peer: &Peer) -> Result<Arc<str>, Problem> {
        let standing = match &self.certificates {
            Some(issuer) => issuer.judge(peer, call.now()),
            None => CertificateStanding::Missing,
        };
        let refusal = match standing {
            CertificateStanding::Trusted(subject) => return Ok(subject),
            CertificateStanding::Refused(reason) => Some(reason),
            CertificateStanding::Missing => None,
        };
        // No challenge here: a client would answer it with its password in the clear.
        if !call.secure {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                "this mount is restricted, and answers only over TLS",
            ));
        }
        let Some(passwords) = &self.passwords else {
            let need = "this mount needs a client certificate that it trusts";
            return Err(unauthorized(need, refusal, ASK_FOR_CERTIFICATE));
        };
        let accepted = match basic_login(&call.head.headers) {
            Some(login) => passwords.accept(login).await,
            None => Ok(None),
        };
        match accepted {
            Ok(Some(user)) => Ok(user),
            Ok(None) => {
                let need = "this mount needs a user name and password";
                Err(unauthorized(need, refusal, ASK_FOR_PASSWORD))
            }
            Err(Overloaded) => {
                let description = "too many passwords are waiting to be checked";
                let problem = Problem::new(StatusCode::SERVICE_UNAVAILABLE, description);
                Err(problem.retry_after(Duration::ZERO))
            }
        }
    }
}

/// `refusal` is why the client's certificate would not do, if it presented one.
fn unauthorized(need: &'static str, refusal: Option<Arc<str>>, challenge: &'static str) -> Problem {
    let description = match refusal {
        Some(reason) => Cow::Owned(format!("{need}; the certificate is refused: {reason}")),
        None => Cow::Borrowed(need),
    };
    let challenge = HeaderValue::from_static(challenge);
    Problem::new(StatusCode::UNAUTHORIZED, description).with(header::WWW_AUTHENTICATE, challenge)
}
