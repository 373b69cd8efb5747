//! Waiting for a connection's first request, at little cost.
//!
//! hyper's buffers and state take over 20 kB for each connection. A client that connects and then
//! dawdles gets none of that until it has sent a whole request head.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// A head that is longer than this is left to hyper, which knows the limits.
const LONGEST_AWAITED: usize = 8192;

/// A stream that first gives again what has been read from it while waiting.
pub struct Arrived<S> {
    first_bytes: Bytes,
    stream: S,
}

impl<S: AsyncRead + Unpin> Arrived<S> {
    /// Reads until there is a whole request head, or something that cannot become one.
    pub async fn wait(mut stream: S) -> io::Result<Self> {
        let mut bytes = Vec::new();
        poll_fn(|context| poll_head(Pin::new(&mut stream), context, &mut bytes)).await?;
        Ok(Self {
            first_bytes: bytes.into(),
            stream,
        })
    }
}

/// Reads by way of the stack, so that a waiting connection holds only the bytes that have come.
fn poll_head(
    mut stream: Pin<&mut impl AsyncRead>,
    context: &mut Context<'_>,
    bytes: &mut Vec<u8>,
) -> Poll<io::Result<()>> {
    let mut space = [0; 2048];
    loop {
        let mut chunk = ReadBuf::new(&mut space);
        ready!(stream.as_mut().poll_read(context, &mut chunk))?;
        if chunk.filled().is_empty() {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        bytes.extend_from_slice(chunk.filled());
        if bytes.len() >= LONGEST_AWAITED || !is_partial_head(bytes) {
            return Poll::Ready(Ok(()));
        }
    }
}

/// The preface of HTTP/2 is no head at all, so it ends the wait too.
fn is_partial_head(bytes: &[u8]) -> bool {
    let mut headers = [httparse::EMPTY_HEADER; 32];
    let parsed = httparse::Request::new(&mut headers).parse(bytes);
    parsed.is_ok_and(|status| status.is_partial())
}

impl<S: AsyncRead + Unpin> AsyncRead for Arrived<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.first_bytes.has_remaining() {
            return Pin::new(&mut self.stream).poll_read(context, buffer);
        }
        let length = self.first_bytes.len().min(buffer.remaining());
        buffer.put_slice(&self.first_bytes.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Arrived<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
