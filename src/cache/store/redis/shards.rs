//! Which shards of a cluster are dead, so that each costs only its own records.

use std::collections::{HashMap, HashSet};

use parking_lot::Mutex;
use redis::{FromRedisValue, Value, cluster_routing::Slot};

use super::{commands::RecordKeys, session::Session};

/// The shards as they were when a session began. A failover moves no slot from one to another.
pub struct Shards {
    of_slot: HashMap<Slot, usize>,
    count: usize,
    /// For each dead one, the tag of a key on it.
    dead: Mutex<HashMap<usize, String>>,
}

impl Shards {
    /// From the reply to `CLUSTER SLOTS`: for each range its ends, and its master first.
    pub fn read(ranges: Vec<Vec<Value>>) -> Self {
        let mut masters = Vec::new();
        let mut of_slot = HashMap::new();
        for range in ranges {
            let [first, last, master, ..] = &range[..] else {
                continue;
            };
            let shard = masters.iter().position(|known| known == master);
            let shard = shard.unwrap_or_else(|| {
                masters.push(master.clone());
                masters.len() - 1
            });
            if let [Ok(first), Ok(last)] = [first, last].map(u16::from_redis_value_ref) {
                of_slot.extend(
                    (first..=last)
                        .filter_map(Slot::new)
                        .map(|slot| (slot, shard)),
                );
            }
        }
        Self {
            of_slot,
            count: masters.len(),
            dead: Mutex::default(),
        }
    }

    pub fn is_dead(&self, tag: &str) -> bool {
        self.dead.lock().contains_key(&self.shard(tag))
    }

    /// Returns whether any other is left.
    pub fn note_death(&self, tag: &str) -> bool {
        let mut dead = self.dead.lock();
        dead.insert(self.shard(tag), tag.into());
        dead.len() < self.count
    }

    pub fn note_return(&self, tag: &str) {
        self.dead.lock().remove(&self.shard(tag));
    }

    /// Tries keys of no consequence under `prefix`, until each shard has had one.
    pub async fn is_any_alive(&self, session: &Session, prefix: &str) -> bool {
        let mut tried = HashSet::new();
        let tags = (0..16 * self.count).map(|number| number.to_string());
        for tag in tags.filter(|tag| tried.insert(self.shard(tag))) {
            if session
                .query::<()>(&RecordKeys::tagged(prefix, tag).size(), 0)
                .await
                .is_ok()
            {
                return true;
            }
        }
        false
    }

    /// A tag on each shard that is dead.
    pub fn dead(&self) -> Vec<String> {
        self.dead.lock().values().cloned().collect()
    }

    fn shard(&self, tag: &str) -> usize {
        let shard = self.of_slot.get(&Slot::for_key(tag));
        shard.copied().unwrap_or(self.count)
    }
}
