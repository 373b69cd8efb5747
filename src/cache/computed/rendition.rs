//! What is made from one part of a document, such as a signed entity, and kept with that document.
//!
//! Finding it costs a hit no key and no lookup. It may share the document's bytes, it counts towards
//! the document's weight, and it goes when the document does.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;

use crate::{
    cache::{Cache, Document, Namespace, Subject, Weigh},
    clock::Timestamp,
    digest::Fingerprint,
    prefetch::Extent,
    reply::{Body, Owner, Representation, Sendable},
    upstream::Failure,
};

/// Which rendition of a document is wanted.
#[derive(Clone, Copy)]
pub struct Part {
    pub index: usize,
    /// How many parts the document has.
    pub count: usize,
    /// A rendition of another version is replaced. All else that it depends on must be among the
    /// checks of the document's namespace.
    pub version: u64,
}

/// The latest rendition of each part of one document.
#[derive(Default)]
pub struct Renditions {
    /// Most documents have one part, and a hit finds this without a wait for memory.
    first: ArcSwapOption<Rendition>,
    others: OnceLock<Box<[ArcSwapOption<Rendition>]>>,
}

#[repr(C)]
struct Rendition {
    version: u64,
    representation: Representation,
}

impl Owner for Rendition {
    fn representation(&self) -> &Representation {
        &self.representation
    }
}

impl Weigh for Rendition {
    fn weight(&self) -> usize {
        size_of::<Self>() + self.representation.heap_size()
    }
}

impl Renditions {
    fn get(&self, part: Part) -> Option<Arc<Rendition>> {
        let rendition = self.slot(part.index)?.load_full()?;
        (rendition.version == part.version).then_some(rendition)
    }

    fn set(&self, part: Part, rendition: &Arc<Rendition>) {
        self.others
            .get_or_init(|| (1..part.count).map(|_| ArcSwapOption::empty()).collect());
        if let Some(slot) = self.slot(part.index) {
            slot.store(Some(Arc::clone(rendition)));
        }
    }

    fn slot(&self, index: usize) -> Option<&ArcSwapOption<Rendition>> {
        match index.checked_sub(1) {
            None => Some(&self.first),
            Some(index) => self.others.get()?.get(index),
        }
    }

    /// Where the rendition of the first part lies. Empty until that has been made.
    pub fn extent_of_first(&self) -> Extent {
        let first = self.first.load();
        first.as_deref().map(Extent::of_shared).unwrap_or_default()
    }

    pub fn weight(&self) -> usize {
        let others = self.others.get().map_or(&[][..], |slots| slots);
        let slots = others.iter().chain([&self.first]);
        let made = slots.filter_map(ArcSwapOption::load_full);
        size_of_val(others) + made.map(|rendition| rendition.weight()).sum::<usize>()
    }
}

/// A rendition that is ready to send.
pub struct Rendered<'a, F> {
    document: &'a Document<F>,
    rendition: Arc<Rendition>,
}

impl<F: Weigh> Sendable for Rendered<'_, F> {
    fn representation(&self) -> &Representation {
        &self.rendition.representation
    }

    fn share(&self, gzip: bool) -> Body {
        self.rendition.share(gzip)
    }

    fn note_growth(&self) {
        self.document.note_growth();
    }
}

/// The result of a flight, which is kept in its document and not in the cache.
struct Made(Arc<Rendition>);

impl Weigh for Made {
    fn weight(&self) -> usize {
        0
    }
}

impl<F: Weigh> Document<F> {
    /// None if it has yet to be made.
    pub fn rendition(&self, part: Part) -> Option<Rendered<'_, F>> {
        let rendition = self.renditions.get(part)?;
        Some(self.rendered(rendition))
    }

    /// For a rendition that costs less to make than to wait for.
    pub fn keep_rendition(&self, part: Part, representation: Representation) -> Rendered<'_, F> {
        let rendition = Arc::new(Rendition {
            version: part.version,
            representation,
        });
        self.renditions.set(part, &rendition);
        self.note_growth();
        self.rendered(rendition)
    }

    fn rendered(&self, rendition: Arc<Rendition>) -> Rendered<'_, F> {
        Rendered {
            document: self,
            rendition,
        }
    }
}

impl Cache {
    /// Makes the rendition of `part` by `building` it, once for all who ask meanwhile.
    pub async fn render<'a, F: Weigh>(
        self: &Arc<Self>,
        document: &'a Arc<Document<F>>,
        part: Part,
        building: impl Future<Output = Result<Representation, Failure>> + Send + 'static,
    ) -> Result<Rendered<'a, F>, Failure> {
        // The flight keeps the document alive, so no other can have its address meanwhile.
        let inputs = Fingerprint::new("rendition")
            .with_number(Arc::as_ptr(document).addr() as u64)
            .with_number(part.index as u64)
            .with_number(part.version);
        let key = Namespace::MERGED.derived(inputs).key(Subject::default());
        let owner = Arc::clone(document);
        let make = || async move {
            let rendered = owner.keep_rendition(part, building.await?);
            Ok((Made(rendered.rendition), Timestamp::EPOCH))
        };
        let made = self.derive(&key, make).await?;
        Ok(document.rendered(Arc::clone(&made.0)))
    }
}
