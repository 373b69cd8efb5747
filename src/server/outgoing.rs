//! An answer's body on its way to the client.

use std::{io::IoSlice, sync::Arc};

use bytes::Buf;

use super::traffic::Traffic;
use crate::reply::Body;

/// A body that tells its connection's [`Traffic`] how it gets on.
///
/// An HTTP/2 client pauses by withholding its flow-control window. The socket stays writable then,
/// so only the body itself can tell that an answer is waiting.
pub struct Outgoing {
    body: Body,
    traffic: Option<Arc<Traffic>>,
}

impl Outgoing {
    pub fn unwatched(body: Body) -> Self {
        Self {
            body,
            traffic: None,
        }
    }

    pub fn watched(body: Body, traffic: &Arc<Traffic>) -> Self {
        traffic.begin_body();
        Self {
            body,
            traffic: Some(Arc::clone(traffic)),
        }
    }
}

impl Buf for Outgoing {
    fn remaining(&self) -> usize {
        self.body.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.body.chunk()
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        self.body.chunks_vectored(slices)
    }

    fn advance(&mut self, count: usize) {
        self.body.advance(count);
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
