//! The least that any hyper server can cost: one fixed body for every request.
//!
//! Usage: `floor PORT BODY_FILE`

use std::{convert::Infallible, error::Error};

use bytes::Bytes;
use http_body_util::Full;
use hyper::{Response, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, port, file] =
        <[String; 3]>::try_from(std::env::args().collect::<Vec<_>>()).map_err(|_| "usage: floor PORT BODY_FILE")?;
    let body: &'static [u8] = std::fs::read(file)?.leak();
    let listener = TcpListener::bind(("127.0.0.1", port.parse()?)).await?;
    loop {
        let (stream, _) = listener.accept().await?;
        stream.set_nodelay(true)?;
        let service =
            service_fn(move |_| async move { Ok::<_, Infallible>(Response::new(Full::new(Bytes::from_static(body)))) });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}
