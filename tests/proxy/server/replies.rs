//! Validators, encodings, HTTP versions and the choice of a mount.

use std::io::Read;

use http::{Method, Version};

use crate::harness::{saml::*, *};

const DATE: &str = "Sun, 06 Nov 1994 08:49:37 GMT";

#[tokio::test]
async fn any_form_of_either_tag_gives_304() {
    let (proxy, _upstream) = before(metadata(entity(A, "v1"))).await;
    let plain = proxy.entity(A).await.header("etag").to_owned();
    let packed = proxy
        .entity(A)
        .with("accept-encoding", "gzip")
        .await
        .header("etag")
        .to_owned();
    assert_ne!(plain, packed);
    for value in [
        &plain,
        &packed,
        &format!("W/{plain}"),
        &format!("\"other\" , {plain}"),
        "*",
    ] {
        let got = proxy.entity(A).with("if-none-match", value).await;
        assert_eq!(
            (got.status, got.header("etag"), got.header("cache-control")),
            (304, &*plain, "max-age=100"),
            "{value}"
        );
    }
    assert_eq!(
        proxy
            .entity(A)
            .with("if-none-match", "\"other\"")
            .await
            .status,
        200
    );
}

#[tokio::test]
async fn the_tag_depends_on_the_content_alone() {
    let tag = async |answer| {
        before(answer)
            .await
            .0
            .entity(A)
            .await
            .header("etag")
            .to_owned()
    };
    let first = tag(metadata(entity(A, "v1")).with("etag", "\"1\"")).await;
    assert_eq!(
        first,
        tag(metadata(entity(A, "v1")).with("etag", "\"2\"")).await
    );
    assert_ne!(
        first,
        tag(metadata(entity(A, "v2")).with("etag", "\"1\"")).await
    );
}

#[tokio::test]
async fn dates_count_only_where_one_upstream_could_have_answered() {
    let (proxy, upstream) = before(metadata(entity(A, "v1")).with("last-modified", DATE)).await;
    assert_eq!(proxy.entity(A).await.header("last-modified"), DATE);
    assert_eq!(
        proxy.entity(A).with("if-modified-since", DATE).await.status,
        304
    );
    assert_eq!(
        proxy
            .entity(A)
            .with("if-modified-since", "Sun, 06 Nov 1994 08:49:36 GMT")
            .await
            .status,
        200
    );
    assert_eq!(
        proxy
            .entity(A)
            .with("if-modified-since", DATE)
            .with("if-none-match", "\"x\"")
            .await
            .status,
        200
    );

    let second = responder(&[], "");
    proxy.reload(&mount(&[&upstream.url, &second.url]));
    let got = proxy.entity(A).with("if-modified-since", DATE).await;
    assert_eq!((got.status, got.header("last-modified")), (200, ""));
}

#[tokio::test]
async fn gzip_follows_the_client_and_not_the_upstream() {
    for size in [1, 200_000] {
        let body = entity(A, &"x".repeat(size));
        let (proxy, _upstream) =
            before(metadata(gzip(body.as_bytes())).with("content-encoding", "gzip")).await;
        let packed = proxy.entity(A).with("accept-encoding", "br, gzip").await;
        let plain = proxy.entity(A).await;
        let mut unpacked = String::new();
        flate2::read::GzDecoder::new(&packed.body[..])
            .read_to_string(&mut unpacked)
            .unwrap();
        assert_eq!(
            (packed.header("content-encoding"), &unpacked),
            ("gzip", &body)
        );
        assert_eq!(
            (plain.header("content-encoding"), plain.text()),
            ("", &*body)
        );
        assert_eq!(
            plain.header("vary"),
            "Accept, Accept-Charset, Accept-Encoding"
        );
    }
}

#[tokio::test]
async fn head_has_the_headers_of_get_in_both_versions_of_http() {
    let (proxy, _upstream) = before(metadata(entity(A, "v1"))).await;
    let old = proxy.entity(A).await;
    let new = proxy.entity(A).http2().await;
    assert_eq!((new.version, &new.body), (Version::HTTP_2, &old.body));
    for ask in [proxy.entity(A), proxy.entity(A).http2()] {
        let head = ask.method(Method::HEAD).await;
        assert_eq!(
            (head.header("etag"), head.body.len()),
            (old.header("etag"), 0)
        );
        for got in [&head, &old, &new] {
            assert_eq!(got.header("content-length"), old.body.len().to_string());
        }
    }
}

#[tokio::test]
async fn the_mount_is_chosen_by_host_and_then_by_the_longest_path() {
    let upstreams = ["root", "deep", "hosted"].map(|mark| responder(&[C], mark));
    let places = [
        "path = '/'",
        "path = '/a/b'",
        "path = '/'\nhost = 'MDQ.example'",
    ];
    let mounts = places.iter().zip(&upstreams).map(|(place, upstream)| {
        format!(
            "[[mdq]]\n{place}\nupstream = [{{ url = '{}' }}]\n",
            upstream.url
        )
    });
    let proxy = Proxy::start(&mounts.collect::<String>()).await;
    proxy
        .get(&format!("/entities/{C}"))
        .await
        .expect(200, "root");
    proxy
        .get(&format!("/a/b/entities/{C}"))
        .await
        .expect(200, "deep");
    proxy
        .get(&format!("/entities/{C}"))
        .with("host", "mdq.Example:8443")
        .await
        .expect(200, "hosted");
    proxy
        .get(&format!("/entities/{C}"))
        .with("host", "mdq.example")
        .http2()
        .await
        .expect(200, "hosted");
    proxy
        .get(&format!("/a/bc/entities/{C}"))
        .await
        .expect(404, "");
    proxy.get("/healthz").await.expect(200, "ok");
    proxy.get("/readyz").await.expect(200, "ok");
}

#[tokio::test]
async fn the_last_answer_on_a_connection_arrives_whole_before_the_close() {
    for size in [1, 1 << 20] {
        let body = entity(C, &"x".repeat(size));
        let (proxy, _upstream) = before(metadata(body.clone())).await;
        let request = |header| format!("GET /mdq/entities/{C} HTTP/1.1\r\nHost: a\r\n{header}\r\n");
        let answers = raw(
            proxy.address,
            &(request("") + &request("Connection: TE, Close\r\n")),
        )
        .await;
        let parts: Vec<_> = answers.split(&body).collect();
        assert_eq!(
            parts
                .iter()
                .map(|head| head.matches("connection: close").count())
                .collect::<Vec<_>>(),
            [0, 1, 0]
        );
        assert_eq!(parts[2], "");
    }
}

#[tokio::test]
async fn the_root_lists_the_open_mounts_of_the_host() {
    let dead = DeadPort::new();
    let mut toml = String::from("trusted_proxies = ['127.0.0.1']\n");
    for keys in [
        "path = '/open/'",
        "path = '/closed/'\naccess.htpasswd = 'users'",
        "path = '/hosted/'\nhost = 'mdq.example'",
    ] {
        toml += &format!("[[mdq]]\n{keys}\nupstream = [{{ url = '{}' }}]\n", dead.url);
    }
    let users = format!("user:{}", bcrypt::hash("s3cret", 4).unwrap());
    let proxy = Proxy::start_in(Folder::new().write("users", users), &toml).await;
    assert_eq!(proxy.get("/").await.text(), "metagate\nmdq        /open/\n");
    proxy
        .get("/")
        .with("host", "mdq.example")
        .await
        .expect(200, "/hosted/");
}
