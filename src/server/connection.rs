//! One client connection: TLS, HTTP/1.1 or HTTP/2, and a graceful end.

use std::{
    convert::Infallible,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{FutureExt, future::select};
use http::{HeaderValue, Method, Request, Response, StatusCode, Version, header, request::Parts};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::{arrival::Arrived, outgoing::Outgoing, peer::Peer, socket::Socket, traffic::Traffic};
use crate::{
    config::Limits,
    reply::{Body, negotiate::items},
};

/// At a stop, an idle connection is given this long: its next request may be on the wire already.
const LAST_CALL: Duration = Duration::from_millis(500);
const MOST_STREAMS: u32 = 128;

/// What answers the requests that come to a listener.
pub trait Handler: Send + Sync + 'static {
    fn handle(
        &self,
        head: &Parts,
        body: Incoming,
        peer: &Peer,
    ) -> impl Future<Output = Response<Body>> + Send;

    /// The settings for a new connection on a TLS listener.
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        None
    }
}

/// A connection that has been accepted, with all that it takes to serve it.
pub struct Connection<H> {
    pub client: SocketAddr,
    pub tls: bool,
    pub handler: Arc<H>,
    pub limits: Limits,
    pub stop: CancellationToken,
}

/// What the requests of one connection share. No other connection touches its reference count.
struct Session<H> {
    handler: Arc<H>,
    peer: Peer,
    traffic: Arc<Traffic>,
    is_closing: AtomicBool,
}

/// Why we end a connection that its client has not.
enum Ending {
    Stalled,
    Stop,
}

impl<H: Handler> Connection<H> {
    pub async fn serve(&self, stream: TcpStream, traffic: Arc<Traffic>) {
        let socket = Socket {
            stream,
            traffic: Arc::clone(&traffic),
        };
        if self.tls {
            // Boxed, so that a plain connection does not carry the room for TLS.
            Box::pin(self.serve_tls(socket, traffic)).await;
        } else {
            let peer = Peer::plain(self.client);
            self.await_request(socket, peer, traffic).await;
        }
    }

    async fn serve_tls(&self, socket: Socket, traffic: Arc<Traffic>) {
        let Some(config) = self.handler.tls() else {
            return;
        };
        let handshake = TlsAcceptor::from(config).accept(socket);
        let stream = match timeout(self.limits.header_timeout, handshake).await {
            Ok(Ok(stream)) => stream,
            Ok(Err(error)) => {
                return tracing::debug!(client = %self.client, %error, "TLS handshake failed");
            }
            Err(_) => return,
        };
        let certificates = stream.get_ref().1.peer_certificates();
        let peer = Peer::over_tls(self.client, certificates.unwrap_or_default());
        self.await_request(stream, peer, traffic).await;
    }

    async fn await_request(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: Peer,
        traffic: Arc<Traffic>,
    ) {
        let last_call = self.stop.cancelled().then(|()| sleep(LAST_CALL));
        let arrived = tokio::select! {
            biased;
            arrived = Arrived::wait(stream) => arrived,
            () = sleep(self.limits.header_timeout) => return,
            () = last_call => return,
        };
        if let Ok(stream) = arrived {
            // Boxed, so that a waiting connection does not carry the room for it.
            Box::pin(self.serve_http(stream, peer, traffic)).await;
        }
    }

    async fn serve_http(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        peer: Peer,
        traffic: Arc<Traffic>,
    ) {
        let session = Arc::new(Session {
            handler: Arc::clone(&self.handler),
            peer,
            traffic,
            is_closing: AtomicBool::new(false),
        });
        let shared = Arc::clone(&session);
        // hyper would keep the future in this connection's own memory, which has left the processor's
        // cache by the next request. A new box reuses what the thread's last request has just freed.
        let service = service_fn(move |request| Box::pin(Arc::clone(&shared).answer(request)));
        let builder = http_settings(&self.limits);
        let stream = TokioIo::new(stream);
        let mut connection = pin!(builder.serve_connection(stream, service));
        let mut stalled = pin!(session.traffic.stalled(&self.limits));
        let ending = async {
            tokio::select! {
                () = &mut stalled => Ending::Stalled,
                () = session.last_call(&self.stop) => Ending::Stop,
            }
        };
        let ending = tokio::select! {
            biased;
            _ = connection.as_mut() => return,
            ending = ending => ending,
        };
        connection.as_mut().graceful_shutdown();
        match ending {
            // An idle client gets to hear a TLS close or a GOAWAY. A stuck one is not waited for.
            Ending::Stalled => drop(timeout(LAST_CALL, connection).await),
            Ending::Stop => drop(select(connection, stalled).await),
        }
    }
}

fn http_settings(limits: &Limits) -> auto::Builder<TokioExecutor> {
    // hyper refuses a head beyond its buffer without a word. Below that, the handler names the limit.
    let longest_head = 2 * (limits.request_target + limits.request_headers).max(8192);
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(longest_head);
    builder
        .http2()
        .max_concurrent_streams(MOST_STREAMS)
        .max_header_list_size(u32::try_from(longest_head).unwrap_or(u32::MAX));
    builder
}

impl<H: Handler> Session<H> {
    /// Ends shortly after the signal to stop. Answers until then ask the client to close.
    async fn last_call(&self, stop: &CancellationToken) {
        stop.cancelled().await;
        self.is_closing.store(true, Relaxed);
        sleep(LAST_CALL).await;
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Outgoing<Body>>, Infallible> {
        let _answering = self.traffic.answering(request.version() == Version::HTTP_2);
        let (head, body) = request.into_parts();

        let mut response = self.handler.handle(&head, body, &self.peer).await;

        if head.method == Method::HEAD && response.status() != StatusCode::NOT_MODIFIED {
            let length = std::mem::take(response.body_mut()).remaining();
            let headers = response.headers_mut();
            headers.insert(header::CONTENT_LENGTH, length.into());
        }
        if self.is_last(&head) {
            let headers = response.headers_mut();
            headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
            self.traffic.expect_last_answer();
        }
        let traffic = (head.version == Version::HTTP_2).then_some(&self.traffic);
        Ok(response.map(|body| Outgoing::new(body, traffic)))
    }

    /// Whether an HTTP/1 connection ends with the answer to this request.
    fn is_last(&self, head: &Parts) -> bool {
        let mut options = items(&head.headers, header::CONNECTION);
        head.version < Version::HTTP_2
            && (self.is_closing.load(Relaxed)
                || options.any(|option| option.eq_ignore_ascii_case("close")))
    }
}
