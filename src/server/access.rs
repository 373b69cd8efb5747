//! Who may use a mount: holders of a password or of a client certificate.

use std::{
    sync::{Arc, PoisonError},
    time::Duration,
};

use http::{HeaderValue, StatusCode, header};
use rustls::server::{WebPkiClientVerifier, danger::ClientCertVerifier};
use rustls_pki_types::{ServerName, UnixTime};

use super::{
    Peer,
    htpasswd::{Overloaded, Passwords},
    tls::is_for,
};
use crate::{
    clock::Timestamp,
    config::{self, ConfigError},
    reply::{Call, Problem, basic_login},
};

/// A connection's certificate is checked again after this long, since it may have expired.
const VERDICT_LIFETIME: Duration = Duration::from_secs(60);

/// Where both are set, either will do.
pub struct Access {
    passwords: Option<Passwords>,
    certificates: Option<Issuer>,
}

struct Issuer {
    /// New with each configuration, so that an open connection is judged by the current one.
    id: u64,
    verifier: Arc<dyn ClientCertVerifier>,
    names: Vec<ServerName<'static>>,
}

pub struct Verdict {
    issuer: u64,
    until: Timestamp,
    trusted: bool,
}

impl Access {
    pub fn new(config: &config::Access) -> Result<Self, ConfigError> {
        let issuer = |ca: &config::Certificates| {
            let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
            let verifier =
                WebPkiClientVerifier::builder_with_provider(Arc::clone(&ca.roots), provider)
                    .build();
            let names = config
                .client_names
                .0
                .iter()
                .map(|name| ServerName::try_from(name.0.clone()));
            Ok(Issuer {
                id: fastrand::u64(..),
                verifier: verifier.map_err(|error| ConfigError::new(ca.path.display(), error))?,
                names: names
                    .collect::<Result<_, _>>()
                    .map_err(|error| ConfigError::new("access.client_names", error))?,
            })
        };
        Ok(Self {
            passwords: config.htpasswd.as_ref().map(Passwords::read).transpose()?,
            certificates: config.client_ca.as_ref().map(issuer).transpose()?,
        })
    }

    pub async fn admit(&self, call: &Call<'_>, peer: &Peer) -> Result<(), Problem> {
        if self
            .certificates
            .as_ref()
            .is_some_and(|issuer| issuer.trusts(peer, call.now()))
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
        let refusal = |description, challenge| {
            Problem::new(StatusCode::UNAUTHORIZED, description).with(
                header::WWW_AUTHENTICATE,
                HeaderValue::from_static(challenge),
            )
        };
        let Some(passwords) = &self.passwords else {
            return Err(refusal(
                "this mount needs a client certificate that it trusts",
                "ClientCertificate realm=\"metagate\"",
            ));
        };
        let accepted = match basic_login(&call.head.headers) {
            Some(login) => passwords.accept(login).await,
            None => Ok(false),
        };
        match accepted {
            Ok(true) => Ok(()),
            Ok(false) => Err(refusal(
                "this mount needs a user name and password",
                "Basic realm=\"metagate\", charset=\"UTF-8\"",
            )),
            Err(Overloaded) => Err(Problem::new(
                StatusCode::SERVICE_UNAVAILABLE,
                "too many passwords are waiting to be checked",
            )
            .retry_after(Duration::ZERO)),
        }
    }
}

impl Issuer {
    fn trusts(&self, peer: &Peer, now: Timestamp) -> bool {
        let Some((leaf, intermediates)) = peer.certificates.split_first() else {
            return false;
        };
        let mut verdicts = peer.verdicts.lock().unwrap_or_else(PoisonError::into_inner);
        verdicts.retain(|verdict| now < verdict.until);
        if let Some(verdict) = verdicts.iter().find(|verdict| verdict.issuer == self.id) {
            return verdict.trusted;
        }
        let time = UnixTime::since_unix_epoch(now.since(Timestamp::EPOCH));
        let trusted = self
            .verifier
            .verify_client_cert(leaf, intermediates, time)
            .is_ok()
            && (self.names.is_empty()
                || self
                    .names
                    .iter()
                    .any(|name| is_for(&peer.certificates, name)));
        verdicts.push(Verdict {
            issuer: self.id,
            until: now + VERDICT_LIFETIME,
            trusted,
        });
        trusted
    }
}
