//! Accepting connections, within their limit, until it is time to stop.

use std::{
    io::{self, Read, Write},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{
    Places,
    connection::{Connection, Handler},
};
use crate::config::Limits;

const BACKLOG: u32 = 4096;
const WARN_EVERY: Duration = Duration::from_secs(60);

const REFUSAL: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\n\
    Retry-After: 1\r\n\
    Connection: close\r\n\
    Content-Type: text/plain\r\n\
    Content-Length: 30\r\n\
    \r\n\
    limits.connections is reached\n";

/// The signal to stop, and the tasks that have to end after it.
#[derive(Clone, Default)]
pub struct Stop {
    pub signal: CancellationToken,
    pub tasks: TaskTracker,
}

/// A bound socket that does not accept yet.
pub struct Listener {
    socket: TcpListener,
    pub address: SocketAddr,
    pub tls: bool,
}

/// The task that accepts the connections of one listener.
struct Reception<H> {
    handler: Arc<H>,
    limits: Limits,
    tls: bool,
    places: Arc<Places>,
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

    pub fn serve<H: Handler>(
        self,
        handler: Arc<H>,
        limits: Limits,
        places: Arc<Places>,
        stop: &Stop,
    ) {
        let reception = Reception {
            handler,
            limits,
            tls: self.tls,
            places,
            stop: stop.clone(),
            warned: None,
        };
        stop.tasks.spawn(reception.run(self.socket));
    }
}

impl<H: Handler> Reception<H> {
    async fn run(mut self, socket: TcpListener) {
        let signal = self.stop.signal.child_token();
        while let Some(accepted) = signal.run_until_cancelled(socket.accept()).await {
            match accepted {
                Ok((stream, client)) => self.admit(stream, client),
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    self.warn(&format!("cannot accept connections: {error}"));
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            }
        }
        let _ = self.admit_backlog(socket);
    }

    /// At a stop, the kernel has accepted some connections already, whose clients have sent requests.
    /// It ends with an error as soon as none is waiting.
    fn admit_backlog(&mut self, socket: TcpListener) -> io::Result<()> {
        let socket = socket.into_std()?;
        for _ in 0..BACKLOG {
            let (stream, client) = socket.accept()?;
            let unblocked = stream.set_nonblocking(true);
            if let Ok(stream) = unblocked.and_then(|()| TcpStream::from_std(stream)) {
                self.admit(stream, client);
            }
        }
        Ok(())
    }

    fn admit(&mut self, stream: TcpStream, client: SocketAddr) {
        let traffic = Arc::default();
        let stop = self.stop.signal.child_token();
        let Some(place) = self.places.take(&traffic, &stop) else {
            self.warn("refusing connections: limits.connections is reached");
            return self.turn_away(stream);
        };
        let connection = Connection {
            client,
            tls: self.tls,
            handler: Arc::clone(&self.handler),
            limits: self.limits,
            stop,
        };
        self.stop.tasks.spawn(async move {
            connection.serve(stream, traffic).await;
            drop(place);
        });
    }

    /// One write that cannot block, since a refusal must cost less than a connection.
    fn turn_away(&self, stream: TcpStream) {
        if !self.tls
            && let Ok(mut stream) = stream.into_std()
        {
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
