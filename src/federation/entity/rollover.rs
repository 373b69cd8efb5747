//! Following an entity to its new keys, when a signature of its own does not verify, or its superior
//! does not vouch for the key.

use std::{sync::Arc, time::Duration};

use futures_util::future::join;
use moka::policy::EvictionPolicy;
use tokio::sync::Mutex;

use super::{About, Entity, Need};
use crate::{
    cache::Answer,
    clock::Uptime,
    federation::configuration::Configuration,
    upstream::{Cause, Failure},
};

/// Bad signatures make us refresh their issuer's configuration at most this often.
const KEY_REFRESH_INTERVAL: Duration = Duration::from_secs(10);

/// So many entities' pauses are remembered.
const MOST_PAUSES: u64 = 10_000;

/// For each entity or link whose keys were refreshed lately, the end of the pause after that. The lock is
/// held during a refresh. Clones share them.
#[derive(Clone)]
pub struct KeyRefreshes(moka::sync::Cache<Arc<str>, Arc<Mutex<Uptime>>>);

impl Default for KeyRefreshes {
    fn default() -> Self {
        let pauses = moka::sync::Cache::builder()
            .max_capacity(MOST_PAUSES)
            .eviction_policy(EvictionPolicy::lru());
        Self(pauses.build())
    }
}

impl Entity {
    /// Runs `ask`, which gets something that this entity signs. If the signature is bad, the entity may
    /// have a key that our copy of its configuration lacks, under a new `kid` or an old one. The copy
    /// is then refreshed, and `ask` is run again.
    pub async fn with_current_keys<V, F>(
        self: &Arc<Self>,
        ask: impl Fn(Configuration) -> F,
    ) -> Result<Answer<V>, Failure>
    where
        F: Future<Output = Result<Answer<V>, Failure>>,
    {
        let configuration = self.in_force().await?;
        let keys = configuration.keys.digest;
        let result = ask(configuration).await;
        if has_bad_signature(&result) {
            Box::pin(self.refresh_keys()).await;
            if let Ok(renewed) = self.in_force().await
                && renewed.keys.digest != keys
            {
                return Box::pin(ask(renewed)).await;
            }
        }
        result
    }

    /// Refreshes its configuration, unless the pause after the last such refresh is still on.
    pub async fn refresh_keys(&self) {
        self.unless_paused(Arc::clone(&self.id), self.refresh_configuration())
            .await;
    }

    /// For a `subordinate` whose keys are not those in this entity's statement about it. One of the two
    /// copies may be from before a change, so both are revalidated, at the same bounded rate.
    pub async fn refresh_link(&self, own: &Configuration, subordinate: &Self) {
        let statement =
            self.statement_under(own, About::subject(&subordinate.id), Need::Revalidated);
        let link = format!("{} {}", self.id, subordinate.id);
        self.unless_paused(link.into(), join(statement, subordinate.refresh_keys()))
            .await;
    }

    async fn unless_paused(&self, name: Arc<str>, refresh: impl Future) {
        let clock = &self.cache.network.clock;
        let pause = self.key_refreshes.0.get_with(name, Arc::default);
        let mut pause_until = pause.lock().await;
        if clock.uptime() < *pause_until {
            return;
        }
        // Set before too, since the refresh goes on if this caller leaves.
        *pause_until = clock.uptime() + KEY_REFRESH_INTERVAL;
        refresh.await;
        *pause_until = clock.uptime() + KEY_REFRESH_INTERVAL;
    }

    /// A failure shows in the next use of the configuration.
    async fn refresh_configuration(&self) {
        let _ = match self.configured() {
            Some(configured) if !configured.uses_configuration() => return,
            Some(configured) => configured.configuration.refresh().await,
            None => self.configuration(Need::Revalidated).await,
        };
    }
}

/// Whether the upstream's latest answer was refused for its signature, be there a copy or not.
pub fn has_bad_signature<V>(result: &Result<Answer<V>, Failure>) -> bool {
    let failure = match result {
        Ok(answer) => answer.failure.as_ref(),
        Err(failure) => Some(failure),
    };
    failure.is_some_and(|failure| matches!(failure.cause, Cause::UnknownKey | Cause::Untrusted))
}
