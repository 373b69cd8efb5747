//! How a body is kept alive until it is sent.

use std::sync::Arc;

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
        Body::from(self.to_bytes(gzip))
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

impl<T: Owner> Sendable for Arc<T> {
    fn representation(&self) -> &Representation {
        T::representation(self)
    }

    fn share(&self, gzip: bool) -> Body {
        Body::shared(self.clone(), gzip)
    }

    fn note_growth(&self) {
        T::note_growth(self);
    }
}
