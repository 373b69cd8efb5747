//! An answer's body on its way to the client.

use std::sync::Arc;

use bytes::{Buf, Bytes};

use super::traffic::Traffic;

/// A body that tells its connection's [`Traffic`] how it gets on.
///
/// An HTTP/2 client pauses by withholding its flow-control window. The socket stays writable then,
/// so only the body itself can tell that an answer is waiting.
pub struct Outgoing {
    bytes: Bytes,
    traffic: Option<Arc<Traffic>>,
}

impl Outgoing {
    pub fn unwatched(bytes: Bytes) -> Self {
        Self {
            bytes,
            traffic: None,
        }
    }

    pub fn watched(bytes: Bytes, traffic: &Arc<Traffic>) -> Self {
        traffic.begin_body();
        Self {
            bytes,
            traffic: Some(Arc::clone(traffic)),
        }
    }
}

impl Buf for Outgoing {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.bytes.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        if let Some(traffic) = &self.traffic {
            traffic.advance_body();
        }
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        if let Some(traffic) = &self.traffic {
            traffic.end_body();
        }
    }
}
