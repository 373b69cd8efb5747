//! A client's TCP stream, which tells the connection's [`Traffic`] how its reads and writes go.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use super::traffic::Traffic;

/// A stream whose reads and writes are noted in `traffic`.
pub struct Socket {
    pub stream: TcpStream,
    pub traffic: Arc<Traffic>,
}

impl Socket {
    /// Has the kernel send the tail of the last answer in one packet with the close.
    ///
    /// With a new connection for each request, this takes metagate past the rate of a bare hyper
    /// server that sends the same answers without it.
    fn cork_if_ending(&self) {
        if self.traffic.take_last_answer() {
            #[cfg(target_os = "linux")]
            let _ = rustix::net::sockopt::set_tcp_cork(&self.stream, true);
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if read.is_ready() {
            self.traffic.note_read();
        }
        read
    }
}

impl AsyncWrite for Socket {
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
        self.cork_if_ending();
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        self.traffic.note_write(&written);
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
