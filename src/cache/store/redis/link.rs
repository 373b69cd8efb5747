//! Whether Redis is in use, and what a failed command means for that.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use redis::{Cmd, FromRedisValue};
use tokio::{sync::watch, time::timeout_at};

use super::session::{Fault, Session};
use crate::{cache::store::condition::Condition, config::Redis};

/// One silent connection is replaced without a word. A second within this time is worth a warning.
const REPEATED_SILENCE: Duration = Duration::from_secs(60);

#[derive(Clone)]
enum State {
    Up(Arc<Session>),
    /// A connection was closed. Commands wait for the new one until this deadline.
    Replacing(Instant),
    /// Nothing waits for Redis.
    Down,
}

/// The session in use, if there is one. The follower opens each new one.
pub struct RedisLink {
    pub settings: Redis,
    /// The same settings with the latest passwords and certificates, for new connections.
    login: Mutex<Arc<Redis>>,
    pub condition: Condition,
    state: watch::Sender<State>,
    last_silence: Mutex<Option<Instant>>,
}

impl RedisLink {
    pub fn new(settings: &Redis) -> Self {
        Self {
            settings: settings.clone(),
            login: Mutex::new(settings.clone().into()),
            condition: Condition::new("redis", &settings.url),
            state: watch::Sender::new(State::Down),
            last_silence: Mutex::default(),
        }
    }

    pub fn login(&self) -> Arc<Redis> {
        Arc::clone(&self.login.lock())
    }

    /// The passwords and certificates of another server are not for this one.
    pub fn renew_login(&self, settings: &Redis) {
        if settings.without_login() == self.settings.without_login() {
            *self.login.lock() = settings.clone().into();
        }
    }

    pub fn prefix(&self) -> &str {
        &self.settings.prefix
    }

    pub fn session(&self) -> Option<Arc<Session>> {
        match &*self.state.borrow() {
            State::Up(session) => Some(Arc::clone(session)),
            State::Replacing(_) | State::Down => None,
        }
    }

    /// Runs a command that may be repeated; again on a new connection, if it finds its own closed.
    ///
    /// `tag` is that of its record's keys, and `size` that of the record if it is moved. None if Redis
    /// is down, or fails now.
    pub async fn run<T: FromRedisValue>(
        &self,
        command: &Cmd,
        tag: Option<&str>,
        size: usize,
    ) -> Option<T> {
        let mut is_second_try = false;
        loop {
            let session = self.await_session().await?;
            let shard = session.shards.as_ref().zip(tag);
            if shard.is_some_and(|(shards, tag)| shards.is_dead(tag)) {
                return None;
            }
            let fault = match session.query(command, size).await {
                Ok(reply) => return Some(reply),
                Err(Fault::Closed(error)) if is_second_try => Fault::Error(error),
                Err(fault) => fault,
            };
            match shard {
                // A cluster's client replaces a closed connection by itself.
                Some(_) if matches!(fault, Fault::Closed(_)) => {}
                Some((shards, tag)) if shards.note_death(tag) => self.report(&fault),
                _ => self.give_up(&session, &fault),
            }
            if !matches!(fault, Fault::Closed(_)) {
                return None;
            }
            is_second_try = true;
        }
    }

    async fn await_session(&self) -> Option<Arc<Session>> {
        let state = self.state.borrow().clone();
        if let State::Replacing(deadline) = state {
            let mut changes = self.state.subscribe();
            let replaced = changes.wait_for(|state| !matches!(state, State::Replacing(_)));
            timeout_at(deadline.into(), replaced).await.ok()?.ok()?;
        }
        self.session()
    }

    /// Takes `session` out of use, unless that has been done already.
    pub fn give_up(&self, session: &Arc<Session>, fault: &Fault) {
        self.state.send_if_modified(|state| {
            if !matches!(state, State::Up(current) if Arc::ptr_eq(current, session)) {
                return false;
            }
            *state = match fault {
                Fault::Closed(_) => State::Replacing(Instant::now() + self.settings.timeout),
                Fault::Silent(_) | Fault::Error(_) => State::Down,
            };

            self.report(fault);
            true
        });
        session.ended.cancel();
    }

    pub fn report(&self, fault: &Fault) {
        match fault {
            Fault::Closed(_) => {}
            Fault::Error(error) => self.condition.set_down(error),
            Fault::Silent(_) => match self.last_silence.lock().replace(Instant::now()) {
                Some(last) if last.elapsed() < REPEATED_SILENCE => {
                    self.condition.set_down(&fault.to_string())
                }
                _ => self.condition.set_in_doubt(&fault.to_string()),
            },
        }
    }

    pub fn set_up(&self, session: Arc<Session>) {
        self.condition.set_up();
        self.state.send_replace(State::Up(session));
    }

    pub fn set_down(&self, fault: &Fault) {
        self.condition.set_down(&fault.to_string());
        self.state.send_replace(State::Down);
    }

    /// Ends when a closed connection is waiting to be replaced.
    pub fn needs_replacing(&self) -> impl Future<Output = ()> + use<> {
        let mut changes = self.state.subscribe();
        async move {
            let _ = changes
                .wait_for(|state| matches!(state, State::Replacing(_)))
                .await;
        }
    }
}
