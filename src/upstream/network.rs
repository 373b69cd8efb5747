//! What all upstreams of a process share.

use std::{
    collections::{BTreeMap, HashMap},
    sync::{Arc, Weak},
};

use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{
    Bulk,
    body::InFlight,
    health::{Health, HealthReport},
    hops::Token,
    names::Names,
    trials,
};
use crate::{clock::Clock, config::Limits, digest::Digest};

/// A server's name, and a digest of the way to it.
type HealthKey = (String, [u8; 16]);

/// The clock, the limits and the health of every server. It outlives reloads of the configuration.
pub struct Network {
    pub clock: Clock,
    pub limits: Limits,
    /// One permit for each crawl that may run.
    pub crawls: Semaphore,
    pub(super) token: Token,
    pub(super) names: Names,
    /// Bulk downloads have room of their own, so that they never use up that of lookups.
    documents_in_flight: Arc<InFlight>,
    bulk_in_flight: Arc<InFlight>,
    /// A server's health lasts as long as any mount uses that server.
    health: Mutex<BTreeMap<HealthKey, Weak<Health>>>,
}

impl Network {
    pub fn new(clock: Clock, limits: Limits) -> Arc<Self> {
        let crawls = Semaphore::new(limits.concurrent_crawls.get());
        Arc::new(Self {
            names: Names::of_system(&clock),
            clock,
            limits,
            crawls,
            token: Token::random(),
            documents_in_flight: InFlight::new(limits.bodies_in_flight, Bulk::Document),
            bulk_in_flight: InFlight::new(limits.bodies_in_flight, Bulk::Aggregate),
            health: Mutex::default(),
        })
    }

    pub(super) fn in_flight(&self, bulk: Bulk) -> &Arc<InFlight> {
        match bulk {
            Bulk::Document => &self.documents_in_flight,
            Bulk::Aggregate => &self.bulk_in_flight,
        }
    }

    /// Whether a request with these headers has been through this process before.
    pub fn is_loop(&self, headers: &HeaderMap) -> bool {
        self.token.is_in(headers)
    }

    /// One report for each server. One that is reached in two ways is listed again as "NAME (2)".
    pub fn health_reports(&self) -> Vec<HealthReport> {
        let mut servers = self.health.lock();
        servers.retain(|_, health| health.strong_count() > 0);
        let mut uses_of_name = HashMap::new();
        let mut reports = Vec::new();
        for health in servers.values().filter_map(Weak::upgrade) {
            let mut report = health.report();
            let uses = uses_of_name.entry(report.name.clone()).or_insert(0);
            *uses += 1;
            if *uses > 1 {
                report.name += &format!(" ({uses})");
            }
            reports.push(report);
        }
        reports
    }

    /// Tries the failing servers whose turn it is. To be called about once a second.
    pub fn try_failing(&self) {
        let servers: Vec<_> = self
            .health
            .lock()
            .values()
            .filter_map(Weak::upgrade)
            .collect();
        servers.iter().for_each(trials::start);
    }

    /// All mounts that reach a server by the same `way` share one view of its health.
    pub(super) fn health_of(&self, name: &str, way: Digest, learned: bool) -> Arc<Health> {
        let key = (name.to_owned(), way.short());
        let mut servers = self.health.lock();
        // Pruning only when the table has doubled keeps its cost constant per server.
        if servers.len().is_power_of_two() {
            servers.retain(|_, health| health.strong_count() > 0);
        }
        if let Some(health) = servers.get(&key).and_then(Weak::upgrade) {
            return health;
        }
        let health = Arc::new(Health::new(name, learned, &self.clock));
        servers.insert(key, Arc::downgrade(&health));
        health
    }
}
