//! A client that sends a target exactly as it is written, on a connection of its own.

use std::{net::SocketAddr, sync::Arc};

use base64::{Engine, prelude::BASE64_STANDARD};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Method, Version};
use http_body_util::{BodyExt, Full};
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use serde_json::Value;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::TcpStream,
};

/// A request, which is sent when it is awaited.
pub struct Ask {
    address: SocketAddr,
    request: http::Request<Full<Bytes>>,
    tls: Option<(Arc<rustls::ClientConfig>, String)>,
}

/// A whole answer.
#[derive(Debug)]
pub struct Got {
    pub status: u16,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
}

impl Ask {
    pub fn new(address: SocketAddr, target: &str) -> Self {
        let request = http::Request::get(target)
            .header("host", address.to_string())
            .body(Full::default());
        Self {
            address,
            request: request.unwrap(),
            tls: None,
        }
    }

    pub fn with(mut self, name: &'static str, value: &str) -> Self {
        self.request
            .headers_mut()
            .insert(name, value.parse().unwrap());
        self
    }

    pub fn login(self, user_and_password: &str) -> Self {
        self.with(
            "authorization",
            &format!("Basic {}", BASE64_STANDARD.encode(user_and_password)),
        )
    }

    pub fn method(mut self, method: Method) -> Self {
        *self.request.method_mut() = method;
        self
    }

    pub fn post(mut self, content_type: &str, body: impl Into<Bytes>) -> Self {
        *self.request.body_mut() = Full::new(body.into());
        self.method(Method::POST).with("content-type", content_type)
    }

    pub fn over_tls(self, config: &Arc<rustls::ClientConfig>, name: &str) -> Self {
        Self {
            tls: Some((Arc::clone(config), name.into())),
            ..self
        }
    }

    /// HTTP/2 with prior knowledge. Over TLS, ALPN decides.
    pub fn http2(mut self) -> Self {
        *self.request.version_mut() = Version::HTTP_2;
        self
    }

    pub async fn attempt(mut self) -> std::io::Result<Got> {
        let stream = TcpStream::connect(self.address).await?;
        let Some((config, name)) = self.tls.take() else {
            return self.exchange(stream).await.map_err(std::io::Error::other);
        };
        let stream = tokio_rustls::TlsConnector::from(config)
            .connect(name.try_into().unwrap(), stream)
            .await?;
        let this = if stream.get_ref().1.alpn_protocol() == Some(b"h2") {
            self.http2()
        } else {
            self
        };
        this.exchange(stream).await.map_err(std::io::Error::other)
    }

    async fn exchange(
        mut self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    ) -> hyper::Result<Got> {
        let response = if self.request.version() == Version::HTTP_2 {
            let host = self.request.headers_mut().remove("host").unwrap();
            *self.request.uri_mut() =
                format!("http://{}{}", host.to_str().unwrap(), self.request.uri())
                    .parse()
                    .unwrap();
            let (mut sender, connection) =
                http2::handshake(TokioExecutor::new(), TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            sender.send_request(self.request).await?
        } else {
            let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
            tokio::spawn(connection);
            sender.send_request(self.request).await?
        };
        let (head, body) = response.into_parts();
        Ok(Got {
            status: head.status.as_u16(),
            version: head.version,
            headers: head.headers,
            body: body.collect().await?.to_bytes(),
        })
    }
}

impl IntoFuture for Ask {
    type Output = Got;
    type IntoFuture = BoxFuture<'static, Got>;

    fn into_future(self) -> Self::IntoFuture {
        Box::pin(async { self.attempt().await.unwrap() })
    }
}

impl Got {
    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers
            .get(name)
            .map_or("", |value| value.to_str().unwrap())
    }

    pub fn text(&self) -> &str {
        str::from_utf8(&self.body).unwrap()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub fn freshness_left(&self) -> i64 {
        let max_age: i64 = self
            .header("cache-control")
            .split_once("max-age=")
            .unwrap()
            .1
            .parse()
            .unwrap();
        max_age - self.header("age").parse::<i64>().unwrap()
    }

    #[track_caller]
    pub fn expect(&self, status: u16, part_of_body: &str) {
        let body = String::from_utf8_lossy(&self.body);
        assert!(
            self.status == status && body.contains(part_of_body),
            "expected {status} with {part_of_body:?}, got {}: {body}",
            self.status
        );
    }
}

/// Writes `request`, and reads until the other side closes.
pub async fn raw(address: SocketAddr, request: &str) -> String {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let mut answer = Vec::new();
    let _ = stream.write_all(request.as_bytes()).await;
    let _ = stream.read_to_end(&mut answer).await;
    String::from_utf8_lossy(&answer).into()
}
