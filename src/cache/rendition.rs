//! What is made from one part of a document, such as a signed entity, and kept with that document.
//!
//! Finding it costs a hit no key and no lookup. It may share the document's bytes, it counts towards
//! the document's weight, and it goes when the document does.

use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwapOption;

use super::{Cache, Document, Namespace, Subject, Weigh};
use crate::{
    clock::Timestamp,
    digest::Fingerprint,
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
pub struct Renditions(OnceLock<Box<[ArcSwapOption<Rendition>]>>);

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
        let rendition = self.0.get()?.get(part.index)?.load_full()?;
        (rendition.version == part.version).then_some(rendition)
    }

    fn set(&self, part: Part, rendition: &Arc<Rendition>) {
        let slots = self
            .0
            .get_or_init(|| (0..part.count).map(|_| ArcSwapOption::empty()).collect());
        if let Some(slot) = slots.get(part.index) {
            slot.store(Some(Arc::clone(rendition)));
        }
    }

    pub fn weight(&self) -> usize {
        let slots = self.0.get().map_or(&[][..], |slots| slots);
        let made = slots.iter().filter_map(ArcSwapOption::load_full);
        size_of_val(slots) + made.map(|rendition| rendition.weight()).sum::<usize>()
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

impl Cache {
    /// The rendition of `part`. If there is none, `build` makes it, once for all who ask meanwhile.
    pub async fn render<'a, F: Weigh, B>(
        self: &Arc<Self>,
        document: &'a Arc<Document<F>>,
        part: Part,
        build: impl FnOnce() -> B,
    ) -> Result<Rendered<'a, F>, Failure>
    where
        B: Future<Output = Result<Representation, Failure>> + Send + 'static,
    {
        let rendition = match document.renditions.get(part) {
            Some(rendition) => rendition,
            None => Box::pin(self.make_rendition(Arc::clone(document), part, build())).await?,
        };
        Ok(Rendered {
            document,
            rendition,
        })
    }

    async fn make_rendition<F: Weigh>(
        self: &Arc<Self>,
        document: Arc<Document<F>>,
        part: Part,
        building: impl Future<Output = Result<Representation, Failure>> + Send + 'static,
    ) -> Result<Arc<Rendition>, Failure> {
        // The flight keeps the document alive, so no other can have its address meanwhile.
        let inputs = Fingerprint::new("rendition")
            .with_number(Arc::as_ptr(&document).addr() as u64)
            .with_number(part.index as u64)
            .with_number(part.version);
        let key = Namespace::MERGED.derived(inputs).key(Subject::default());
        let make = || async move {
            let representation = building.await?;
            let rendition = Arc::new(Rendition {
                version: part.version,
                representation,
            });
            document.renditions.set(part, &rendition);
            document.note_growth();
            Ok((Made(rendition), Timestamp::EPOCH))
        };
        Ok(Arc::clone(&self.derive(&key, make).await?.0))
    }
}
