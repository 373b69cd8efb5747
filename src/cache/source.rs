//! Where the cache gets a value that it lacks.

use std::sync::Arc;

use bytes::Bytes;

use super::{Entry, Value};
use crate::upstream::Failure;

/// The way to get a value: one request, or a whole crawl.
pub trait Source: Send + Sync + 'static {
    type Value: Value;

    /// Asks the upstream; conditionally, if there is a `copy`.
    fn load(
        &self,
        copy: Option<&Entry<Self::Value>>,
    ) -> impl Future<Output = Result<Entry<Self::Value>, Failure>> + Send;

    /// Makes a value from a store's bytes, and checks it as if it came from the upstream.
    fn restore(
        &self,
        bytes: Bytes,
    ) -> impl Future<Output = Result<Arc<Self::Value>, Failure>> + Send;

    /// Whether its value may be large, and slow to get.
    fn is_bulk(&self) -> bool;

    /// Whether it is a local file, which no store needs to keep.
    fn is_local(&self) -> bool {
        false
    }

    /// Whether `copy` is known to be out of date without asking an upstream.
    fn has_changed(&self, _copy: &Entry<Self::Value>) -> bool {
        false
    }
}
