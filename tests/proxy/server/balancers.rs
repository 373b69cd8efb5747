//! What a load balancer in front needs: idle connections, notice of a stop, and a word about slashes.

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::harness::{saml::*, *};

async fn ask(stream: &mut TcpStream) -> bool {
    let request = b"GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n";
    let _ = stream.write_all(request).await;
    let length = stream.read(&mut [0; 1024]).await;
    length.is_ok_and(|length| length > 0)
}

async fn kept_alive(proxy: &Proxy) -> TcpStream {
    let mut stream = TcpStream::connect(proxy.address).await.unwrap();
    assert!(ask(&mut stream).await);
    stream
}

async fn with_limits(keys: &str) -> Proxy {
    Proxy::start(&format!(
        "[limits]\n{keys}\n{}",
        mount(&[&DeadPort::new().url])
    ))
    .await
}

#[tokio::test]
async fn an_idle_connection_outlasts_header_timeout_and_half_a_request_does_not() {
    let proxy = with_limits("header_timeout = '1s'\nidle_timeout = '1h'").await;
    let mut idle = kept_alive(&proxy).await;
    for _ in 0..2 {
        let mut slow = kept_alive(&proxy).await;
        slow.write_all(b"GET /").await.unwrap();
        let _ = slow.read_to_end(&mut Vec::new()).await;
    }
    assert!(ask(&mut idle).await);
}

#[tokio::test]
async fn an_idle_connection_ends_at_idle_timeout() {
    let proxy = with_limits("header_timeout = '1h'\nidle_timeout = '200ms'").await;
    let mut idle = kept_alive(&proxy).await;
    assert_eq!(idle.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn idle_connections_make_way_for_new_ones() {
    let proxy = with_limits("connections = 2").await;
    let mut idle = [kept_alive(&proxy).await, kept_alive(&proxy).await];
    assert!(
        !proxy.status().await["problems"]
            .to_string()
            .contains("limit_reached")
    );
    proxy.get("/healthz").await.expect(200, "ok");
    let closes = idle.iter_mut().map(|stream| Box::pin(stream.read_u8()));
    assert!(futures_util::future::select_all(closes).await.0.is_err());
}

#[tokio::test]
async fn a_stopping_proxy_serves_on_while_it_says_that_it_is_not_ready() {
    let upstream = responder(&[A], "v1");
    let toml = format!("limits.shutdown_delay = '1h'\n{}", mount(&[&upstream.url]));
    let mut proxy = Binary::run(&toml).await;
    proxy.signal("TERM");
    eventually(async || proxy.get("/readyz").await.status == 503).await;
    proxy.entity(A).await.expect(200, "v1");
    proxy.signal("TERM");
    assert!(proxy.exit().await.success());
}

#[tokio::test]
async fn decoded_slashes_are_named_to_the_client_and_in_the_status() {
    let (proxy, _upstream) = before(Answer::status(404)).await;
    assert_eq!(proxy.get("/mdq/entities/tag/x").await.status, 404);
    assert!(proxy.is_well().await);
    for path in [
        "https:/a.example/sp",
        "https://a.example/sp",
        "https%3A//a.example/",
    ] {
        proxy
            .get(&format!("/mdq/entities/{path}"))
            .await
            .expect(400, "%2F");
    }
    assert!(proxy.problem("slashes_decoded").await.contains("a.example"));
    proxy.advance(1000);
    assert!(proxy.is_well().await);
}
