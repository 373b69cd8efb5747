//! A connection to an upstream that is spent costs a second try, and is no outage.

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
};

use futures_util::future::join_all;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy_bidirectional},
    net::TcpStream,
    sync::Barrier,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::DropGuard;

use crate::harness::{saml::*, *};

const NOT_FOUND: &[u8] = b"HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n";
const TIMED_OUT: &[u8] = b"HTTP/1.1 408 Request Timeout\r\nContent-Length: 0\r\n\r\n";

/// More than `failure_threshold`, and more than any fixed number of retries would get through.
const POOLED: usize = 12;

/// What meets the second request on a connection.
#[derive(Clone, Copy, Debug)]
enum Fate {
    Reset,
    Close,
    Timeout,
}

/// Answers the first request on each connection with 404, the first `POOLED` of them together.
fn with_single_use_connections(fate: Fate) -> (String, DropGuard) {
    let together = Arc::new(Barrier::new(POOLED));
    let opened = AtomicUsize::new(0);
    let (address, running) = listen(move |mut stream| {
        let together = Arc::clone(&together);
        let is_early = opened.fetch_add(1, SeqCst) < POOLED;
        async move {
            let _ = stream.read(&mut [0; 4096]).await;
            if is_early {
                together.wait().await;
            }
            let _ = stream.write_all(NOT_FOUND).await;
            let _ = stream.read(&mut [0; 4096]).await;
            let _ = match fate {
                Fate::Reset => stream.set_zero_linger(),
                Fate::Close => Ok(()),
                Fate::Timeout => stream.write_all(TIMED_OUT).await,
            };
        }
    });
    (format!("http://{address}/"), running)
}

/// A proxy for the TLS server at `port`, which it takes to be down after one failure.
async fn before_tls(authority: &Authority, port: u16, keys: &str) -> Proxy {
    let url = format!("https://localhost:{port}/");
    let toml = format!(
        "{}ca = 'ca.pem'\nfailure_threshold = 1\n{keys}",
        mount(&[&url])
    );
    Proxy::start_in(Folder::new().write("ca.pem", authority.pem()), &toml).await
}

#[tokio::test]
async fn a_pool_of_spent_connections_costs_no_answer_and_no_health() {
    for fate in [Fate::Reset, Fate::Close, Fate::Timeout] {
        let (url, _running) = with_single_use_connections(fate);
        let proxy = Proxy::start(&mount(&[&url])).await;
        join_all((0..POOLED).map(|number| proxy.entity(&format!("urn:old{number}")).into_future()))
            .await;
        for number in 0..POOLED {
            let got = proxy.entity(&format!("urn:new{number}")).await;
            assert_eq!(got.status, 404, "{fate:?}: {}", got.text());
        }
        assert_eq!(proxy.status().await["upstreams"][0]["failures"], 0);
    }
}

#[tokio::test]
async fn a_request_behind_a_goaway_goes_again_on_a_new_connection() {
    const SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];
    const GOAWAY_AFTER_NO_STREAM: [u8; 17] = [0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let authority = Authority::new();
    let upstream = Upstream::with_tls(authority.server("localhost"), knowing(&[A], "v1"));
    let behind = upstream.address;
    let acceptor = TlsAcceptor::from(Arc::new(authority.server("localhost")));
    let is_first = AtomicBool::new(true);
    let (front, _running) = listen(move |mut stream| {
        let leaving = is_first.swap(false, SeqCst).then(|| acceptor.clone());
        async move {
            let Some(acceptor) = leaving else {
                let mut server = TcpStream::connect(behind).await.unwrap();
                let _ = copy_bidirectional(&mut stream, &mut server).await;
                return;
            };
            let mut stream = acceptor.accept(stream).await.unwrap();
            stream.write_all(&SETTINGS).await.unwrap();
            stream.write_all(&GOAWAY_AFTER_NO_STREAM).await.unwrap();
            let _ = stream.read_to_end(&mut Vec::new()).await;
        }
    });
    let proxy = before_tls(&authority, front.port(), "").await;
    proxy.entity(A).await.expect(200, "v1");
}

#[tokio::test]
async fn a_silent_http2_connection_is_found_by_a_ping_and_replaced() {
    let authority = Authority::new();
    let upstream = Upstream::with_tls(authority.server("localhost"), knowing(&[A, B, C], "v1"));
    let behind = upstream.address;
    let cut = Gate::new();
    let is_cut = cut.clone();
    let (front, _running) = listen(move |mut stream| {
        let cut = if is_cut.is_cancelled() {
            Gate::new()
        } else {
            is_cut.clone()
        };
        async move {
            let mut server = TcpStream::connect(behind).await.unwrap();
            cut.run_until_cancelled(copy_bidirectional(&mut stream, &mut server))
                .await;
            std::future::pending::<()>().await;
        }
    });
    let proxy = before_tls(&authority, front.port(), "silence_timeout = '6s'").await;
    proxy.entity(A).await.expect(200, "v1");
    cut.cancel();
    proxy.entity(B).await.expect(200, "v1");
    proxy.entity(C).await.expect(200, "v1");
}

#[tokio::test]
async fn second_tries_and_redirects_count_against_the_budget() {
    let again = Answer::status(307).with("location", "?again");
    for answer in [Answer::status(408), again] {
        let upstream = Upstream::always(answer);
        let proxy = Proxy::start(&(mount(&[&upstream.url]) + "budget = '3/h'")).await;
        proxy.entity(A).await;
        proxy.entity(B).await.expect(503, "budget");
        assert_eq!(upstream.count(), 3);
    }
}

#[tokio::test]
async fn an_egress_proxys_407_is_an_outage() {
    let egress = responder(&[A], "v1");
    let origin = DeadPort::new();
    let toml = format!("{}proxy.url = '{}'", mount(&[&origin.url]), egress.url);
    let proxy = Proxy::start(&toml).await;
    proxy.entity(A).await;
    egress.answer(Answer::status(407));
    proxy.advance(101);
    proxy.entity(A).await.expect(200, "v1");
    proxy
        .entity(B)
        .await
        .expect(502, "egress proxy answered 407");
    assert_eq!(proxy.status().await["upstreams"][0]["condition"], "failing");
}

#[tokio::test]
async fn a_reload_takes_up_newly_installed_system_cas() {
    let authority = Authority::new();
    let upstream = Upstream::with_tls(authority.server("localhost"), knowing(&[A], "v1"));
    let folder = Folder::new();
    folder.write("system.pem", Authority::new().pem());
    let toml = mount(&[&upstream.url]);
    let listeners = "listen = '127.0.0.1:0'\nadmin.listen = '127.0.0.1:0'\n";
    folder.write("metagate.toml", format!("{listeners}{toml}"));
    let mut command = folder.command(&["serve", "--config", "metagate.toml"]);
    command.env("SSL_CERT_FILE", "system.pem");
    let proxy = Binary::spawn(&folder, command).await;
    proxy.entity(A).await.expect(502, "TLS failed");
    folder.write("system.pem", authority.pem());
    proxy.reload(&toml).await;
    proxy.entity(A).await.expect(200, "v1");
}

#[test]
fn connect_to_is_refused_behind_an_egress_proxy() {
    let folder = Folder::new();
    let upstream = mount(&["https://mdq.test/"]) + "connect_to = '127.0.0.1:8443'";
    folder.write(
        "gate.toml",
        format!("upstream.proxy.url = 'http://127.0.0.1:3128'\n{upstream}"),
    );
    let mistake = metagate::Config::load(&folder.path().join("gate.toml")).unwrap_err();
    assert!(mistake.to_string().contains("connect_to"), "{mistake}");
}
