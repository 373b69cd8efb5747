//! Putting a configuration in force: on request, and when a file that it names has changed.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::upkeep;
use crate::{
    admin::Admin,
    config::{Change, Config, ConfigError, Sources},
    logging,
    server::{Gateway, Proxy},
    work,
};

const LOOK_EVERY: Duration = Duration::from_secs(1);

/// A certificate and its key are not replaced at the same instant, so a few bad looks are no news.
const BAD_LOOKS_TO_REPORT: u64 = 3;

/// Replaces the gateway of a running proxy.
pub struct Reloader {
    proxy: Arc<Proxy>,
    admin: Arc<Admin>,
    /// The settings that the process started with.
    pub first: Config,
    /// Cancelled once each first load has been tried.
    pub ready: CancellationToken,
    in_force: Mutex<InForce>,
}

/// What belongs to the configuration in force.
struct InForce {
    sources: Sources,
    /// Ends the background work of its mounts.
    _refreshing: DropGuard,
}

impl Reloader {
    /// Starts the first loads. `proxy` has the gateway of `first` already.
    pub fn start(proxy: &Arc<Proxy>, admin: &Arc<Admin>, first: Config) -> Arc<Self> {
        log_doubts(&first);
        let ready = CancellationToken::new();
        let in_force = InForce {
            sources: first.sources.clone(),
            _refreshing: upkeep::keep_fresh(proxy, admin, &ready),
        };
        Arc::new(Self {
            proxy: Arc::clone(proxy),
            admin: Arc::clone(admin),
            first,
            ready,
            in_force: Mutex::new(in_force),
        })
    }

    /// On an error nothing changes.
    pub fn reload(&self, config: &Config) -> Result<(), ConfigError> {
        self.put_in_force(&mut self.in_force.lock(), config)?;
        log_doubts(config);
        for section in config.restart_needed(&self.first) {
            tracing::warn!("the change to {section} takes effect at the next start");
        }
        Ok(())
    }

    fn put_in_force(&self, in_force: &mut InForce, config: &Config) -> Result<(), ConfigError> {
        if let Some(key) = config.changed_listener(&self.first) {
            let problem = "a change of listeners needs a restart";
            return Err(ConfigError::new(key, problem));
        }
        let gateway = Gateway::new(config, &self.proxy.cache, Some(&self.proxy.gateway.load()))?;
        self.proxy.gateway.store(Arc::new(gateway));
        self.proxy.cache.renew_logins(config);
        self.proxy.cache.forget_ends_of_stale_copies();
        self.admin.set_token(config);
        self.admin
            .note_restart_needed(&config.restart_needed(&self.first));
        logging::set_level(config.log.level);
        *in_force = InForce {
            sources: config.sources.clone(),
            _refreshing: upkeep::keep_fresh(&self.proxy, &self.admin, &self.ready),
        };
        Ok(())
    }

    /// Takes up each certificate, key and password file when it changes.
    pub async fn watch_files(self: Arc<Self>) {
        let mut seen = Vec::new();
        let mut bad_looks = 0;
        loop {
            sleep(LOOK_EVERY).await;
            let reloader = Arc::clone(&self);
            let earlier = std::mem::take(&mut seen);
            let Ok((changes, result)) = work::blocking(move || reloader.look(&earlier)).await
            else {
                continue;
            };
            seen = changes;
            let Err(problem) = result else {
                bad_looks = 0;
                self.admin.note_renewal(None);
                continue;
            };
            bad_looks += 1;
            if bad_looks == BAD_LOOKS_TO_REPORT {
                tracing::warn!(
                    error = problem.to_string(),
                    "cannot take up a changed file; its old contents stay in force"
                );
            }
            if bad_looks >= BAD_LOOKS_TO_REPORT {
                self.admin.note_renewal(Some(&problem));
            }
        }
    }

    /// Returns the changes that it finds. It takes up only those that were there at the `earlier`
    /// look too, because a file that is still being written may be valid and yet incomplete.
    fn look(&self, earlier: &[Change]) -> (Vec<Change>, Result<(), ConfigError>) {
        let mut in_force = self.in_force.lock();
        let changes = in_force.sources.changes();
        let mut settled = changes.clone();
        settled.retain(|change| earlier.contains(change));
        (changes, self.take_up_what_works(&mut in_force, settled))
    }

    /// One broken file must not hold back the others. So if the `changes` do not work together,
    /// they are tried one by one, and in pairs for the sake of a certificate and its key.
    fn take_up_what_works(
        &self,
        in_force: &mut InForce,
        mut changes: Vec<Change>,
    ) -> Result<(), ConfigError> {
        while !changes.is_empty() {
            let Err(problem) = self.take_up(in_force, &changes) else {
                break;
            };
            let taken = singles_and_pairs(&changes)
                .into_iter()
                .filter(|part| part.len() < changes.len())
                .find(|part| self.take_up(in_force, part).is_ok())
                .ok_or(problem)?;
            changes.retain(|change| !taken.contains(change));
        }
        Ok(())
    }

    fn take_up(&self, in_force: &mut InForce, changes: &[Change]) -> Result<(), ConfigError> {
        let config = in_force.sources.load_with(changes)?;
        self.put_in_force(in_force, &config)?;
        for change in changes {
            tracing::info!(file = %change.path.display(), "changed file taken up");
        }
        Ok(())
    }
}

fn singles_and_pairs(changes: &[Change]) -> Vec<Vec<Change>> {
    let mut parts: Vec<_> = changes.iter().map(|change| vec![change.clone()]).collect();
    for (index, first) in changes.iter().enumerate() {
        for second in changes.iter().skip(index + 1) {
            parts.push(vec![first.clone(), second.clone()]);
        }
    }
    parts
}

fn log_doubts(config: &Config) {
    for doubt in config.doubts() {
        tracing::warn!(
            upstream = doubt.upstream,
            remedy = doubt.remedy,
            "{}",
            doubt.text
        );
    }
}
