//! The resolver as an entity: its identifier, its keys and its own configuration.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::{
    base_url::BaseUrl,
    cache::{Cache, Computed, Keep},
    clock::Timestamp,
    config::{ConfigError, Line, ResolverSettings},
    digest::{Digest, Fingerprint},
    federation::{jws::Signer, statement::KIND},
    reply::{Representation, Validity},
    signing::SigningKey,
    upstream::Failure,
    work,
};

/// The configuration is signed anew this often, in seconds, and clients may keep it until then.
const PERIOD: u64 = 3600;

/// How long each configuration is valid.
const VALIDITY: Duration = Duration::from_hours(24);

/// Who signs the resolver's answers.
pub struct Identity {
    pub id: String,
    pub base: BaseUrl,
    pub signer: Signer,
    /// The public keys: that of `signer`, and the next one if there is one.
    keys: Vec<Value>,
    authority_hints: Vec<String>,
    /// Its latest configuration, and when that was issued. It serves while a token is away.
    latest: Mutex<Option<(Arc<Representation>, Timestamp)>>,
    /// Covers all that its configuration says.
    pub digest: Digest,
    /// Its own configurations, and its answers to `resolve`.
    pub signed: Computed<Representation>,
}

impl Identity {
    pub fn new(settings: &ResolverSettings, cache: &Cache) -> Result<Self, ConfigError> {
        let open = |key, kid: &Option<Line>| {
            let key = SigningKey::open(key, settings.pin.as_ref(), None)?;
            Ok::<_, ConfigError>(Signer::new(key, kid.as_ref().map(|own| own.0.as_str())))
        };
        let signer = open(&settings.key, &settings.kid)?;
        let mut keys = vec![signer.jwk()];
        if let Some(next_key) = &settings.next_key {
            keys.push(open(next_key, &settings.next_kid)?.jwk());
            keys.dedup();
        }
        if keys.len() > 1 && settings.kid.is_some() && settings.kid == settings.next_kid {
            return Err(ConfigError::new("next_kid", "expected another than kid"));
        }
        let hints = settings.authority_hints.0.iter();
        let authority_hints: Vec<_> = hints.map(|hint| hint.text.clone()).collect();
        let id = settings.entity_id.text.clone();
        let digest = Fingerprint::new("resolver")
            .with(&id)
            .with_all(keys.iter().map(Value::to_string))
            .with_all(&authority_hints)
            .finish();
        Ok(Self {
            id,
            signer,
            base: settings.entity_id.base.clone(),
            keys,
            authority_hints,
            latest: Mutex::default(),
            digest,
            signed: Computed::new(cache),
        })
    }

    /// What it publishes at `.well-known/openid-federation`.
    pub async fn configuration(
        self: &Arc<Self>,
        now: Timestamp,
    ) -> Result<(Arc<Representation>, Validity), Failure> {
        let issued = Timestamp::from_seconds(now.seconds() / PERIOD * PERIOD);
        let validity = Validity::local(issued, Duration::from_secs(PERIOD));
        let inputs = Fingerprint::new("own configuration")
            .with(self.digest)
            .with_number(issued.seconds());
        let identity = Arc::clone(self);
        let signing = self.signed.get_or_build(inputs, || async move {
            let sign = move || identity.signer.sign(KIND, &identity.claims(issued));
            let jwt = work::urgent(sign).await??;
            let configuration = Representation::made(jwt, "application/entity-statement+jwt");
            Ok((configuration, Keep::Until(validity.fresh_until)))
        });
        match signing.await {
            Ok(signed) => {
                *self.latest.lock() = Some((Arc::clone(&signed.value), issued));
                Ok((signed.value, validity))
            }
            Err(failure) => match self.latest.lock().clone() {
                Some((old, issued)) if now < issued + VALIDITY => {
                    Ok((old, validity.provisional_if(true)))
                }
                _ => Err(failure),
            },
        }
    }

    fn claims(&self, issued: Timestamp) -> Value {
        let base = self.id.trim_end_matches('/');
        let endpoints = json!({
            "federation_resolve_endpoint": format!("{base}/resolve"),
            "federation_collection_endpoint": format!("{base}/collection"),
        });
        let mut claims = json!({
            "iss": self.id,
            "sub": self.id,
            "iat": issued.seconds(),
            "exp": (issued + VALIDITY).seconds(),
            "jwks": {"keys": self.keys},
            "metadata": {"federation_entity": endpoints},
        });
        if let Some(claims) = claims
            .as_object_mut()
            .filter(|_| !self.authority_hints.is_empty())
        {
            claims.insert("authority_hints".into(), json!(self.authority_hints));
        }
        claims
    }
}
