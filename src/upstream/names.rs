//! Host names and their last good addresses, so that a slow or dead name server takes no upstream down.

use std::{net::IpAddr, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use moka::{policy::EvictionPolicy, sync::Cache};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::address::AddressError;
use crate::clock::{Clock, Uptime};

/// glibc waits 5 s for each name server before it asks the next, so this outlasts two dead ones.
const TIMEOUT: Duration = Duration::from_secs(12);

/// Addresses are used for this long without asking again. It spans one request's connections.
const FRESH_FOR: Duration = Duration::from_secs(2);

/// After that they are used for this long, if the name servers fail or take more than `PATIENCE`.
const USABLE_FOR: Duration = Duration::from_hours(24);
const PATIENCE: Duration = Duration::from_millis(250);

const MOST_NAMES: u64 = 20_000;

type Found = Result<Arc<[IpAddr]>, AddressError>;
type Ask = dyn Fn(String) -> BoxFuture<'static, Result<Vec<IpAddr>, String>> + Send + Sync;

/// What is known of each host that has been dialled.
pub struct Names {
    hosts: Cache<String, Arc<Mutex<Host>>>,
    ask: Box<Ask>,
    clock: Clock,
}

#[derive(Default)]
struct Host {
    last_good: Option<(Arc<[IpAddr]>, Uptime)>,
    /// The one lookup under way. Each blocks a thread.
    lookup: Option<Shared<BoxFuture<'static, Found>>>,
}

impl Names {
    pub fn of_system(clock: &Clock) -> Self {
        Self::new(clock, Box::new(|name| ask_system(name).boxed()))
    }

    fn new(clock: &Clock, ask: Box<Ask>) -> Self {
        let hosts = Cache::builder().max_capacity(MOST_NAMES);
        Self {
            hosts: hosts.eviction_policy(EvictionPolicy::lru()).build(),
            ask,
            clock: clock.clone(),
        }
    }

    /// Waits until `name` has addresses, so that the wait does not count against `connect_timeout`.
    pub async fn prepare(&self, name: &str) -> Result<(), AddressError> {
        let host = self.hosts.get_with_by_ref(name, Arc::default);
        if self.last_good(&host, USABLE_FOR).is_none() {
            self.addresses(name).await?;
        }
        Ok(())
    }

    /// The addresses for a new connection to `name`.
    pub async fn addresses(&self, name: &str) -> Found {
        let host = self.hosts.get_with_by_ref(name, Arc::default);
        if let Some(fresh) = self.last_good(&host, FRESH_FOR) {
            return Ok(fresh);
        }
        let lookup = self.look_up(name, &host);
        match self.last_good(&host, USABLE_FOR) {
            Some(last_good) => match timeout(PATIENCE, lookup).await {
                Ok(Ok(found)) => Ok(found),
                _ => Ok(last_good),
            },
            None => timeout(TIMEOUT, lookup).await.unwrap_or_else(|_| {
                let reason = format!("no name server answered within {} s", TIMEOUT.as_secs());
                Err(AddressError::Unresolved(name.into(), reason))
            }),
        }
    }

    fn last_good(&self, host: &Mutex<Host>, within: Duration) -> Option<Arc<[IpAddr]>> {
        let (addresses, found) = host.lock().last_good.clone()?;
        (self.clock.uptime().since(found) < within).then_some(addresses)
    }

    /// Joins the lookup under way, or starts one. It goes on when no one waits for it any more.
    fn look_up(&self, name: &str, host: &Arc<Mutex<Host>>) -> Shared<BoxFuture<'static, Found>> {
        let mut state = host.lock();
        if let Some(lookup) = &state.lookup {
            return lookup.clone();
        }
        let asking = (self.ask)(name.into());
        let (name, host, clock) = (name.to_owned(), Arc::clone(host), self.clock.clone());
        let lookup = async move {
            let found = asking.await.map(Arc::from);
            let mut host = host.lock();
            host.lookup = None;
            let addresses = found.map_err(|reason| AddressError::Unresolved(name, reason))?;
            host.last_good = Some((Arc::clone(&addresses), clock.uptime()));
            Ok(addresses)
        };
        let lookup = state.lookup.insert(lookup.boxed().shared());
        tokio::spawn(lookup.clone());
        lookup.clone()
    }
}

async fn ask_system(name: String) -> Result<Vec<IpAddr>, String> {
    match tokio::net::lookup_host((name, 0)).await {
        Ok(found) => Ok(found.map(|socket| socket.ip()).collect()),
        Err(error) => Err(error.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    #[tokio::test]
    async fn the_last_good_addresses_are_used_while_name_servers_fail_or_hang() {
        let address = |last| IpAddr::from([192, 0, 2, last]);
        let answers = Mutex::new(vec![
            pending().boxed(),
            ready(Ok(vec![address(2)])).boxed(),
            ready(Err("again".into())).boxed(),
            ready(Err("failed".into())).boxed(),
            ready(Ok(vec![address(1)])).boxed(),
        ]);
        let clock = Clock::default();
        let names = Names::new(&clock, Box::new(move |_| answers.lock().pop().unwrap()));
        let after = async |wait| {
            clock.advance(wait);
            names.addresses("a.example").await.map(|found| found[0])
        };
        assert_eq!(after(Duration::ZERO).await.unwrap(), address(1));
        assert_eq!(after(FRESH_FOR).await.unwrap(), address(1));
        let error = after(USABLE_FOR).await.unwrap_err().to_string();
        assert_eq!(error, "cannot resolve a.example: again");
        assert_eq!(after(Duration::ZERO).await.unwrap(), address(2));
        assert_eq!(after(FRESH_FOR).await.unwrap(), address(2));
    }
}
