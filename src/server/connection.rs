//! One client connection: TLS, HTTP/1.1 or HTTP/2, and a graceful end.

use std::{
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    pin::pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, future::select, stream::FuturesUnordered};
use http::{HeaderValue, Method, Request, Response, StatusCode, Version, header, request::Parts};
use http_body_util::Full;
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use rustls::ServerConfig;
use rustls_pki_types::CertificateDer;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpStream,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::{
    access::Verdict,
    traffic::{Traffic, Watched},
};
use crate::{config::Limits, reply::negotiate::items};

/// At a stop, an idle connection is given this long: its next request may be on the wire already.
const LAST_CALL: Duration = Duration::from_millis(500);
const MOST_STREAMS: u32 = 128;

pub trait Handler: Send + Sync + 'static {
    fn handle(
        &self,
        head: &Parts,
        body: Incoming,
        peer: &Peer,
    ) -> impl Future<Output = Response<Bytes>> + Send;

    /// The settings for a new connection on a TLS listener.
    fn tls(&self) -> Option<Arc<ServerConfig>> {
        None
    }
}

/// The other end of a connection.
pub struct Peer {
    pub address: IpAddr,
    pub tls: bool,
    /// The client has proved that it holds the key of the first. Nothing else is checked yet.
    pub(super) certificates: Vec<CertificateDer<'static>>,
    /// What the mounts have made of those.
    pub(super) verdicts: Mutex<Vec<Verdict>>,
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

pub async fn serve<H: Handler>(
    stream: TcpStream,
    client: SocketAddr,
    tls: bool,
    handler: Arc<H>,
    limits: Limits,
    stop: CancellationToken,
) {
    let traffic = Arc::new(Traffic::default());
    let stream = Watched {
        stream,
        traffic: Arc::clone(&traffic),
    };
    let config = tls.then(|| handler.tls());
    let session = |certificates| {
        let peer = Peer {
            address: client.ip().to_canonical(),
            tls,
            certificates,
            verdicts: Mutex::default(),
        };
        Arc::new(Session {
            handler,
            peer,
            traffic,
            is_closing: AtomicBool::new(false),
        })
    };
    match config {
        None => converse(stream, session(Vec::new()), &limits, &stop).await,
        Some(None) => {}
        // Boxed, so that a plain connection does not carry the room for TLS.
        Some(Some(config)) => {
            Box::pin(async {
                if let Ok(Ok(stream)) = tokio::time::timeout(
                    limits.header_timeout,
                    TlsAcceptor::from(config).accept(stream),
                )
                .await
                {
                    let certificates = stream
                        .get_ref()
                        .1
                        .peer_certificates()
                        .unwrap_or_default()
                        .to_vec();
                    converse(stream, session(certificates), &limits, &stop).await;
                }
            })
            .await;
        }
    }
}

async fn converse<H: Handler>(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    session: Arc<Session<H>>,
    limits: &Limits,
    stop: &CancellationToken,
) {
    // hyper refuses a head beyond its buffer without a word. Below that, the handler names the limit.
    let head = 2 * (limits.request_target + limits.request_headers).max(8192);
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_buf_size(head);
    builder
        .http2()
        .max_concurrent_streams(MOST_STREAMS)
        .max_header_list_size(u32::try_from(head).unwrap_or(u32::MAX));
    let shared = Arc::clone(&session);
    let service = service_fn(move |request| Arc::clone(&shared).answer(request));
    let mut connection = pin!(builder.serve_connection(TokioIo::new(stream), service));
    let mut stalled = pin!(session.traffic.stalled(limits));
    let last_call = async {
        stop.cancelled().await;
        session.is_closing.store(true, Relaxed);
        tokio::time::sleep(LAST_CALL).await;
    };
    let ending = async {
        tokio::select! {
            () = &mut stalled => Ending::Stalled,
            () = last_call => Ending::Stop,
        }
    };
    let ending = tokio::select! {
        biased;
        _ = &mut connection => return,
        Some(ending) = when_woken(ending) => ending,
    };
    connection.as_mut().graceful_shutdown();
    match ending {
        // An idle client gets to hear a TLS close or an HTTP/2 GOAWAY. A stuck one is not waited for.
        Ending::Stalled => drop(tokio::time::timeout(LAST_CALL, connection).await),
        Ending::Stop => drop(select(connection, stalled).await),
    }
}

/// Polls `future` only when its own waker has fired, and not each time that a request wakes the task.
async fn when_woken<F: Future>(future: F) -> Option<F::Output> {
    FuturesUnordered::from_iter([future]).next().await
}

impl<H: Handler> Session<H> {
    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (_answering, (head, body)) = (self.traffic.answering(), request.into_parts());
        let mut response = self.handler.handle(&head, body, &self.peer).await;
        if head.method == Method::HEAD && response.status() != StatusCode::NOT_MODIFIED {
            let length = std::mem::take(response.body_mut()).len();
            response
                .headers_mut()
                .insert(header::CONTENT_LENGTH, length.into());
        }
        let asks_to_close = || {
            items(&head.headers, header::CONNECTION).any(|item| item.eq_ignore_ascii_case("close"))
        };
        if head.version < Version::HTTP_2 && (self.is_closing.load(Relaxed) || asks_to_close()) {
            response
                .headers_mut()
                .insert(header::CONNECTION, HeaderValue::from_static("close"));
            self.traffic.expect_last_answer();
        }
        Ok(response.map(Full::new))
    }
}
