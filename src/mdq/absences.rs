//! Remembers that the responders above an entity's upstream lack it, so that a hit costs the same
//! however many there are.
//!
//! Only their 404s are remembered, and for no longer than those are fresh. Aggregates and the
//! upstream that has the entity are always asked.

use std::sync::Arc;

use super::{
    provider::{Kind, Provider},
    wanted::Wanted,
    word::Word,
};
use crate::{
    cache::{Blank, Cache, Namespace, Note, Weigh},
    clock::Timestamp,
    digest::Fingerprint,
    reply::{Outcome, Storable, Validity},
    upstream::Failure,
};

/// Reading fewer 404s than this costs no more than reading a note of them.
const FEWEST: usize = 2;

/// Where one mount keeps its notes. A 404 for a name says nothing about its hash.
pub struct Absences {
    by_name: Namespace,
    by_hash: Namespace,
}

/// Each responder before the upstream at `winner` lacks the entity.
pub struct Lacking {
    winner: usize,
    validity: Validity,
}

impl Weigh for Lacking {
    fn weight(&self) -> usize {
        size_of::<Self>()
    }
}

/// What one pass over the upstreams knows, or is learning, of the responders that lack an entity.
pub enum Pass {
    Known(Arc<Lacking>),
    Learning {
        blank: Blank,
        count: usize,
        validity: Validity,
    },
    /// There is nothing to remember.
    Plain,
}

impl Absences {
    /// None if the mount has too few responders to gain from it.
    pub fn new(providers: &[Provider]) -> Option<Self> {
        let (_, above_the_last) = providers.split_last()?;
        if above_the_last
            .iter()
            .filter(|provider| is_responder(provider))
            .count()
            < FEWEST
        {
            return None;
        }
        // A reload makes a new mount, which must not read the notes of the old one.
        let mount = Fingerprint::new("absences").with_number(fastrand::u64(..));
        Some(Self {
            by_name: Namespace::MERGED.derived(mount.clone().with("name")),
            by_hash: Namespace::MERGED.derived(mount.with("hash")),
        })
    }

    pub fn begin(&self, cache: &Cache, wanted: &Wanted<'_>, now: Timestamp) -> Pass {
        let key = match wanted {
            Wanted::Name(_, hash) => self.by_name.key(*hash),
            Wanted::Hash(hash) => self.by_hash.key(*hash),
            Wanted::All | Wanted::Path(_) => return Pass::Plain,
        };
        match cache.note(&key, now) {
            Note::Kept(lacking) => Pass::Known(lacking),
            Note::Blank(blank) => Pass::Learning {
                blank,
                count: 0,
                validity: Validity::NEUTRAL,
            },
        }
    }
}

impl Pass {
    /// The word of the upstream at `index`, if that is known without asking it.
    pub fn recall(&self, index: usize, provider: &Provider) -> Option<Word> {
        match self {
            Self::Known(lacking) if index < lacking.winner && is_responder(provider) => {
                Some(Word::Lacks(lacking.validity))
            }
            _ => None,
        }
    }

    pub fn hear(&mut self, provider: &Provider, word: &Result<Word, Failure>) {
        let Self::Learning {
            count, validity, ..
        } = self
        else {
            return;
        };
        match word {
            _ if !is_responder(provider) => {}
            Ok(Word::Has(_)) => {}
            Ok(Word::Lacks(absence)) => {
                *count += 1;
                *validity = validity.and(*absence);
            }
            _ => *self = Self::Plain,
        }
    }

    /// Ends a pass in which the upstream at `winner` had the entity.
    pub fn remember(self, winner: usize, cache: &Cache) {
        let Self::Learning {
            blank,
            count,
            mut validity,
        } = self
        else {
            return;
        };
        let now = cache.now();
        // The last fifth of the time is left to the 404s themselves, so that a use refreshes them.
        let span = validity.fresh_until.since(now) / 5 * 4;
        if count >= FEWEST && validity.storable == Storable::Yes && span.as_secs() > 0 {
            validity.outcome = Outcome::Hit;
            cache.write_note(blank, Lacking { winner, validity }, now + span);
        }
    }
}

fn is_responder(provider: &Provider) -> bool {
    matches!(provider.kind, Kind::Responder(_))
}
