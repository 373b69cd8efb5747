//! The least that a server built on metagate's libraries can cost. It looks at no request and decides nothing.

use std::{
    error::Error,
    path::PathBuf,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;
use clap::Parser;
use http::{HeaderMap, HeaderName, Request, Response, StatusCode, header::IF_NONE_MATCH};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

#[derive(Parser)]
struct Options {
    port: u16,
    status: StatusCode,
    body: PathBuf,
    /// Send this many copies of the body in turn, so that it does not stay in the processor's cache
    #[arg(long, default_value_t = 1)]
    copies: usize,
    /// NAME:VALUE, to send with each answer
    #[arg(long)]
    header: Vec<String>,
    /// Before each answer, ask this origin for the request's path, and drop what it sends
    #[arg(long)]
    origin: Option<String>,
}

struct Floor {
    bodies: Vec<&'static [u8]>,
    turn: AtomicUsize,
    status: StatusCode,
    headers: HeaderMap,
    origin: Option<String>,
    client: reqwest::Client,
}

impl Floor {
    fn new(options: Options) -> Result<Self, Box<dyn Error>> {
        let body = std::fs::read(options.body)?;
        let mut bodies: Vec<_> = (0..options.copies).map(|_| &*body.clone().leak()).collect();
        fastrand::shuffle(&mut bodies);
        let mut headers = HeaderMap::new();
        for line in options.header {
            let (name, value) = line.split_once(':').ok_or("expected NAME:VALUE")?;
            headers.insert(HeaderName::try_from(name)?, value.try_into()?);
        }
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .build()?;
        Ok(Self {
            bodies,
            turn: AtomicUsize::new(0),
            status: options.status,
            headers,
            origin: options.origin,
            client,
        })
    }

    async fn answer(&self, request: Request<Incoming>) -> reqwest::Result<Response<Full<Bytes>>> {
        if let Some(origin) = &self.origin {
            let asking = self
                .client
                .get([origin, request.uri().path()].concat())
                .header(IF_NONE_MATCH, "\"1\"");
            Box::pin(async { asking.send().await?.error_for_status()?.bytes().await }).await?;
        }
        let turn = self.turn.fetch_add(1, Relaxed) % self.bodies.len();
        let body = self.bodies.get(turn).copied().unwrap_or_default();
        let mut response = Response::new(Full::new(Bytes::from_static(body)));
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers.clone();
        Ok(response)
    }
}

/// The benchmark gives it one core.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let options = Options::parse();
    let port = options.port;
    let floor = &*Box::leak(Box::new(Floor::new(options)?));
    let listener = TcpListener::bind(("127.0.0.1", port)).await?;
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let service = service_fn(|request| floor.answer(request));
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}
