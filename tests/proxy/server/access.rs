//! Who may use a mount, and how often.

use crate::harness::{
    anchor::{self, Anchor, Dialect},
    saml::*,
    *,
};

fn htpasswd(user: &str, password: &str) -> String {
    format!(
        "{user}:{}\n",
        bcrypt::hash_with_result(password, 4)
            .unwrap()
            .format_for_version(bcrypt::Version::TwoY)
    )
}

fn restricted(access: &str, upstream: &Upstream) -> String {
    format!(
        "[[mdq]]\naccess = {{ {access} }}\nupstream = [{{ url = '{}' }}]\n",
        upstream.url
    )
}

fn tls_section(authority: &Authority, folder: &Folder) -> String {
    format!(
        "tls.identity = [{}]\n",
        authority.issue("gate.test").save(folder, "server")
    )
}

#[tokio::test]
async fn a_password_opens_a_mount_over_tls_until_a_reload_takes_it_away() {
    let authority = Authority::new();
    let folder = Folder::new();
    let upstream = responder(&[A], "v1");
    folder.write(
        "users",
        utf16(&format!(
            "# staff\r\n\r\n# of the library\r {} \r\n",
            htpasswd("sp", "pä:ss").trim()
        )),
    );
    let toml = tls_section(&authority, &folder) + &restricted("htpasswd = 'users'", &upstream);
    let proxy = Binary::run_in(&folder, &toml).await;
    let client = authority.client(None, "h2");
    let ask = || proxy.entity(A).over_tls(&client, "gate.test");
    for refused in [
        ask(),
        ask().login("sp:wrong"),
        ask().login("other:pä:ss"),
        ask().with("authorization", "Basic !"),
    ] {
        let got = refused.await;
        assert_eq!(
            (got.status, got.header("www-authenticate")),
            (401, r#"Basic realm="metagate", charset="UTF-8""#)
        );
    }
    assert_eq!(upstream.count(), 0);
    for _ in 0..2 {
        assert_eq!(
            ask().login("sp:pä:ss").await.header("cache-control"),
            "private, max-age=100"
        );
    }
    assert_eq!(ask().login("sp:wrong").await.status, 401);
    folder.write("users", htpasswd("sp", "new"));
    proxy.reload(&toml).await;
    assert_eq!(
        [
            ask().login("sp:pä:ss").await.status,
            ask().login("sp:new").await.status
        ],
        [401, 200]
    );
}

#[tokio::test]
async fn a_password_in_the_clear_counts_only_from_a_trusted_terminator() {
    let folder = Folder::new().write("users", htpasswd("sp", "pass")).clone();
    let upstream = responder(&[A], "v1");
    for (trusted, scheme, status) in [
        ("127.0.0.0/8", "https", 200),
        ("127.0.0.1", "http", 403),
        ("192.0.2.1", "https", 403),
    ] {
        let proxy = Binary::run_in(
            &folder,
            &format!(
                "trusted_proxies = ['{trusted}']\n{}",
                restricted("htpasswd = 'users'", &upstream)
            ),
        )
        .await;
        let got = proxy
            .entity(A)
            .login("sp:pass")
            .with("x-forwarded-proto", scheme)
            .await;
        assert_eq!((got.status, got.header("www-authenticate")), (status, ""));
    }
}

#[tokio::test]
async fn each_mount_judges_client_certificates_by_its_own_authority_and_names() {
    let ours = Authority::new();
    let theirs = Authority::new();
    let folder = Folder::new();
    let upstream = responder(&[A], "v1");
    folder
        .write("ours.pem", ours.pem())
        .write("theirs.pem", theirs.pem());
    let mounts = [
        ("named", "client_ca = 'ours.pem', client_names = 'sp.test'"),
        ("theirs", "client_ca = 'theirs.pem'"),
    ]
    .map(|(path, access)| format!("{}path = '/{path}/'\n", restricted(access, &upstream)));
    let proxy = Binary::run_in(
        &folder,
        &(tls_section(&ours, &folder) + &mounts.concat() + &mount(&[&upstream.url])),
    )
    .await;
    for (identity, expected) in [
        (Some(ours.issue("sp.test")), [200, 401, 200]),
        (Some(ours.issue("other.test")), [401, 401, 200]),
        (Some(theirs.issue("sp.test")), [401, 200, 200]),
        (Some(Authority::new().issue("sp.test")), [401, 401, 200]),
        (None, [401, 401, 200]),
    ] {
        let client = ours.client(identity.as_ref(), "http/1.1");
        for (path, status) in ["named", "theirs", "mdq"].into_iter().zip(expected) {
            let got = proxy
                .get(&format!("/{path}/entities"))
                .over_tls(&client, "gate.test")
                .await;
            assert_eq!(
                (got.status, got.headers.contains_key("www-authenticate")),
                (status, status == 401),
                "{path}"
            );
        }
    }
}

#[tokio::test]
async fn a_stand_in_host_obeys_its_mounts_rules() {
    let folder = Folder::new().write("users", htpasswd("sp", "pass")).clone();
    let anchor = Anchor::new([1], Dialect::Plain);
    let toml = format!(
        "trusted_proxies = ['127.0.0.1']\n{}",
        anchor::mount("access.htpasswd = 'users'", &[&anchor])
    );
    let proxy = Binary::run_in(&folder, &toml).await;
    let ask = || {
        proxy
            .get(&format!("{}/list", anchor.id))
            .with("x-forwarded-proto", "https")
    };
    ask().await.expect(401, "invalid_client");
    assert!(
        ask()
            .login("sp:pass")
            .await
            .header("cache-control")
            .starts_with("private")
    );
}

#[tokio::test]
async fn a_rate_limit_answers_in_each_protocols_format() {
    let upstream = responder(&[A], "v1");
    let anchor = Anchor::new([1], Dialect::Plain);
    let toml = format!(
        "rate_limit.requests = '1/h'\n{}{}[[iiidap]]\nfallback = '{}'",
        mount(&[&upstream.url]),
        anchor::mount("", &[&anchor]),
        upstream.url
    );
    let proxy = Binary::run(&toml).await;
    assert_eq!(proxy.entity(A).await.status, 200);
    for (target, mark) in [
        ("/mdq/entities", "rate_limit.requests"),
        ("/iiidap/help", r#""errorCode":429"#),
        ("/federation/list", r#""error":"temporarily"#),
    ] {
        let got = proxy.get(target).with("x-forwarded-for", "192.0.2.7").await;
        got.expect(429, mark);
        assert!((3500..=3600).contains(&got.header("retry-after").parse().unwrap()));
    }
    assert_eq!(proxy.get("/healthz").await.status, 200);
}

#[tokio::test]
async fn behind_trusted_proxies_the_client_is_the_last_address_that_is_not_one() {
    let upstream = responder(&[A], "v1");
    let toml = format!(
        "trusted_proxies = ['127.0.0.1', '10.0.0.0/8']\nrate_limit.requests = '1/h'\n{}",
        mount(&[&upstream.url])
    );
    let proxy = Binary::run(&toml).await;
    for (chain, status) in [
        ("192.0.2.1", 200),
        ("192.0.2.2:5000, 10.0.0.1", 200),
        ("198.51.100.9, 192.0.2.1, 10.0.0.2", 429),
        ("2001:db8::1", 200),
        ("2001:db8::2", 429),
    ] {
        assert_eq!(
            proxy.entity(A).with("x-forwarded-for", chain).await.status,
            status,
            "{chain}"
        );
    }
}

#[tokio::test]
async fn searches_and_new_crawls_have_a_stricter_limit() {
    let node = Upstream::always(Answer::status(404));
    let anchor = Anchor::new([1], Dialect::Plain);
    let proxy = Binary::run(&format!(
        "rate_limit.costly = '2/h'\n{}[[iiidap]]\nfallback = '{}'",
        anchor::mount("", &[&anchor]),
        node.url
    ))
    .await;
    for (target, status) in [
        ("/iiidap/name/a", 404),
        ("/federation/list?entity_type=op", 200),
        ("/iiidap/name/b", 429),
        ("/federation/list?entity_type=rp", 429),
        ("/iiidap/name/a", 404),
        ("/federation/list?entity_type=op", 200),
        ("/iiidap/identifier/86.1", 404),
    ] {
        assert_eq!(proxy.get(target).await.status, status, "{target}");
    }
}
