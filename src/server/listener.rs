//! Accepting connections, within their limit, until it is time to stop.

use std::{
    io,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    net::{TcpListener, TcpSocket, TcpStream},
    sync::Semaphore,
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::connection::{self, Handler};
use crate::config::Limits;

const BACKLOG: u32 = 4096;
const WARN_EVERY: Duration = Duration::from_secs(60);

/// The signal to stop, and the tasks that have to end after it.
#[derive(Clone, Default)]
pub struct Stop {
    pub signal: CancellationToken,
    pub tasks: TaskTracker,
}

pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
    pub tls: bool,
}

struct Reception<H> {
    handler: Arc<H>,
    limits: Limits,
    tls: bool,
    places: Arc<Semaphore>,
    stop: Stop,
    warned: Option<Instant>,
}

impl Listener {
    pub fn bind(address: SocketAddr, tls: bool) -> io::Result<Self> {
        let socket = if address.is_ipv4() {
            TcpSocket::new_v4()
        } else {
            TcpSocket::new_v6()
        }?;
        socket.set_reuseaddr(true)?;
        // Accepted sockets inherit it.
        socket.set_nodelay(true)?;
        socket.bind(address)?;
        let socket = socket.listen(BACKLOG)?;
        Ok(Self {
            address: socket.local_addr()?,
            socket,
            tls,
        })
    }

    /// `places` has a permit for each connection that may be open.
    pub fn serve<H: Handler>(
        self,
        handler: Arc<H>,
        limits: Limits,
        places: Arc<Semaphore>,
        stop: &Stop,
    ) {
        let mut reception = Reception {
            handler,
            limits,
            tls: self.tls,
            places,
            stop: stop.clone(),
            warned: None,
        };
        let signal = stop.signal.child_token();
        stop.tasks.spawn(async move {
            while let Some(accepted) = signal.run_until_cancelled(self.socket.accept()).await {
                match accepted {
                    Ok((stream, client)) => reception.admit(stream, client),
                    Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                    Err(error) => {
                        reception.warn(&format!("cannot accept connections: {error}"));
                        tokio::time::sleep(Duration::from_millis(20)).await;
                    }
                }
            }
            // The kernel has accepted these already, and their clients have sent requests.
            let waiting = self
                .socket
                .into_std()
                .into_iter()
                .flat_map(|socket| std::iter::from_fn(move || socket.accept().ok()));
            for (stream, client) in waiting.take(BACKLOG as usize) {
                if let Ok(stream) = stream
                    .set_nonblocking(true)
                    .and_then(|()| TcpStream::from_std(stream))
                {
                    reception.admit(stream, client);
                }
            }
        });
    }
}

impl<H: Handler> Reception<H> {
    fn admit(&mut self, stream: TcpStream, client: SocketAddr) {
        let Ok(place) = Arc::clone(&self.places).try_acquire_owned() else {
            self.warn("refusing connections: limits.connections is reached");
            return self.turn_away(stream);
        };
        let (handler, limits, tls, stop) = (
            Arc::clone(&self.handler),
            self.limits,
            self.tls,
            self.stop.signal.child_token(),
        );
        self.stop.tasks.spawn(async move {
            connection::serve(stream, client, tls, handler, limits, stop).await;
            drop(place);
        });
    }

    /// One write that cannot block, since a refusal must cost less than a connection.
    fn turn_away(&self, stream: TcpStream) {
        use io::{Read, Write};
        const REFUSAL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\n\
                                 Content-Type: text/plain\r\nContent-Length: 30\r\n\r\nlimits.connections is reached\n";
        if let (false, Ok(mut stream)) = (self.tls, stream.into_std()) {
            // Closing a socket with unread bytes resets it, which can destroy the refusal.
            let _ = stream.read(&mut [0; 4096]);
            let _ = stream.write(REFUSAL);
        }
    }

    fn warn(&mut self, message: &str) {
        if self.warned.is_none_or(|at| at.elapsed() > WARN_EVERY) {
            self.warned = Some(Instant::now());
            tracing::warn!("{message}");
        }
    }
}
