//! Clients that misbehave, and the limits that keep them from harming the others.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use http_body_util::{BodyExt, Empty};
use hyper::{body::Incoming, client::conn::http2};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::harness::{saml::*, *};

async fn connections<P>(proxy: &Proxy<P>) -> u64 {
    proxy.status().await["connections"].as_u64().unwrap()
}

#[tokio::test]
async fn an_oversized_request_is_told_which_limit_it_passed() {
    let (proxy, upstream) = before(Answer::status(404)).await;
    proxy
        .entity(&"a".repeat(9000))
        .await
        .expect(414, "limits.request_target (8.0 KiB)");
    proxy
        .entity(A)
        .with("cookie", &"a".repeat(33_000))
        .await
        .expect(431, "limits.request_headers (32.0 KiB)");
    proxy
        .entity(A)
        .with("cookie", &"a".repeat(33_000))
        .http2()
        .await
        .expect(431, "limits.request_headers");
    assert_eq!(upstream.count(), 0);
}

#[tokio::test]
async fn a_client_that_is_silent_or_sends_slowly_is_dropped() {
    let upstream = responder(&[A], "v1");
    let proxy = Proxy::start(&format!(
        "limits.header_timeout = '1s'\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    let dripping = async {
        let mut stream = TcpStream::connect(proxy.address).await.unwrap();
        stream
            .write_all(b"GET /mdq/entities/a HTTP/1.1\r\nX: ")
            .await
            .unwrap();
        eventually(async || stream.write_all(b"x").await.is_err()).await;
    };
    let (silent, _, ()) = tokio::join!(
        raw(proxy.address, ""),
        raw(proxy.address, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
        dripping
    );
    assert_eq!(silent, "");
    eventually(async || {
        proxy
            .entity(A)
            .attempt()
            .await
            .is_ok_and(|got| got.status == 200)
    })
    .await;
}

#[tokio::test]
async fn a_first_request_may_come_in_pieces_or_with_the_next_and_nonsense_is_refused_at_once() {
    let upstream = responder(&[C], "v1");
    let toml = format!("limits.header_timeout = '1h'\n{}", mount(&[&upstream.url]));
    let proxy = Proxy::start(&toml).await;
    let request = format!("GET /mdq/entities/{C} HTTP/1.1\r\nHost: a\r\n");
    let both = format!("{request}\r\n{request}Connection: close\r\n\r\n");
    for piece in [7, both.len()] {
        let mut stream = TcpStream::connect(proxy.address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        for bytes in both.as_bytes().chunks(piece) {
            stream.write_all(bytes).await.unwrap();
            proxy.get("/healthz").await;
        }
        let mut answers = String::new();
        stream.read_to_string(&mut answers).await.unwrap();
        assert_eq!(answers.matches(&entity(C, "v1")).count(), 2);
    }
    for nonsense in ["\x16\x03\x01", "hello\r\n"] {
        assert!(
            raw(proxy.address, nonsense)
                .await
                .starts_with("HTTP/1.1 400")
        );
    }
}

#[tokio::test]
async fn a_slow_upstream_does_not_count_against_its_client() {
    let upstream = Upstream::always(Answer::never());
    let toml = format!(
        "limits.header_timeout = '500ms'\n{}silence_timeout = '1500ms'",
        mount(&[&upstream.url])
    );
    let proxy = Proxy::start(&(toml + "\nfailure_threshold = 999")).await;
    eventually(async || {
        proxy
            .entity(A)
            .attempt()
            .await
            .is_ok_and(|got| got.status == 504)
    })
    .await;
}

#[tokio::test]
async fn a_client_that_never_reads_is_dropped() {
    let upstream = Upstream::always(metadata(entity(C, &"x".repeat(1 << 20))));
    let proxy = Proxy::start(&format!(
        "limits = {{ send_timeout = '300ms', header_timeout = '1h' }}\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    let mut stream = TcpStream::connect(proxy.address).await.unwrap();
    stream
        .write_all(
            format!("GET /mdq/entities/{C} HTTP/1.1\r\nHost: a\r\n\r\n")
                .repeat(100)
                .as_bytes(),
        )
        .await
        .unwrap();
    eventually(async || upstream.count() == 1).await;
    eventually(async || {
        proxy
            .entity(C)
            .attempt()
            .await
            .is_ok_and(|got| got.status == 200)
    })
    .await;
    eventually(async || connections(&proxy).await == 0).await;
}

/// Asks over HTTP/2, and grants only a small window until the body is read. It pings all the while
/// if `pings` is set.
async fn paused_answer(proxy: &Proxy, pings: Option<Duration>) -> Incoming {
    let stream = TokioIo::new(TcpStream::connect(proxy.address).await.unwrap());
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder.timer(TokioTimer::new()).keep_alive_interval(pings);
    builder.initial_stream_window_size(1000);
    let (mut sender, connection) = builder.handshake(stream).await.unwrap();
    tokio::spawn(connection);
    let request = http::Request::get(format!("http://a/mdq/entities/{C}"));
    let request = request.body(Empty::<Bytes>::new()).unwrap();
    sender.send_request(request).await.unwrap().into_body()
}

#[tokio::test]
async fn an_http2_client_may_pause_for_longer_than_the_header_timeout() {
    let body = entity(C, &"x".repeat(50_000));
    let upstream = Upstream::always(metadata(body.clone()));
    let limits = "limits = { header_timeout = '1s', send_timeout = '1h' }";
    let proxy = Proxy::start(&format!("{limits}\n{}", mount(&[&upstream.url]))).await;
    let answer = paused_answer(&proxy, None).await;
    // Each of these silent connections lasts for one header_timeout.
    raw(proxy.address, "").await;
    raw(proxy.address, "").await;
    assert!(answer.collect().await.unwrap().to_bytes() == body);
}

#[tokio::test]
async fn an_http2_client_that_only_pings_is_dropped_after_the_send_timeout() {
    let upstream = Upstream::always(metadata(entity(C, &"x".repeat(50_000))));
    let limits = "limits = { header_timeout = '1h', send_timeout = '500ms' }";
    let proxy = Proxy::start(&format!("{limits}\n{}", mount(&[&upstream.url]))).await;
    let answer = paused_answer(&proxy, Some(Duration::from_millis(20))).await;
    eventually(async || connections(&proxy).await == 0).await;
    assert!(answer.collect().await.is_err());
}

#[tokio::test]
async fn a_client_that_reads_late_gets_its_whole_answer_although_that_was_purged() {
    // More than the sockets' buffers hold.
    let body = entity(C, &"x".repeat(12 << 20));
    let upstream = Upstream::always(metadata(body.clone()));
    let proxy = Proxy::start(&format!(
        "limits.document = '16 MiB'\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    let mut stream = TcpStream::connect(proxy.address).await.unwrap();
    let request = format!("GET /mdq/entities/{C} HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).await.unwrap();
    stream.readable().await.unwrap();

    upstream.answer(metadata(entity(C, "v2")));
    assert_eq!(proxy.purge(json!({"identifier": C})).await.status, 200);
    proxy.entity(C).await.expect(200, "v2");

    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    assert!(answer.split_once("\r\n\r\n").unwrap().1 == body);
}

#[tokio::test]
async fn connections_past_the_limit_are_turned_away_with_its_name() {
    let upstream = responder(&[A], "v1");
    let proxy = Proxy::start(&format!(
        "limits = {{ connections = 20, header_timeout = '1h' }}\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    let held = join_all((0..20).map(|_| TcpStream::connect(proxy.address))).await;
    eventually(async || connections(&proxy).await == 20).await;
    assert!(
        raw(proxy.address, "")
            .await
            .ends_with("\r\n\r\nlimits.connections is reached\n")
    );
    drop(held);
    eventually(async || connections(&proxy).await == 0).await;
    proxy.entity(A).await.expect(200, "v1");
}

#[tokio::test]
async fn running_out_of_file_descriptors_passes() {
    let upstream = responder(&[A], "v1");
    let proxy = Binary::run_limited(
        "ulimit -n 64",
        &format!("limits.header_timeout = '1h'\n{}", mount(&[&upstream.url])),
    )
    .await;
    let client = reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap();
    let url = format!("http://{}/mdq/entities/{}", proxy.address, encode(A));
    let ask = async || {
        client
            .get(&url)
            .timeout(Duration::from_secs(60))
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap()
    };
    ask().await;
    let held = join_all((0..100).map(|_| TcpStream::connect(proxy.address))).await;
    proxy.await_log("cannot accept connections").await;
    assert_eq!(
        ask().await,
        entity(A, "v1"),
        "a connection that was open goes on working"
    );
    drop(held);
    proxy.entity(A).await.expect(200, "v1");
    assert_eq!(proxy.log().matches("cannot accept").count(), 1);
}

#[tokio::test]
async fn requests_past_the_limit_on_waiters_are_refused_but_hits_and_other_upstreams_go_on() {
    let folder = Folder::new();
    Identity::self_signed(&rcgen::PKCS_ECDSA_P256_SHA256).save(&folder, "key");
    let healthy = responder(&[B], "healthy");
    let upstream = responder(&[A], "v1");
    let proxy = Proxy::start_in(
        &folder,
        &format!(
            "limits.waiting_requests = 5\n{}silence_timeout = '1m'\n\
         [[mdq]]\npath = '/other/'\nsigning = {{ certificate = 'key.pem', key = 'key.key' }}\n\
         upstream = [{{ url = '{}', trusted = true }}]",
            mount(&[&upstream.url]),
            healthy.url
        ),
    )
    .await;
    proxy.entity(A).await;
    upstream.answer(Answer::never());
    let _waiting: Vec<_> = (0..5)
        .map(|number| tokio::spawn(proxy.entity(&format!("urn:{number}")).into_future()))
        .collect();
    eventually(async || upstream.count() == 6).await;
    proxy
        .entity(B)
        .await
        .expect(503, "limits.waiting_requests (5)");
    let other = proxy.get(&format!("/other/entities/{}", encode(B))).await;
    other.expect(200, "healthy");
    proxy.entity(A).await.expect(200, "v1");
}
