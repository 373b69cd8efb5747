//! An answer's body on its way to the client.

use std::{
    convert::Infallible,
    io::IoSlice,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Buf;
use hyper::body::{Frame, SizeHint};

use super::traffic::Traffic;
use crate::reply::{Body, Piece};

/// A body, or one piece of it, that tells its connection's [`Traffic`] how it gets on.
///
/// An HTTP/2 client pauses by withholding its flow-control window. The socket stays writable then,
/// so only the body itself can tell that an answer is waiting.
pub struct Outgoing<T> {
    content: T,
    traffic: Option<Arc<Traffic>>,
}

impl<T> Outgoing<T> {
    pub fn new(content: T, traffic: Option<&Arc<Traffic>>) -> Self {
        if let Some(traffic) = traffic {
            traffic.begin_body();
        }
        Self {
            content,
            traffic: traffic.cloned(),
        }
    }
}

impl hyper::body::Body for Outgoing<Body> {
    type Data = Outgoing<Piece>;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Self::Data>, Infallible>>> {
        let piece = self.content.next_piece();
        let piece = piece.map(|piece| Outgoing::new(piece, self.traffic.as_ref()));
        Poll::Ready(piece.map(|piece| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.content.remaining() == 0
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.content.remaining() as u64)
    }
}

impl Buf for Outgoing<Piece> {
    fn remaining(&self) -> usize {
        self.content.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.content.chunk()
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        self.content.chunks_vectored(slices)
    }

    fn advance(&mut self, count: usize) {
        self.content.advance(count);
        if let Some(traffic) = &self.traffic {
            traffic.advance_body();
        }
    }
}

impl<T> Drop for Outgoing<T> {
    fn drop(&mut self) {
        if let Some(traffic) = &self.traffic {
            traffic.end_body();
        }
    }
}
