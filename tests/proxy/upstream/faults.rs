//! Upstreams that misbehave. The binary runs under a cap on its memory, and goes on answering.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join_all;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use crate::harness::{saml::*, *};

/// A cap on the data segment, in KiB. Without its limits, the proxy would pass it in each of these tests.
const MEMORY_CAP: &str = "ulimit -d 400000";

const HEAD: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Type: application/samlmetadata+xml\r\n";

/// Expects the upstream at `url` to fail in this way, while a sound one beside it works.
async fn expect_refusal(url: &str, keys: &str, status: u16, reason: &str) {
    let sound = responder(&[A], "sound");
    let toml = format!(
        "{}{keys}\n[[mdq]]\npath = '/sound/'\nupstream = [{{ url = '{}' }}]",
        mount(&[url]),
        sound.url
    );
    let proxy = Binary::run_limited(MEMORY_CAP, &toml).await;
    let ask_sound = || {
        proxy
            .get(&format!("/sound/entities/{}", encode(A)))
            .into_future()
    };
    let (faulty, during) = tokio::join!(proxy.entity(A).into_future(), ask_sound());
    faulty.expect(status, reason);
    [during, ask_sound().await]
        .iter()
        .for_each(|got| got.expect(200, "sound"));
}

async fn send(stream: &mut TcpStream, parts: &[&[u8]]) -> std::io::Result<()> {
    stream.write_all(&parts.concat()).await
}

#[tokio::test]
async fn one_that_hangs() {
    expect_refusal(
        &Upstream::always(Answer::never()).url,
        "silence_timeout = '200ms'",
        504,
        "silence_timeout (200ms)",
    )
    .await;
}

#[tokio::test]
async fn one_that_never_finishes_its_handshake() {
    let (url, _running) = misbehaving(async |_stream| std::future::pending::<()>().await);
    expect_refusal(
        &url.replace("http:", "https:"),
        "connect_timeout = '200ms'",
        504,
        "connect_timeout (200ms)",
    )
    .await;
}

#[tokio::test]
async fn one_that_drips() {
    let (url, _running) = misbehaving(async |mut stream| {
        let _ = send(&mut stream, &[HEAD, b"Content-Length: 100000\r\n\r\n"]).await;
        while send(&mut stream, &[b" "]).await.is_ok() {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
    });
    expect_refusal(
        &url,
        "document_timeout = '300ms'",
        504,
        "document_timeout (300ms)",
    )
    .await;
}

#[tokio::test]
async fn one_that_resets_midway() {
    let (url, _running) = misbehaving(async |mut stream| {
        let _ = send(
            &mut stream,
            &[HEAD, b"Transfer-Encoding: chunked\r\n\r\n100\r\n<Entity"],
        )
        .await;
        stream.set_zero_linger()
    });
    expect_refusal(&url, "", 502, "the connection broke").await;
}

#[tokio::test]
async fn one_that_lies_about_the_length() {
    let (long, _running) = misbehaving(async |mut stream| {
        send(
            &mut stream,
            &[
                HEAD,
                b"Content-Length: 999\r\n\r\n",
                entity(A, "").as_bytes(),
            ],
        )
        .await
    });
    expect_refusal(&long, "", 502, "the connection broke").await;
    let (short, _running) = misbehaving(async |mut stream| {
        send(
            &mut stream,
            &[
                HEAD,
                b"Content-Length: 99\r\n\r\n",
                entity(A, "").as_bytes(),
            ],
        )
        .await
    });
    expect_refusal(&short, "", 502, "not SAML metadata").await;
    let (huge, _running) = misbehaving(async |mut stream| {
        send(
            &mut stream,
            &[HEAD, b"Content-Length: 999999999999\r\n\r\n"],
        )
        .await
    });
    expect_refusal(&huge, "", 502, "limits.document (16.0 MiB)").await;
}

#[tokio::test]
async fn one_that_sends_without_end() {
    let (url, _running) = misbehaving(async |mut stream| {
        let _ = send(&mut stream, &[HEAD, b"\r\n"]).await;
        while send(&mut stream, &[&[b' '; 65_536]]).await.is_ok() {}
    });
    expect_refusal(&url, "", 502, "limits.document").await;
}

#[tokio::test]
async fn one_that_sends_a_gzip_bomb_or_damaged_gzip() {
    let megabyte = gzip(&vec![b' '; 1 << 20]);
    let packed = |body: Vec<u8>| Upstream::always(metadata(body).with("content-encoding", "gzip"));
    expect_refusal(
        &packed(megabyte.repeat(1000)).url,
        "",
        502,
        "limits.document",
    )
    .await;
    expect_refusal(
        &packed(megabyte[..100].into()).url,
        "",
        502,
        "gzip is damaged",
    )
    .await;
}

#[tokio::test]
async fn one_that_nests_without_end_or_defines_entities() {
    let deep = entity(A, "").replace("<SPSSO", &("<a>".repeat(100_000) + "<SPSSO"));
    expect_refusal(
        &Upstream::always(metadata(deep)).url,
        "",
        502,
        "limits.nesting (128)",
    )
    .await;
    let doctype = format!("<!DOCTYPE a [<!ENTITY b 'c'>]>{}", entity(A, "&b;"));
    expect_refusal(&Upstream::always(metadata(doctype)).url, "", 502, "DOCTYPE").await;
}

#[tokio::test]
async fn json_that_nests_without_end_is_refused_even_in_unknown_members() {
    let node = Upstream::always(Answer::new(
        200,
        "application/json",
        format!(r#"{{"x": {}{}}}"#, "[".repeat(50_000), "]".repeat(50_000)),
    ));
    let proxy = Proxy::start(&format!("[[iiidap]]\nfallback = '{}'", node.url)).await;
    proxy
        .get("/iiidap/identifier/86.1")
        .await
        .expect(502, "limits.nesting");
}

#[tokio::test]
async fn many_large_bodies_at_once_are_refused_while_small_ones_pass() {
    let (url, _running) = misbehaving(async |mut stream| {
        let _ = send(&mut stream, &[HEAD, b"\r\n"]).await;
        for _ in 0..200 {
            let _ = send(&mut stream, &[&[b' '; 65_536]]).await;
        }
        std::future::pending::<()>().await;
    });
    let sound = responder(&[A], "sound");
    let toml = format!(
        "limits.bodies_in_flight = '32 MiB'\n{}silence_timeout = '2s'\nfailure_threshold = 99\n[[mdq.upstream]]\nurl = '{}'",
        mount(&[&url]),
        sound.url
    );
    let proxy = Binary::run_limited(MEMORY_CAP, &toml).await;
    let ids = (0..40)
        .map(|number| format!("urn:{number}"))
        .chain([A.into()]);
    let mut answers = join_all(ids.map(|id| proxy.entity(&id).into_future())).await;
    answers.pop().unwrap().expect(200, "sound");
    assert!(answers.iter().all(|got| matches!(got.status, 503 | 504)));
    assert!(
        answers
            .iter()
            .any(|got| got.text().contains("limits.bodies_in_flight"))
    );
}

#[tokio::test]
async fn bodies_that_are_only_announced_take_no_memory() {
    static ANNOUNCED: AtomicUsize = AtomicUsize::new(0);
    let (url, _running) = misbehaving(async |mut stream| {
        let _ = send(&mut stream, &[HEAD, b"Content-Length: 16000000\r\n\r\n "]).await;
        ANNOUNCED.fetch_add(1, Relaxed);
        std::future::pending::<()>().await;
    });
    let large = Upstream::always(metadata(entity(A, "sound") + &" ".repeat(16_000_000)));
    let toml = format!(
        "{}{IMPATIENT}\n[[mdq]]\npath = '/large/'\nupstream = [{{ url = '{}' }}]",
        mount(&[&url]),
        large.url
    );
    let proxy = Binary::run_limited(MEMORY_CAP, &toml).await;
    for number in 0..40 {
        tokio::spawn(proxy.entity(&format!("urn:{number}")).attempt());
    }
    eventually(async || ANNOUNCED.load(Relaxed) >= 40).await;

    let got = proxy.get(&format!("/large/entities/{}", encode(A))).await;
    got.expect(200, "sound");
}

#[tokio::test]
async fn one_that_flaps_never_causes_a_wrong_answer() {
    let upstream = responder(&[A], "v0");
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    proxy.entity(A).await;
    for round in 1..=10 {
        upstream.break_down();
        proxy.advance(500);
        proxy
            .entity(A)
            .await
            .expect(200, &format!("\"v{}\"", round - 1));
        for number in 0..6 {
            assert!(matches!(
                proxy.entity(&format!("urn:{number}")).await.status,
                502 | 503
            ));
        }
        upstream.script(knowing(&[A], &format!("v{round}")));
        proxy.advance(6);
        proxy.entity(A).await.expect(200, &format!("\"v{round}\""));
    }
}
