//! Signals, readiness and the log.

use std::{
    fs,
    process::{Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use futures_util::future::join_all;
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::harness::{saml::*, *};

/// Clients that each keep one connection busy until the proxy asks them to close it. Any request that
/// is sent and not answered rightly is a panic.
async fn load(proxy: &Binary) -> (Arc<AtomicUsize>, impl Future<Output = ()> + use<>) {
    let answered = Arc::new(AtomicUsize::new(0));
    let mut clients = Vec::new();
    for _ in 0..8 {
        let stream = TokioIo::new(TcpStream::connect(proxy.address).await.unwrap());
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await.unwrap();
        let answered = Arc::clone(&answered);
        tokio::spawn(connection);
        clients.push(tokio::spawn(async move {
            loop {
                sender.ready().await.unwrap();
                let request = http::Request::get(format!("/mdq/entities/{C}"))
                    .body(Empty::<Bytes>::new())
                    .unwrap();
                let (head, body) = sender.send_request(request).await.unwrap().into_parts();
                assert_eq!(body.collect().await.unwrap().to_bytes(), entity(C, "v1"));
                answered.fetch_add(1, Relaxed);
                if head.headers.contains_key("connection") {
                    return;
                }
            }
        }));
    }
    (answered, async {
        join_all(clients).await.into_iter().for_each(Result::unwrap)
    })
}

#[tokio::test]
async fn reloads_and_a_stop_under_load_lose_no_request_and_no_cache() {
    for workers in [1, 2] {
        let upstream = responder(&[C], "v1");
        let mut proxy = Binary::run_with_workers(workers, &mount(&[&upstream.url])).await;
        let (answered, clients) = load(&proxy).await;
        for round in 0..5 {
            let before = answered.load(Relaxed);
            proxy
                .reload(&format!(
                    "{}max_concurrent = {}",
                    mount(&[&upstream.url]),
                    round + 1
                ))
                .await;
            eventually(async || answered.load(Relaxed) > before + 50).await;
        }
        proxy.signal("TERM");
        clients.await;
        assert!(proxy.exit().await.success());
        assert_eq!(upstream.count(), 1);
    }
}

#[tokio::test]
async fn a_reload_that_waits_for_its_file_delays_no_request() {
    let upstream = responder(&[A], "v1");
    let proxy = Binary::run_with_workers(1, &mount(&[&upstream.url])).await;
    let path = proxy.folder.path().join("metagate.toml");
    fs::remove_file(&path).unwrap();
    assert!(
        Command::new("mkfifo")
            .arg(&path)
            .status()
            .unwrap()
            .success()
    );
    proxy.signal("HUP");
    // Opening a pipe for writing waits until the proxy reads it, and that goes on until it is closed.
    let _pipe = tokio::task::spawn_blocking(|| fs::File::create(path).unwrap())
        .await
        .unwrap();
    proxy.entity(A).await.expect(200, "v1");
}

#[tokio::test]
async fn a_stop_waits_for_a_request_that_waits_for_its_upstream() {
    for signal in ["TERM", "INT"] {
        let gate = Gate::new();
        let upstream = Upstream::always(metadata(entity(A, "v1")).after(&gate));
        let mut proxy = Binary::run(&mount(&[&upstream.url])).await;
        let waiting = join_all(
            [proxy.entity(A), proxy.entity(&hashed(A)).http2()]
                .map(|ask| tokio::spawn(ask.into_future())),
        );
        eventually(async || upstream.count() == 2).await;
        proxy.signal(signal);
        proxy.await_log("stopping").await;
        gate.cancel();
        waiting
            .await
            .into_iter()
            .for_each(|got| got.unwrap().expect(200, "v1"));
        assert!(proxy.exit().await.success());
    }
}

#[tokio::test]
async fn a_stop_has_a_deadline() {
    let upstream = Upstream::always(Answer::never());
    let keys = "silence_timeout = '1h'\ndocument_timeout = '1h'";
    let mut proxy = Binary::run(&format!(
        "limits.shutdown_timeout = '100ms'\n{}{keys}",
        mount(&[&upstream.url])
    ))
    .await;
    let _waiting = tokio::spawn(proxy.entity(A).attempt());
    eventually(async || upstream.count() == 1).await;
    proxy.signal("TERM");
    assert!(proxy.exit().await.success() && proxy.log().contains("limits.shutdown_timeout"));
}

#[tokio::test]
async fn a_bad_reload_leaves_the_old_configuration_and_says_why() {
    let upstream = responder(&[A], "v1");
    let proxy = Binary::run(&mount(&[&upstream.url])).await;
    proxy
        .reload(&(mount(&[&upstream.url]) + "scoop = 'x'"))
        .await;
    assert!(
        proxy
            .log()
            .contains("metagate.toml:7: mdq[0].upstream[0].scoop: unknown field"),
        "{}",
        proxy.log()
    );
    proxy.entity(A).await.expect(200, "v1");
    proxy
        .reload(&format!(
            "cache.memory = '1 MiB'\n{}",
            mount(&[&upstream.url])
        ))
        .await;
    proxy.await_log("takes effect at the next start").await;
}

#[tokio::test]
async fn a_changed_certificate_scope_or_user_leaves_no_old_answer_in_service() {
    let upstream = responder(&[A], "v1");
    let folder = Folder::new();
    let toml = mount(&[&upstream.url])
        + "credentials = { username = 'gate', password = { file = 'password' } }\n";
    let proxy = Binary::run_in(
        folder
            .write("password", "first")
            .write("signer.pem", Authority::new().pem()),
        &toml,
    )
    .await;
    proxy.entity(A).await.expect(200, "v1");
    for (keys, status) in [
        ("certificate = 'signer.pem'", 502),
        ("scope = 'urn:*'", 404),
    ] {
        proxy.reload(&format!("{toml}{keys}")).await;
        assert_eq!(
            [
                proxy.entity(A).await.status,
                proxy.entity(&hashed(A)).await.status
            ],
            [status; 2]
        );
    }
    upstream.break_down();
    proxy.reload(&toml.replace("'gate'", "'another'")).await;
    assert_eq!(proxy.entity(A).await.status, 502);
}

#[tokio::test]
async fn a_reload_keeps_tables_and_listings_while_their_upstreams_are_down() {
    let node = iiidap::node("a");
    let anchor = anchor::Anchor::new([1], anchor::Dialect::Plain);
    let tln = iiidap::tln(&json!([[["86"], [node.url]]]));
    let toml = anchor::mount("", &[&anchor]) + &iiidap::mount(&tln);
    let proxy = Binary::run(&toml).await;
    [&tln, &*anchor]
        .iter()
        .for_each(|upstream| upstream.break_down());
    proxy.reload(&(toml + "max_results = 5")).await;
    assert_eq!(proxy.answerer("86.1").await, "a");
    assert_eq!(
        proxy.get(&format!("{}/list", anchor.id)).await.json(),
        json!([anchor::member(1)])
    );
}

#[tokio::test]
async fn ready_means_that_each_first_load_has_been_tried() {
    let gate = Gate::new();
    let responder = responder(&[], "");
    let folder = Folder::new();
    let tln = Upstream::always(Answer::status(500).after(&gate));
    folder.write(
        "metagate.toml",
        format!(
            "listen = '127.0.0.1:0'\n{}{}",
            mount(&[&responder.url]),
            iiidap::mount(&tln)
        ),
    );
    let config = metagate::Config::load(&folder.path().join("metagate.toml")).unwrap();
    let server = metagate::Server::start(config, metagate::Clock::default())
        .await
        .unwrap();
    let status = async |target| Ask::new(server.address(), target).await.status;
    assert_eq!(
        [status("/healthz").await, status("/readyz").await],
        [200, 503]
    );
    gate.cancel();
    server.ready().await;
    assert_eq!((status("/readyz").await, responder.count()), (200, 0));
}

#[tokio::test]
async fn an_outage_is_one_line_in_the_log_and_no_secret_is_anywhere() {
    let upstream = Upstream::always(Answer::status(500));
    let keys = "retry_interval = '50ms'\ncredentials = { username = 'gate', password = { file = 'password' } }";
    let toml = format!("log.format = 'json'\n{}{keys}", mount(&[&upstream.url]));
    let proxy = Binary::run_in(Folder::new().write("password", "s3cret"), &toml).await;
    let mut shown = String::new();
    for number in 0..50 {
        shown += proxy.entity(&format!("urn:{number}")).await.text();
    }
    upstream.script(knowing(&[A], "v1"));
    eventually(async || proxy.entity(A).await.status == 200).await;
    proxy.await_log("is back").await;
    let messages: Vec<_> = proxy
        .log()
        .lines()
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["message"].clone())
        // On a slow machine, the monitor has had a look at the failing requests by now.
        .filter(|message| message != "problem")
        .collect();
    assert_eq!(messages, ["ready", "upstream is down", "upstream is back"]);
    for target in ["/", "/status", "/metrics"] {
        shown += proxy.admin(target).await.text();
    }
    shown += &(proxy.log() + &proxy.folder.read("stdout"));
    assert!(!shown.contains("s3cret") && !shown.contains("Z2F0ZTpzM2NyZXQ"));
}

#[tokio::test]
async fn the_access_log_has_a_line_per_request() {
    let upstream = responder(&[C], "v1");
    let proxy = Binary::run(&format!(
        "log = {{ format = 'json', level = 'warn', access = true }}\n{}",
        mount(&[&upstream.url])
    ))
    .await;
    proxy.get(&format!("/mdq/entities/{C}")).await;
    proxy.await_log("\n").await;
    let line: Value = serde_json::from_str(&proxy.log()).unwrap();
    let expected = json!({"client": "127.0.0.1", "mount": "/mdq/", "path": format!("/mdq/entities/{C}"), "status": 200, "cache": "miss"});
    expected
        .as_object()
        .unwrap()
        .iter()
        .for_each(|(name, value)| assert_eq!(&line[name], value));
}

#[tokio::test]
async fn a_log_that_nobody_reads_blocks_no_request() {
    let upstream = responder(&[C], "v1");
    let folder = Folder::new();
    folder.write(
        "metagate.toml",
        format!("log.access = true\n{}", mount(&[&upstream.url])),
    );
    let mut command = folder.command(&[
        "serve",
        "--config=metagate.toml",
        "--listen=127.0.0.1:0",
        "--admin-listen=127.0.0.1:0",
    ]);
    command.stderr(Stdio::piped());
    let proxy = Binary::spawn_with_own_log(&folder, command).await;
    let (_answered, _clients) = load(&proxy).await;
    eventually(async || proxy.status().await["dropped_log_lines"].as_u64() > Some(0)).await;
    proxy.entity(C).await.expect(200, "v1");
}
