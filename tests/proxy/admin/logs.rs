//! What the log says about single requests.

use rcgen::{DnType, ExtendedKeyUsagePurpose, date_time_ymd};

use crate::harness::{saml::*, *};

const JSON_LOG: &str = "log = { format = 'json', access = true }\n";

/// Waits for `count` lines with this `message`, and returns them.
async fn lines(proxy: &Binary, message: &str, count: usize) -> Vec<Value> {
    let mut found = Vec::new();
    eventually(async || {
        let log = proxy.log();
        let lines = log
            .lines()
            .filter_map(|line| serde_json::from_str(line).ok());
        found = lines
            .filter(|line: &Value| line["message"] == message)
            .collect();
        found.len() >= count
    })
    .await;
    found
}

#[tokio::test]
async fn an_access_line_names_the_upstream_and_the_reason_of_a_failure() {
    let first = responder(&[A], "v1");
    let second = responder(&[B], "v1");
    let proxy = Binary::run(&format!("{JSON_LOG}{}", mount(&[&first.url, &second.url]))).await;
    for id in [B, B, C] {
        proxy.entity(id).await;
    }
    second.break_down();
    proxy.entity("urn:other").await;
    let lines = lines(&proxy, "request", 4).await;
    assert_eq!(lines[0]["upstream"], second.url);
    assert_eq!(lines[1]["upstream"], second.url, "also on a hit");
    assert!(lines[2]["upstream"].is_null() && lines[2]["reason"].is_null());
    assert_eq!(lines[3]["upstream"], second.url);
    assert!(
        lines[3]["reason"]
            .as_str()
            .unwrap()
            .contains("500 Internal")
    );
}

#[tokio::test]
async fn an_access_line_in_text_quotes_what_a_client_sent_and_is_written_before_a_stop() {
    let upstream = responder(&[A], "v1");
    let toml = format!(
        "trusted_proxies = ['127.0.0.1']\nlog.access = true\n{}",
        mount(&[&upstream.url])
    );
    let mut proxy = Binary::run(&toml).await;
    for _ in 0..3 {
        proxy.entity(A).with("x-request-id", "a\" status=500").await;
    }
    proxy.signal("TERM");
    proxy.exit().await;
    let start = r#"Z  INFO request client=127.0.0.1 request_id="a\" status=500" method="GET" "#;
    assert_eq!(proxy.log().matches(start).count(), 3, "{}", proxy.log());
}

#[tokio::test]
async fn a_request_id_counts_only_from_a_trusted_proxy() {
    let upstream = responder(&[A], "v1");
    for (trusted, expected) in [("127.0.0.1", json!("ticket-1")), ("192.0.2.1", Value::Null)] {
        let toml = format!(
            "trusted_proxies = ['{trusted}']\n{JSON_LOG}{}",
            mount(&[&upstream.url])
        );
        let proxy = Binary::run(&toml).await;
        proxy.entity(A).with("x-request-id", "ticket-1").await;
        assert_eq!(lines(&proxy, "request", 1).await[0]["request_id"], expected);
    }
}

#[tokio::test]
async fn a_reload_turns_on_the_debug_level_which_follows_a_request() {
    let first = responder(&[], "");
    let second = responder(&[A], "v1");
    let toml = format!("log.format = 'json'\n{}", mount(&[&first.url, &second.url]));
    let proxy = Binary::run(&toml).await;
    proxy.entity(B).await;
    proxy.reload(&format!("log.level = 'debug'\n{toml}")).await;
    proxy.entity(A).await;

    let answered = lines(&proxy, "answered", 1).await;
    let received = lines(&proxy, "received", 1).await;
    let consulted = lines(&proxy, "consulted", 2).await;
    assert_eq!(received.len(), 1);
    assert_eq!(consulted[0]["part"], "not_found");
    assert_eq!(consulted[1]["upstream"], second.url);
    let id = &received[0]["span"]["id"];
    assert!(id.is_string());
    for line in consulted.iter().chain(&answered) {
        assert_eq!(&line["span"]["id"], id);
    }
}

/// A TLS listener with an open mount, and one at `/closed/` that has passwords and a client CA.
async fn restricted(authority: &Authority, upstream: &Upstream) -> Binary {
    let folder = Folder::new();
    folder.write("ca.pem", authority.pem());
    folder.write("users", format!("sp:{}", bcrypt::hash("pass", 4).unwrap()));
    let toml = format!(
        "{JSON_LOG}tls.identity = [{}]\n{}
        [[mdq]]
        path = '/closed/'
        access = {{ htpasswd = 'users', client_ca = 'ca.pem', client_names = 'sp.test' }}
        upstream = [{{ url = '{}' }}]",
        authority.issue("gate.test").save(&folder, "gate"),
        mount(&[&upstream.url]),
        upstream.url
    );
    Binary::run_in(&folder, &toml).await
}

#[tokio::test]
async fn an_access_line_names_the_client_that_has_proved_who_it_is() {
    let authority = Authority::new();
    let upstream = responder(&[A], "v1");
    let proxy = restricted(&authority, &upstream).await;
    let identity = authority.issue_with("sp.test", |parameters| {
        parameters
            .distinguished_name
            .push(DnType::CommonName, "wiki");
    });
    let anonymous = authority.client(None, "h2");
    for (client, login) in [
        (&authority.client(Some(&identity), "h2"), ""),
        (&anonymous, "sp:pass"),
        (&anonymous, "sp:pass"),
        (&anonymous, "sp:wrong"),
    ] {
        let ask = proxy.get("/closed/entities").login(login);
        ask.over_tls(client, "gate.test").await;
    }
    let lines = lines(&proxy, "request", 4).await;
    let users: Vec<_> = lines.iter().map(|line| line["user"].as_str()).collect();
    assert_eq!(users, [Some("CN=wiki"), Some("sp"), Some("sp"), None]);
}

#[tokio::test]
async fn a_refused_client_certificate_is_logged_with_its_reason_and_breaks_no_open_mount() {
    let authority = Authority::new();
    let upstream = responder(&[A], "v1");
    let proxy = restricted(&authority, &upstream).await;
    let expired = authority.issue_with("sp.test", |parameters| {
        parameters.not_after = date_time_ymd(2020, 1, 1);
    });
    let for_servers = authority.issue_with("sp.test", |parameters| {
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    });
    let foreign = Authority::new().issue("sp.test");
    let misnamed = authority.issue("other.test");
    let refused = [
        (authority.client(Some(&expired), "h2"), "expired at 2020"),
        (
            authority.client(Some(&for_servers), "h2"),
            "lacks clientAuth",
        ),
        (authority.client(Some(&foreign), "h2"), "does not chain"),
        (authority.client(Some(&misnamed), "h2"), "client_names"),
        (authority.client_of_version_1(&misnamed), "version 3"),
    ];
    for (client, reason) in refused {
        let closed = proxy.get("/closed/entities");
        closed
            .over_tls(&client, "gate.test")
            .await
            .expect(401, reason);
        proxy
            .entity(A)
            .over_tls(&client, "gate.test")
            .await
            .expect(200, "v1");
        proxy.await_log(reason).await;
    }
    assert_eq!(
        lines(&proxy, "client certificate refused", 5).await.len(),
        5
    );
}
