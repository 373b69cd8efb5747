//! How a body is kept alive until it is sent.

use std::sync::Arc;

use bytes::Bytes;

use super::Representation;

/// A representation, or a shared document that has one.
pub trait Sendable: Sync {
    fn representation(&self) -> &Representation;

    /// The bytes to send, which keep their owner alive.
    fn share(&self, gzip: bool) -> Bytes;
}

impl Sendable for Representation {
    fn representation(&self) -> &Representation {
        self
    }

    fn share(&self, gzip: bool) -> Bytes {
        self.encoded(gzip).clone()
    }
}

/// Keeps the body alive by the document's reference count, which a hit has in the processor's cache
/// already. Counting on the body itself costs MDQ hits 5% more CPU.
impl<T: AsRef<Representation> + Send + Sync + 'static> Sendable for Arc<T> {
    fn representation(&self) -> &Representation {
        T::as_ref(self)
    }

    fn share(&self, gzip: bool) -> Bytes {
        Bytes::from_owner(Outgoing {
            owner: Arc::clone(self),
            gzip,
        })
    }
}

struct Outgoing<T> {
    owner: Arc<T>,
    gzip: bool,
}

impl<T: AsRef<Representation>> AsRef<[u8]> for Outgoing<T> {
    fn as_ref(&self) -> &[u8] {
        T::as_ref(&self.owner).encoded(self.gzip)
    }
}

impl AsRef<Self> for Representation {
    fn as_ref(&self) -> &Self {
        self
    }
}
