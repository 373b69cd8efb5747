//! Rates of requests: one allowance for all, or one per client.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use governor::{
    Quota, RateLimiter,
    clock::Clock as _,
    middleware::NoOpMiddleware,
    state::{InMemoryState, NotKeyed, keyed::DashMapStateStore},
};

use crate::{clock::Clock, config::Rate};

/// The allowance is used up until this much time has passed.
#[derive(Clone, Copy, Debug)]
pub struct Spent(pub Duration);

type Limiter<K, S> = RateLimiter<K, S, Ticks, NoOpMiddleware<Duration>>;

pub struct Budget(Limiter<NotKeyed, InMemoryState>);

impl Budget {
    pub fn new(rate: Rate, clock: &Clock) -> Self {
        Self(RateLimiter::direct_with_clock(
            quota(rate),
            Ticks(clock.clone(), Instant::now()),
        ))
    }

    pub fn spend(&self) -> Result<(), Spent> {
        self.0
            .check()
            .map_err(|refusal| Spent(refusal.wait_time_from(self.0.clock().now())))
    }
}

pub struct ClientBudgets(Limiter<IpAddr, DashMapStateStore<IpAddr>>);

impl ClientBudgets {
    pub fn new(rate: Rate, clock: &Clock) -> Self {
        Self(RateLimiter::dashmap_with_clock(
            quota(rate),
            Ticks(clock.clone(), Instant::now()),
        ))
    }

    pub fn spend(&self, client: IpAddr) -> Result<(), Spent> {
        // One IPv6 host can pick any address in its /64.
        let client = match client {
            IpAddr::V4(_) => client,
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
        };
        self.0
            .check_key(&client)
            .map_err(|refusal| Spent(refusal.wait_time_from(self.0.clock().now())))
    }

    /// Forgets the clients whose allowance is full again.
    pub fn tidy(&self) {
        self.0.retain_recent();
        self.0.shrink_to_fit();
    }
}

/// A whole period's requests may come at once.
fn quota(rate: Rate) -> Quota {
    Quota::with_period(rate.period / rate.count.get())
        .map_or(Quota::per_second(rate.count), |quota| {
            quota.allow_burst(rate.count)
        })
}

#[derive(Clone)]
struct Ticks(Clock, Instant);

impl governor::clock::Clock for Ticks {
    type Instant = Duration;

    fn now(&self) -> Duration {
        self.0.elapsed(self.1)
    }
}
