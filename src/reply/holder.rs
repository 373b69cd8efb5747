//! How a body is kept alive until it is sent.

use std::sync::Arc;

use bytes::Bytes;

use super::Representation;

/// A representation, or something shared that has one.
pub trait Holder: Sync {
    fn representation(&self) -> &Representation;

    fn share(&self, gzip: bool) -> Bytes;
}

impl Holder for Representation {
    fn representation(&self) -> &Representation {
        self
    }

    fn share(&self, gzip: bool) -> Bytes {
        self.encoded(gzip).clone()
    }
}

/// A hit has just read the memory around this reference count. For that of the body, it would have to wait.
impl<T: AsRef<Representation> + Send + Sync + 'static> Holder for Arc<T> {
    fn representation(&self) -> &Representation {
        T::as_ref(self)
    }

    fn share(&self, gzip: bool) -> Bytes {
        Bytes::from_owner(Outgoing {
            holder: Arc::clone(self),
            gzip,
        })
    }
}

struct Outgoing<T> {
    holder: Arc<T>,
    gzip: bool,
}

impl<T: AsRef<Representation>> AsRef<[u8]> for Outgoing<T> {
    fn as_ref(&self) -> &[u8] {
        T::as_ref(&self.holder).encoded(self.gzip)
    }
}

impl AsRef<Self> for Representation {
    fn as_ref(&self) -> &Self {
        self
    }
}
