//! An upstream that answers by script, and remembers what it was asked.

use std::{net::SocketAddr, sync::Arc};

use bytes::Bytes;
use http::{HeaderMap, HeaderName, Method, Request, Response, Uri, Version};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use parking_lot::Mutex;
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    net::{TcpSocket, TcpStream},
};
use tokio_util::sync::{CancellationToken, DropGuard};

/// Holds answers back until it is opened with `cancel`.
pub type Gate = CancellationToken;

/// A request that an upstream has had.
#[derive(Clone, Debug)]
pub struct Seen {
    pub method: Method,
    pub version: Version,
    pub uri: Uri,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub has_certificate: bool,
}

impl Seen {
    pub fn target(&self) -> &str {
        self.uri.path_and_query().unwrap().as_str()
    }

    pub fn path(&self) -> String {
        percent_encoding::percent_decode_str(self.uri.path())
            .decode_utf8_lossy()
            .into()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }

    pub fn values(&self, name: &str) -> Vec<String> {
        let pairs = form_urlencoded::parse(self.uri.query().unwrap_or_default().as_bytes());
        pairs
            .filter(|pair| pair.0 == name)
            .map(|pair| pair.1.into())
            .collect()
    }
}

/// What an upstream sends. By default it has an ETag and `max-age=100`.
#[derive(Clone)]
pub struct Answer {
    status: u16,
    headers: HeaderMap,
    body: Bytes,
    gate: Option<Gate>,
}

impl Answer {
    pub fn new(status: u16, content_type: &str, body: impl Into<Bytes>) -> Self {
        let body = body.into();
        let mut crc = flate2::Crc::new();
        crc.update(&body);
        let answer = Self {
            status,
            headers: HeaderMap::new(),
            body,
            gate: None,
        };
        answer
            .with("content-type", content_type)
            .with("etag", &format!("\"{:x}\"", crc.sum()))
            .control("max-age=100")
    }

    pub fn status(status: u16) -> Self {
        Self::new(status, "text/plain", "")
    }

    pub fn json(status: u16, value: &Value) -> Self {
        Self::new(status, "application/json", value.to_string())
    }

    pub fn with(mut self, name: &'static str, value: &str) -> Self {
        self.headers
            .insert(HeaderName::from_static(name), value.parse().unwrap());
        self
    }

    pub fn without(mut self, name: &str) -> Self {
        self.headers.remove(name);
        self
    }

    pub fn control(self, directives: &str) -> Self {
        self.with("cache-control", directives)
    }

    pub fn after(self, gate: &Gate) -> Self {
        Self {
            gate: Some(gate.clone()),
            ..self
        }
    }

    pub fn never() -> Self {
        Self::status(500).after(&Gate::new())
    }
}

type Script = Arc<dyn Fn(&Seen) -> Answer + Send + Sync>;

struct Record {
    script: Mutex<Script>,
    seen: Mutex<Vec<Seen>>,
}

/// A server on loopback, which stops when it is dropped.
pub struct Upstream {
    /// Ends in a slash.
    pub url: String,
    pub address: SocketAddr,
    record: Arc<Record>,
    _running: DropGuard,
}

impl Upstream {
    pub fn new(script: impl Fn(&Seen) -> Answer + Send + Sync + 'static) -> Self {
        Self::start(Arc::new(script), None)
    }

    pub fn always(answer: Answer) -> Self {
        Self::new(move |_| answer.clone())
    }

    pub fn with_tls(
        config: rustls::ServerConfig,
        script: impl Fn(&Seen) -> Answer + Send + Sync + 'static,
    ) -> Self {
        Self::start(
            Arc::new(script),
            Some(tokio_rustls::TlsAcceptor::from(Arc::new(config))),
        )
    }

    fn start(script: Script, tls: Option<tokio_rustls::TlsAcceptor>) -> Self {
        let record = Arc::new(Record {
            script: script.into(),
            seen: Mutex::default(),
        });
        let shared = Arc::clone(&record);
        let origin = if tls.is_some() {
            "https://localhost"
        } else {
            "http://127.0.0.1"
        };
        let (address, _running) = listen(move |stream| {
            let record = Arc::clone(&shared);
            let tls = tls.clone();
            async move {
                let Some(tls) = tls else {
                    return record.serve(stream, false).await;
                };
                if let Ok(stream) = tls.accept(stream).await {
                    let has_certificate = stream.get_ref().1.peer_certificates().is_some();
                    record.serve(stream, has_certificate).await;
                }
            }
        });
        Self {
            url: format!("{origin}:{}/", address.port()),
            address,
            record,
            _running,
        }
    }

    pub fn script(&self, script: impl Fn(&Seen) -> Answer + Send + Sync + 'static) {
        *self.record.script.lock() = Arc::new(script);
    }

    pub fn answer(&self, answer: Answer) {
        self.script(move |_| answer.clone());
    }

    pub fn break_down(&self) {
        self.answer(Answer::status(500));
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.record.seen.lock().clone()
    }

    pub fn count(&self) -> usize {
        self.record.seen.lock().len()
    }

    pub fn last(&self) -> Seen {
        self.seen().pop().unwrap()
    }
}

impl Record {
    async fn serve(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        has_certificate: bool,
    ) {
        let service = hyper::service::service_fn(move |request| {
            Arc::clone(&self).answer(request, has_certificate)
        });
        let _ = auto::Builder::new(TokioExecutor::new())
            .serve_connection(TokioIo::new(stream), service)
            .await;
    }

    /// Sends a 304 in place of a 200 whose ETag the request has.
    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        has_certificate: bool,
    ) -> hyper::Result<Response<Full<Bytes>>> {
        let (head, body) = request.into_parts();
        let seen = Seen {
            method: head.method,
            version: head.version,
            uri: head.uri,
            headers: head.headers,
            body: body.collect().await?.to_bytes(),
            has_certificate,
        };
        let script = Arc::clone(&self.script.lock());
        let Answer {
            status,
            headers,
            body,
            gate,
        } = script(&seen);
        let is_known = status == 200
            && headers
                .get("etag")
                .is_some_and(|tag| seen.headers.get("if-none-match") == Some(tag));
        self.seen.lock().push(seen);
        if let Some(gate) = gate {
            gate.cancelled().await;
        }
        let response = if is_known {
            Response::builder().status(304).body(Full::default())
        } else {
            Response::builder().status(status).body(Full::new(body))
        };
        let mut response = response.unwrap();
        *response.headers_mut() = headers;
        Ok(response)
    }
}

/// Runs `serve` for each connection until the guard is dropped.
pub fn listen<F: Future<Output = ()> + Send + 'static>(
    serve: impl Fn(TcpStream) -> F + Send + 'static,
) -> (SocketAddr, DropGuard) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_nodelay(true).unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = socket.listen(1024).unwrap();
    let stop = CancellationToken::new();
    let address = listener.local_addr().unwrap();
    let guard = stop.clone().drop_guard();
    tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
        while let Ok((stream, _)) = listener.accept().await {
            tokio::spawn(stop.clone().run_until_cancelled_owned(serve(stream)));
        }
    }));
    (address, guard)
}

/// An upstream that breaks the rules of HTTP. `serve` gets each connection after the request.
pub fn misbehaving<F: Future + Send + 'static>(
    serve: impl Fn(TcpStream) -> F + Copy + Send + 'static,
) -> (String, DropGuard) {
    let (address, guard) = listen(move |mut stream| async move {
        let _ = stream.read(&mut [0; 4096]).await;
        serve(stream).await;
    });
    (format!("http://{address}/"), guard)
}

/// A port of our own that refuses connections for as long as it is held.
pub struct DeadPort {
    pub url: String,
    _socket: TcpSocket,
}

impl DeadPort {
    pub fn host(&self) -> &str {
        self.url.trim_start_matches("http://").trim_end_matches('/')
    }

    pub fn new() -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        Self {
            url: format!("http://{}/", socket.local_addr().unwrap()),
            _socket: socket,
        }
    }
}
