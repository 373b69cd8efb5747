//! What concerns all replicas at once: the logical clock, the master, and purges.

use std::sync::Arc;

use super::{
    commands,
    link::RedisLink,
    session::{Fault, Session},
};
use crate::{
    cache::{Purge, memory::Contents, store::disk::Disk},
    clock::LogicalTime,
};

/// What the store and its follower share. The follower ends when the store is dropped.
pub struct Fleet {
    pub link: Arc<RedisLink>,
    pub contents: Arc<Contents>,
    pub disk: Option<Disk>,
}

impl Fleet {
    pub fn new(link: RedisLink, contents: &Arc<Contents>, disk: Option<Disk>) -> Self {
        Self {
            link: Arc::new(link),
            contents: Arc::clone(contents),
            disk,
        }
    }

    /// Brings this replica's logical clock and the fleet's up to the later of them. Returns the epoch.
    pub async fn meet(&self, session: &Session) -> Result<String, Fault> {
        let clock = &self.contents.clock;
        let meet = commands::meet(self.link.prefix(), clock.logical());
        let (epoch, latest): (String, String) = session.query(&meet, 0).await?;
        clock.observe(LogicalTime::from_micros(latest.parse().unwrap_or(0)));
        Ok(epoch)
    }

    /// Gives up the session if the sentinels have chosen another master.
    pub async fn check_master(&self, session: &Arc<Session>) {
        if session.is_deposed(&self.link.login()).await {
            let fault = Fault::Closed("the sentinels name another master".into());
            self.link.give_up(session, &fault);
        }
    }

    /// As a tag, it names the shard that a replica cannot start without.
    pub fn purges_key(&self) -> String {
        format!("{}:purges", self.link.prefix())
    }

    pub fn announcement(&self, purge: &Purge) -> redis::Cmd {
        let bytes = postcard::to_stdvec(purge).unwrap_or_default();
        commands::add_purge(self.link.prefix(), &bytes)
    }
}
