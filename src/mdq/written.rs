//! The form in which a mount sends an entity, kept with the document whose bytes it shares.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;

use super::check::Metadata;
use crate::{
    clock::Timestamp,
    reply::{Body, Owner, Representation, Sendable},
};

/// An entity that is ready to send.
pub struct Written {
    not_after: Timestamp,
    representation: Representation,
}

/// The latest [`Written`] for each entity of one document.
#[derive(Default)]
pub struct WrittenEntities(OnceLock<Box<[ArcSwapOption<Written>]>>);

impl WrittenEntities {
    pub fn get(&self, position: usize, not_after: Timestamp) -> Option<Arc<Written>> {
        let written = self.0.get()?.get(position)?.load_full()?;
        (written.not_after == not_after).then_some(written)
    }

    pub fn set(
        &self,
        position: usize,
        count: usize,
        not_after: Timestamp,
        representation: Representation,
    ) -> Arc<Written> {
        let written = Arc::new(Written {
            not_after,
            representation,
        });
        let slots = self
            .0
            .get_or_init(|| (0..count).map(|_| ArcSwapOption::empty()).collect());
        if let Some(slot) = slots.get(position) {
            slot.store(Some(Arc::clone(&written)));
        }
        written
    }

    pub fn weight(&self) -> usize {
        let slots = self.0.get().into_iter().flatten();
        let made = slots.filter_map(ArcSwapOption::load_full);
        made.map(|each| size_of::<Written>() + each.representation.heap_size())
            .sum()
    }
}

impl Owner for Written {
    fn representation(&self) -> &Representation {
        &self.representation
    }
}

/// A written entity with the document that is weighed for it.
pub struct Sending<'a> {
    pub document: &'a Arc<Metadata>,
    pub written: Arc<Written>,
}

impl Sendable for Sending<'_> {
    fn representation(&self) -> &Representation {
        &self.written.representation
    }

    fn share(&self, gzip: bool) -> Body {
        self.written.share(gzip)
    }

    fn note_growth(&self) {
        Sendable::note_growth(self.document);
    }
}
