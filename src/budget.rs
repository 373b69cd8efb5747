//! Rates of requests: one allowance for all, or one per client.

use std::{net::IpAddr, time::Duration};

use governor::{
    NotUntil, Quota, RateLimiter,
    clock::Clock as _,
    middleware::NoOpMiddleware,
    state::{InMemoryState, NotKeyed, keyed::DashMapStateStore},
};

use crate::{
    clock::{Clock, Uptime},
    config::Rate,
};

/// The allowance is used up until this much time has passed.
#[derive(Clone, Copy, Debug)]
pub struct Spent(pub Duration);

type Limiter<K, S> = RateLimiter<K, S, SteadyClock, NoOpMiddleware<Duration>>;

/// One allowance that all callers draw on.
pub struct Budget(Limiter<NotKeyed, InMemoryState>);

impl Budget {
    pub fn new(rate: Rate, clock: &Clock) -> Self {
        let clock = SteadyClock(clock.clone());
        Self(RateLimiter::direct_with_clock(quota(rate), clock))
    }

    pub fn spend(&self) -> Result<(), Spent> {
        let verdict = self.0.check();
        verdict.map_err(|refusal| self.0.clock().time_left(&refusal))
    }
}

/// An allowance for each client address.
pub struct ClientBudgets(Limiter<IpAddr, DashMapStateStore<IpAddr>>);

impl ClientBudgets {
    pub fn new(rate: Rate, clock: &Clock) -> Self {
        let clock = SteadyClock(clock.clone());
        Self(RateLimiter::dashmap_with_clock(quota(rate), clock))
    }

    pub fn spend(&self, client: IpAddr) -> Result<(), Spent> {
        // One IPv6 host can pick any address in its /64.
        let client = match client {
            IpAddr::V4(_) => client,
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        };
        let verdict = self.0.check_key(&client);
        verdict.map_err(|refusal| self.0.clock().time_left(&refusal))
    }

    /// Forgets the clients whose allowance is full again.
    pub fn tidy(&self) {
        self.0.retain_recent();
        self.0.shrink_to_fit();
    }
}

/// A whole period's requests may come at once.
fn quota(rate: Rate) -> Quota {
    match Quota::with_period(rate.period / rate.count.get()) {
        Some(quota) => quota.allow_burst(rate.count),
        None => Quota::per_second(rate.count),
    }
}

/// Our steady clock, in the form that governor takes.
#[derive(Clone)]
struct SteadyClock(Clock);

impl SteadyClock {
    fn time_left(&self, refusal: &NotUntil<Duration>) -> Spent {
        Spent(refusal.wait_time_from(self.now()))
    }
}

impl governor::clock::Clock for SteadyClock {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.0.uptime().since(Uptime::START)
    }
}
