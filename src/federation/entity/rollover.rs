//! Following an entity to its new keys, when a signature of its own does not verify.

use std::{sync::Arc, time::Duration};

use super::Entity;
use crate::{
    cache::{Answer, Key, Subject, Weigh},
    clock::{Timestamp, Uptime},
    digest::Fingerprint,
    federation::configuration::Configuration,
    upstream::{Cause, Failure},
};

/// Bad signatures make us refresh their issuer's configuration at most this often.
const KEY_REFRESH_INTERVAL: Duration = Duration::from_secs(10);

/// The cache's note that an entity's keys have just been refreshed.
struct Pause {
    until: Uptime,
}

impl Weigh for Pause {
    fn weight(&self) -> usize {
        size_of::<Self>()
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
    ///
    /// The cache drops entries by the wall clock, which may be set back. So each interval of the steady
    /// clock has a key of its own, under which there is at most one refresh.
    pub async fn refresh_keys(self: &Arc<Self>) {
        let now = self.cache.network.clock.uptime();
        let interval = now.since(Uptime::START).as_secs() / KEY_REFRESH_INTERVAL.as_secs();
        // A refresh late in the interval before still counts. Where there was none, nothing is kept.
        let key_before = self.pause_key(interval.wrapping_sub(1));
        let none = async {
            Ok((
                Pause {
                    until: Uptime::START,
                },
                Timestamp::EPOCH,
            ))
        };
        let before = self.cache.derive(&key_before, || none).await;
        if before.is_ok_and(|pause| now < pause.until) {
            return;
        }
        let entity = Arc::clone(self);
        let refresh = async move {
            entity.refresh_configuration().await;
            let until = entity.cache.network.clock.uptime() + KEY_REFRESH_INTERVAL;
            Ok((Pause { until }, entity.cache.now() + KEY_REFRESH_INTERVAL))
        };
        let _ = self
            .cache
            .derive(&self.pause_key(interval), || refresh)
            .await;
    }

    fn pause_key(&self, interval: u64) -> Key {
        let pause = Fingerprint::new("key refresh").with_number(interval);
        self.namespace.derived(pause).key(Subject::of(&*self.id))
    }

    /// A failure shows in the next use of the configuration.
    async fn refresh_configuration(&self) {
        let _ = match self.configured() {
            Some(configured) if !configured.uses_configuration() => return,
            Some(configured) => configured.configuration.refresh().await,
            None => {
                self.cache
                    .refresh(&self.configuration_key(), self.fetch_configuration())
                    .await
            }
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
