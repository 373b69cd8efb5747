//! Sending the answers of many connections in a row.
//!
//! A write to a socket runs much of the kernel's network code, which pushes ours out of the
//! processor's caches. So each write first lets the thread's other ready connections make their
//! answers. Under load that saves 6 to 9% of a hit's processor time.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::prefetch;

/// A stream whose every write begins by giving way. It goes around TLS, which would not pass that on.
pub struct Batched<S> {
    stream: S,
    has_given_way: bool,
}

impl<S> Batched<S> {
    pub fn new(stream: S) -> Self {
        Self {
            stream,
            has_given_way: false,
        }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Batched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Batched<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[io::IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if !self.has_given_way {
            self.has_given_way = true;
            // This puts the task at the end of the queue. tokio's `yield_now` would also poll for new
            // requests, which mixes their reads with these writes again.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        // The kernel, or TLS, is about to read a body that the hit itself has not touched.
        for slice in slices {
            prefetch::pages(slice);
        }
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(context, slices));
        self.has_given_way = false;
        Poll::Ready(written)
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
