//! Who may use a mount: holders of a password or of a client certificate.

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, StatusCode, header};
use rustls::server::{WebPkiClientVerifier, danger::ClientCertVerifier};
use rustls_pki_types::{ServerName, UnixTime};

use super::{
    htpasswd::{Overloaded, Passwords},
    peer::{Judgement, Peer},
    tls::is_for,
};
use crate::{
    clock::Timestamp,
    config::{self, Certificates, ConfigError},
    reply::{Call, Problem, basic_login},
};

/// A connection's certificate is checked again after this long, since it may have expired.
const JUDGEMENT_LIFETIME: Duration = Duration::from_secs(60);

const ASK_FOR_CERTIFICATE: &str = "ClientCertificate realm=\"metagate\"";
const ASK_FOR_PASSWORD: &str = "Basic realm=\"metagate\", charset=\"UTF-8\"";

/// The access rules of one mount. Where it has both kinds, a client needs to meet only one.
pub struct Access {
    passwords: Option<Passwords>,
    certificates: Option<Issuer>,
}

/// The CAs whose client certificates a mount accepts, and the names that those must bear.
struct Issuer {
    /// New with each configuration, so that an open connection is judged by the current one.
    id: u64,
    verifier: Arc<dyn ClientCertVerifier>,
    names: Vec<ServerName<'static>>,
}

impl Access {
    pub fn new(config: &config::Access) -> Result<Self, ConfigError> {
        let passwords = config.htpasswd.as_ref().map(Passwords::read);
        let certificates = config.client_ca.as_ref().map(|ca| Issuer::new(ca, config));
        Ok(Self {
            passwords: passwords.transpose()?,
            certificates: certificates.transpose()?,
        })
    }

    pub async fn admit(&self, call: &Call<'_>, peer: &Peer) -> Result<(), Problem> {
        if let Some(issuer) = &self.certificates
            && issuer.trusts(peer, call.now())
        {
            return Ok(());
        }
        // No challenge here: a client would answer it with its password in the clear.
        if !call.secure {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                "this mount is restricted, and answers only over TLS",
            ));
        }
        let Some(passwords) = &self.passwords else {
            let description = "this mount needs a client certificate that it trusts";
            return Err(unauthorized(description, ASK_FOR_CERTIFICATE));
        };
        let accepted = match basic_login(&call.head.headers) {
            Some(login) => passwords.accept(login).await,
            None => Ok(false),
        };
        match accepted {
            Ok(true) => Ok(()),
            Ok(false) => {
                let description = "this mount needs a user name and password";
                Err(unauthorized(description, ASK_FOR_PASSWORD))
            }
            Err(Overloaded) => {
                let description = "too many passwords are waiting to be checked";
                let problem = Problem::new(StatusCode::SERVICE_UNAVAILABLE, description);
                Err(problem.retry_after(Duration::ZERO))
            }
        }
    }
}

fn unauthorized(description: &'static str, challenge: &'static str) -> Problem {
    let challenge = HeaderValue::from_static(challenge);
    Problem::new(StatusCode::UNAUTHORIZED, description).with(header::WWW_AUTHENTICATE, challenge)
}

impl Issuer {
    fn new(ca: &Certificates, config: &config::Access) -> Result<Self, ConfigError> {
        let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(Arc::clone(&ca.roots), provider)
            .build()
            .map_err(|error| ConfigError::new(ca.path.display(), error))?;
        let names = (config.client_names.0.iter())
            .map(|name| ServerName::try_from(name.0.clone()))
            .collect::<Result<_, _>>()
            .map_err(|error| ConfigError::new("access.client_names", error))?;
        Ok(Self {
            id: fastrand::u64(..),
            verifier,
            names,
        })
    }

    fn trusts(&self, peer: &Peer, now: Timestamp) -> bool {
        let mut judgements = peer.judgements.lock();
        judgements.retain(|judgement| now < judgement.until);
        if let Some(known) = judgements.iter().find(|known| known.issuer == self.id) {
            return known.trusted;
        }
        let trusted = self.verify(peer, now);
        judgements.push(Judgement {
            issuer: self.id,
            until: now + JUDGEMENT_LIFETIME,
            trusted,
        });
        trusted
    }

    fn verify(&self, peer: &Peer, now: Timestamp) -> bool {
        let chain = &peer.certificates;
        let Some((leaf, intermediates)) = chain.split_first() else {
            return false;
        };
        let time = UnixTime::since_unix_epoch(now.since(Timestamp::EPOCH));
        let verified = self.verifier.verify_client_cert(leaf, intermediates, time);
        let is_named = self.names.is_empty() || self.names.iter().any(|name| is_for(chain, name));
        verified.is_ok() && is_named
    }
}
