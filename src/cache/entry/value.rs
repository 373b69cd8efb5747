//! What the cache needs to know of the things that it holds.

use std::{any::Any, sync::Arc};

use bytes::Bytes;

use crate::{clock::Timestamp, digest::Digest, reply::Representation};

/// Has the cache weigh a value again.
pub type ResizeHook = Arc<dyn Fn() + Send + Sync>;

/// Anything that counts against a memory budget.
pub trait Weigh: Send + Sync + 'static {
    /// The bytes of memory that it takes.
    fn weight(&self) -> usize;

    /// One that can grow keeps the `hook`, and calls it when it has.
    fn set_resize_hook(&self, _hook: ResizeHook) {}
}

impl Weigh for () {
    fn weight(&self) -> usize {
        0
    }
}

impl Weigh for Representation {
    fn weight(&self) -> usize {
        self.weight()
    }
}

/// What an upstream gave, and a store can keep: a document or a listing.
pub trait Value: Weigh + Any {
    /// Equal for equal contents.
    fn digest(&self) -> &Digest;

    /// The end of its own validity. It is never served past that.
    fn expiry(&self) -> Timestamp;

    /// Appends what its source needs to restore it.
    fn write_to(&self, record: Vec<u8>) -> postcard::Result<Vec<u8>>;

    /// The same in two parts, for a large value: a short preface, and a body that a revalidation leaves
    /// as it is. The body should share the value's memory.
    fn write_apart(&self) -> postcard::Result<(Vec<u8>, Bytes)> {
        Ok((Vec::new(), self.write_to(Vec::new())?.into()))
    }
}

#[cfg(test)]
impl Value for () {
    fn digest(&self) -> &Digest {
        &Digest::NONE
    }

    fn expiry(&self) -> Timestamp {
        Timestamp::NEVER
    }

    fn write_to(&self, record: Vec<u8>) -> postcard::Result<Vec<u8>> {
        Ok(record)
    }
}
