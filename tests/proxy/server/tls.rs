//! TLS toward clients.

use http::Version;

use crate::harness::{saml::*, *};

#[tokio::test]
async fn alpn_chooses_the_version_and_sni_the_certificate() {
    let authority = Authority::new();
    let folder = Folder::new();
    let upstream = responder(&[A], "v1");
    let identities = [("a.test", "a"), ("*.b.test", "b")]
        .map(|(name, file)| authority.issue(name).save(&folder, file))
        .join(", ");
    let proxy = Binary::run_in(
        &folder,
        &format!("tls.identity = [{identities}]\n{}", mount(&[&upstream.url])),
    )
    .await;
    for (protocol, version, name) in [
        ("h2", Version::HTTP_2, "a.test"),
        ("http/1.1", Version::HTTP_11, "x.b.test"),
    ] {
        let got = proxy
            .entity(A)
            .over_tls(&authority.client(None, protocol), name)
            .await;
        assert_eq!((got.version, got.text()), (version, &*entity(A, "v1")));
    }
    let unknown = proxy
        .entity(A)
        .over_tls(&authority.client(None, "h2"), "c.test")
        .attempt()
        .await;
    assert!(
        unknown.unwrap_err().to_string().contains("a.test"),
        "the first certificate is the default"
    );
    assert!(proxy.entity(A).attempt().await.is_err());
}

#[tokio::test]
async fn a_renewed_certificate_is_taken_up_without_a_signal_and_a_broken_one_is_not() {
    let old = Authority::new();
    let new = Authority::new();
    let folder = Folder::new();
    let upstream = responder(&[A], "v1");
    let proxy = Binary::run_in(
        &folder,
        &format!(
            "tls.identity = [{}]\n{}",
            old.issue("a.test").save(&folder, "a"),
            mount(&[&upstream.url])
        ),
    )
    .await;
    let trusting = async |authority: &Authority| {
        proxy
            .entity(A)
            .over_tls(&authority.client(None, "h2"), "a.test")
            .attempt()
            .await
            .is_ok()
    };
    let renewed = new.issue("a.test");
    folder.write("a.pem", renewed.certificate.pem());
    proxy.await_log("does not belong to the certificate").await;
    assert!(trusting(&old).await);
    renewed.save(&folder, "a");
    eventually(async || trusting(&new).await).await;
}

#[tokio::test]
async fn a_separate_tls_listener_leaves_the_main_one_plain() {
    let authority = Authority::new();
    let folder = Folder::new();
    let upstream = responder(&[A], "v1");
    let tls = format!(
        "tls = {{ listen = '127.0.0.1:0', identity = [{}] }}",
        authority.issue("a.test").save(&folder, "a")
    );
    let proxy = Binary::run_in(&folder, &format!("{tls}\n{}", mount(&[&upstream.url]))).await;
    proxy.entity(A).await.expect(200, "v1");
    let address = folder
        .read("stdout")
        .split("https://")
        .nth(1)
        .unwrap()
        .split('/')
        .next()
        .unwrap()
        .parse()
        .unwrap();
    Ask::new(address, "/mdq/entities")
        .over_tls(&authority.client(None, "h2"), "a.test")
        .await
        .expect(200, "v1");
}
