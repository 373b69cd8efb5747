//! What a store says to a replica that is about to fetch.

use std::time::Duration;

use tokio::sync::oneshot;

use super::record::Record;
use crate::clock::LogicalTime;

/// How long a store may take to answer.
#[derive(Clone, Copy, PartialEq)]
pub enum TimeLimit {
    /// A client is waiting, and the upstream could be asked instead.
    Brief,
    /// The same, for a record that may be large.
    Bulk,
    /// The store is the last hope, or no client is waiting. No fetch follows, so no lease is taken.
    Full,
}

/// A later record if the store has one, and whether to go on to fetch.
pub struct Claim {
    pub newer: Option<Newer>,
    pub turn: Turn,
    /// If the last holder of the lease has just timed out: how long that took.
    pub recent_timeout: Option<Duration>,
}

/// A record that was asked for later than the caller's copy.
pub struct Newer {
    pub asked: LogicalTime,
    /// None if it cannot be read.
    pub record: Option<Box<Record>>,
}

/// Whose turn it is to fetch.
pub enum Turn {
    /// No one's yet. If the newer record will not do, the caller claims again.
    AskAgain,
    /// The caller's, with a lease if other replicas share the store.
    Granted(Option<Lease>),
    /// That of the replica with this token.
    Leased(String),
}

/// The right to fetch a key for the whole fleet. Dropping it gives it up.
pub struct Lease(pub(super) oneshot::Sender<Duration>);

impl Lease {
    /// Tells the replicas that wait that the upstream timed out `after` this long.
    pub fn end_with_timeout(self, after: Duration) {
        let _ = self.0.send(after);
    }
}
