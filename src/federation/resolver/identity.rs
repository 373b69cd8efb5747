//! The resolver as an entity: its identifier, its keys and its own configuration.

use std::{sync::Arc, time::Duration};

use serde_json::{Value, json};

use crate::{
    cache::{Cache, Computed, Keep},
    clock::Timestamp,
    config::{ConfigError, ResolverSettings},
    digest::{Digest, Fingerprint},
    federation::{jws::Signer, statement::KIND},
    reply::{Call, Problem, Reply, Representation, Validity},
    signing::SigningKey,
    work,
};

/// The configuration is signed anew this often, in seconds, and clients may keep it until then.
const PERIOD: u64 = 3600;

/// How long each configuration is valid.
const VALIDITY: Duration = Duration::from_hours(24);

/// Who signs the resolver's answers.
pub struct Identity {
    pub id: String,
    pub signer: Signer,
    /// The public keys: that of `signer`, and the next one if there is one.
    keys: Vec<Value>,
    /// Covers the identifier and the keys.
    pub digest: Digest,
    /// Its own configurations, and its answers to `resolve`.
    pub signed: Computed<Representation>,
}

impl Identity {
    pub fn new(settings: &ResolverSettings, cache: &Cache) -> Result<Self, ConfigError> {
        let open = |key| SigningKey::open(key, settings.pin.as_ref(), None).map(Signer::new);
        let signer = open(&settings.key)?;
        let mut keys = vec![signer.jwk()];
        if let Some(next_key) = &settings.next_key {
            keys.push(open(next_key)?.jwk());
            keys.dedup();
        }
        let id = settings.entity_id.text.clone();
        let digest = Fingerprint::new("resolver")
            .with(&id)
            .with_all(keys.iter().map(Value::to_string))
            .finish();
        Ok(Self {
            id,
            signer,
            keys,
            digest,
            signed: Computed::new(cache),
        })
    }

    /// Answers at `.well-known/openid-federation`.
    pub async fn configuration(self: &Arc<Self>, call: &Call<'_>) -> Result<Reply, Problem> {
        let issued = Timestamp::from_seconds(call.now().seconds() / PERIOD * PERIOD);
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
        Ok(call.found(&signing.await?.value, validity, None).await)
    }

    fn claims(&self, issued: Timestamp) -> Value {
        let base = self.id.trim_end_matches('/');
        let endpoints = json!({
            "federation_resolve_endpoint": format!("{base}/resolve"),
            "federation_collection_endpoint": format!("{base}/collection"),
        });
        json!({
            "iss": self.id,
            "sub": self.id,
            "iat": issued.seconds(),
            "exp": (issued + VALIDITY).seconds(),
            "jwks": {"keys": self.keys},
            "metadata": {"federation_entity": endpoints},
        })
    }
}
