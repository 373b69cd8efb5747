//! The records that wait to be written. Each kind has its own room, so that neither an aggregate nor
//! a flood of misses keeps the others from the disk.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::cache::store::record::Encoded;

const MIB: usize = 1024 * 1024;

/// The bytes that wait, by kind of record.
#[derive(Default)]
pub struct Backlog {
    absences: AtomicUsize,
    withdrawals: AtomicUsize,
    documents: AtomicUsize,
    large: AtomicUsize,
}

impl Backlog {
    /// The bytes that wait of `record`'s kind, and the room that they have.
    fn of(&self, record: &Encoded) -> (&AtomicUsize, usize) {
        match record.size() {
            _ if record.is_withdrawal() => (&self.withdrawals, 64 * MIB),
            _ if record.stamp.filing.is_absence => (&self.absences, MIB),
            ..MIB => (&self.documents, 64 * MIB),
            _ => (&self.large, 1024 * MIB),
        }
    }

    /// False if there is no room for it.
    pub fn add(&self, record: &Encoded) -> bool {
        let (waiting, room) = self.of(record);
        let has_room = waiting.load(Relaxed) < room;
        if has_room {
            waiting.fetch_add(record.size(), Relaxed);
        }
        has_room
    }

    pub fn remove(&self, record: &Encoded) {
        self.of(record).0.fetch_sub(record.size(), Relaxed);
    }

    /// Whether so much waits that it should be written without delay.
    pub fn is_pressing(&self) -> bool {
        self.documents.load(Relaxed) + self.large.load(Relaxed) >= 8 * MIB
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cache::{entry::filing::Filing, store::Stamp};

    #[test]
    fn no_kind_of_record_takes_the_room_of_another() {
        let record = |size, is_absence| Encoded {
            bytes: vec![0; size].into(),
            stamp: Stamp::of(Filing {
                is_absence,
                ..Filing::default()
            }),
            ..Encoded::default()
        };
        let backlog = Backlog::default();
        let aggregate = record(80 * MIB, false);
        let absence = record(MIB / 4, true);
        assert!(backlog.add(&aggregate) && backlog.add(&aggregate));
        assert_eq!((0..9).filter(|_| backlog.add(&absence)).count(), 4);
        assert!(backlog.add(&record(8000, false)));
        backlog.remove(&absence);
        assert!(backlog.add(&absence));
    }
}
