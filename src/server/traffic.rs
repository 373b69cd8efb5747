//! Watching a connection for progress, so that one timer per connection replaces one per request.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use rustix::net::{SendFlags, sendmsg};
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, ReadBuf},
    net::TcpStream,
};

use crate::config::Limits;

/// How many looks it takes to find a connection idle. It is closed up to one look late.
const LOOKS: u32 = 8;

#[derive(Default)]
pub struct Traffic {
    /// Requests that are being answered.
    requests: AtomicUsize,
    has_written: AtomicBool,
    /// Whether the client is not reading what we write.
    is_blocked: AtomicBool,
    /// Whether the next write begins the connection's last answer.
    is_ending: AtomicBool,
}

/// Counts a request as being answered until it is dropped.
pub struct Answering<'a>(&'a Traffic);

impl Traffic {
    pub fn answering(&self) -> Answering<'_> {
        self.requests.fetch_add(1, Relaxed);
        Answering(self)
    }

    pub fn expect_last_answer(&self) {
        self.is_ending.store(true, Relaxed);
    }

    /// Ends when the client has taken too long to send a request or to read an answer. Reading
    /// is no progress, or a byte now and then would hold a connection for ever.
    pub async fn stalled(&self, limits: &Limits) {
        let step = limits.header_timeout.min(limits.send_timeout) / LOOKS;
        let mut idle = Duration::ZERO;
        loop {
            tokio::time::sleep(step).await;
            let is_blocked = self.is_blocked.load(Relaxed);
            let is_active = self.has_written.swap(false, Relaxed)
                || (self.requests.load(Relaxed) > 0 && !is_blocked);
            idle = if is_active {
                Duration::ZERO
            } else {
                idle + step
            };
            if idle
                >= if is_blocked {
                    limits.send_timeout
                } else {
                    limits.header_timeout
                }
            {
                return;
            }
        }
    }

    fn note<T>(&self, written: Poll<T>) -> Poll<T> {
        self.is_blocked.store(written.is_pending(), Relaxed);
        if written.is_ready() {
            self.has_written.store(true, Relaxed);
        }
        written
    }
}

impl Drop for Answering<'_> {
    fn drop(&mut self) {
        self.0.requests.fetch_sub(1, Relaxed);
        // The answer is about to be written.
        self.0.has_written.store(true, Relaxed);
    }
}

pub struct Watched {
    pub stream: TcpStream,
    pub traffic: Arc<Traffic>,
}

impl Watched {
    /// Has the kernel hold back the tail of the last answer, and send it in one packet with the close.
    fn cork_if_ending(&self) {
        if self.traffic.is_ending.load(Relaxed) {
            self.traffic.is_ending.store(false, Relaxed);
            #[cfg(target_os = "linux")]
            let _ = rustix::net::sockopt::set_tcp_cork(&self.stream, true);
        }
    }

    /// With `sendmsg`. tokio would use `writev`, which takes a detour through the kernel's file layer.
    fn poll_send(
        &self,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let send = || {
            Ok(sendmsg(
                &self.stream,
                slices,
                &mut Default::default(),
                SendFlags::empty(),
            )?)
        };
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.stream.try_io(Interest::WRITABLE, send) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                sent => return Poll::Ready(sent),
            }
        }
    }
}

impl AsyncRead for Watched {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Watched {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.cork_if_ending();
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.traffic.note(written)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.cork_if_ending();
        let written = self.poll_send(context, slices);
        self.traffic.note(written)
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
