//! How a body is kept alive until it is sent.

use std::sync::Arc;

use bytes::Bytes;

use super::{Body, Representation};

/// A representation, or a shared document that has one.
pub trait Sendable: Sync {
    fn representation(&self) -> &Representation;

    /// The bytes to send, which keep their owner alive.
    fn share(&self, gzip: bool) -> Body;

    /// Called when its gzip form has been made, and so it takes more memory.
    fn note_growth(&self) {}
}

impl Sendable for Representation {
    fn representation(&self) -> &Representation {
        self
    }

    fn share(&self, gzip: bool) -> Body {
        let [head, tail] = self.pieces(gzip);
        Body {
            head: head.clone(),
            tail: tail.clone(),
        }
    }
}

/// Something shared that has a representation.
pub trait Owner: Send + Sync + 'static {
    fn representation(&self) -> &Representation;

    /// See [`Sendable::note_growth`].
    fn note_growth(&self) {}
}

impl Owner for Representation {
    fn representation(&self) -> &Representation {
        self
    }
}

/// Keeps the body alive by the document's reference count, which a hit has in the processor's cache
/// already. Counting on the body itself costs MDQ hits 5% more CPU.
impl<T: Owner> Sendable for Arc<T> {
    fn representation(&self) -> &Representation {
        T::representation(self)
    }

    fn share(&self, gzip: bool) -> Body {
        let [_, tail] = T::representation(self).pieces(gzip);
        let owner = Arc::clone(self);
        Body {
            head: Bytes::from_owner(Head { owner, gzip }),
            tail: tail.clone(),
        }
    }

    fn note_growth(&self) {
        T::note_growth(self);
    }
}

/// The first piece of an owner's body.
struct Head<T> {
    owner: Arc<T>,
    gzip: bool,
}

impl<T: Owner> AsRef<[u8]> for Head<T> {
    fn as_ref(&self) -> &[u8] {
        let [head, _] = T::representation(&self.owner).pieces(self.gzip);
        head
    }
}
