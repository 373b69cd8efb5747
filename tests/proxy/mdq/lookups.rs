//! `entities/<identifier>`.

use http::Method;

use crate::harness::{saml::*, *};

#[tokio::test]
async fn every_spelling_and_the_hash_share_one_document() {
    let upstream = responder(&[A], "v1");
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    let spellings = [
        "entities/https%3A%2F%2Fa.example%2Fsp".into(),
        "/entities/https:%2f%2fa%2Eexample%2fsp".into(),
        format!("entities/{}", encode(&hashed(A))),
    ];
    for spelling in spellings {
        proxy
            .get(&format!("/mdq/{spelling}"))
            .await
            .expect(200, "v1");
    }
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn an_identifier_goes_upstream_as_one_segment_below_the_base() {
    let upstream = Upstream::always(Answer::status(404));
    let proxy = Proxy::start(&mount(&[&format!("{}base", upstream.url)])).await;
    for (asked, sent) in [
        ("blue%2Fgreen+light%20blue", "blue%2Fgreen%2Blight%20blue"),
        ("%ff%252e.xml?x=1", "%FF%252e.xml"),
        ("a%5C..%5C..%5Cb", "a%5C..%5C..%5Cb"),
        ("idps/all/", "idps/all/"),
    ] {
        assert_eq!(
            proxy.get(&format!("/mdq/entities/{asked}")).await.status,
            404
        );
        assert_eq!(upstream.last().target(), format!("/base/entities/{sent}"));
    }
    for asked in ["..", "%2e", "a/%2E%2e/b"] {
        assert_eq!(
            proxy.get(&format!("/mdq/entities/{asked}")).await.status,
            400,
            "{asked}"
        );
    }
}

#[tokio::test]
async fn a_404_for_one_form_says_nothing_about_the_other() {
    let by_hash_only = |seen: &Seen| {
        if seen.path().contains("{sha1}") {
            knowing(&[A], "v1")(seen)
        } else {
            Answer::status(404)
        }
    };
    let upstream = Upstream::new(by_hash_only);
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    assert_eq!(
        [
            proxy.entity(A).await.status,
            proxy.entity(&hashed(A)).await.status
        ],
        [404, 200]
    );

    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "v1");
    assert!(
        upstream.last().path().contains("{sha1}"),
        "it is revalidated in the form that fetched it"
    );

    upstream.script(|seen| {
        if seen.path().contains("{sha1}") {
            Answer::status(404)
        } else {
            knowing(&[A], "v2")(seen)
        }
    });
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "v2");
}

#[tokio::test]
async fn the_first_upstream_that_has_it_wins_and_404_needs_them_all() {
    let first = Upstream::new(|seen| knowing(&[A], "first")(seen).control("max-age=30"));
    let second = responder(&[A, B], "second");
    let proxy = Proxy::start(&mount(&[&first.url, &second.url])).await;
    proxy.entity(A).await.expect(200, "first");
    assert_eq!(second.count(), 0);
    let got = proxy.entity(B).await;
    got.expect(200, "second");
    assert_eq!(
        got.header("cache-control"),
        "max-age=30",
        "it holds only as long as the first one's 404"
    );
    assert_eq!(proxy.entity(C).await.status, 404);
}

#[tokio::test]
async fn a_failing_upstream_is_passed_over_but_rules_out_404() {
    let dead = DeadPort::new();
    let second = responder(&[B], "second");
    let proxy = Proxy::start(&mount(&[&dead.url, &second.url])).await;
    let got = proxy.entity(B).await;
    assert_eq!(
        (got.status, got.header("cache-control")),
        (200, "max-age=0")
    );
    proxy.entity(C).await.expect(502, "cannot connect");
}

#[tokio::test]
async fn without_pass_over_only_an_earlier_404_lets_the_search_go_on() {
    let first = responder(&[], "");
    let second = responder(&[A, B], "second");
    let proxy =
        Proxy::start(&mount(&[&first.url, &second.url]).replacen('\n', "\npass_over = false\n", 1))
            .await;
    proxy.entity(A).await;
    first.break_down();
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "second");
    assert_eq!(proxy.entity(B).await.status, 502);
}

#[tokio::test]
async fn a_slow_upstream_that_said_404_holds_up_only_what_no_other_has() {
    let first = responder(&[], "");
    let second = responder(&[A], "second");
    let proxy = Proxy::start(&format!(
        "{}{IMPATIENT}[[mdq.upstream]]\nurl = '{}'",
        mount(&[&first.url]),
        second.url
    ))
    .await;
    assert_eq!(
        [proxy.entity(A).await.status, proxy.entity(B).await.status],
        [200, 404]
    );
    let gate = Gate::new();
    first.answer(metadata(entity(B, "late")).after(&gate));
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "second");

    let before = second.count();
    let waiting = tokio::spawn(proxy.entity(B).into_future());
    eventually(async || second.count() > before).await;
    gate.cancel();
    waiting.await.unwrap().expect(200, "late");
}

#[tokio::test]
async fn a_body_that_fails_its_check_is_an_outage_with_a_reason() {
    for (body, reason) in [
        (entity(B, ""), "another entity"),
        (aggregate("", &[entity(B, "")]), "another entity"),
        (
            entity_with(A, "", r#"validUntil="2001-01-01T00:00:00Z""#),
            "expired at 2001",
        ),
        (
            aggregate(r#"validUntil="2001-01-01T00:00:00Z""#, &[entity(A, "")]),
            "expired at 2001",
        ),
        (
            aggregate(
                "",
                &[A, B].map(|id| entity_with(id, "", r#"validUntil="2001-01-01T00:00:00Z""#)),
            ),
            "expired at 2001",
        ),
        (entity_with(A, "", r#"validUntil="soon""#), "validUntil"),
        (entity(A, "").replace(MD, "urn:other"), "root element"),
        (entity(A, "").replace("</Entity", "</Other"), "not SAML"),
        (entity(A, "") + &entity(A, ""), "several root"),
        (entity(A, "") + "trailing", "outside the root"),
        (entity(A, "&nbsp;"), "reference"),
        (entity(A, "\u{1}"), "character"),
        (entity(A, "\u{ffff}"), "character"),
        (entity_with(A, "", "1a='1'"), "name is malformed"),
        (entity_with(A, "", "a:b:c='1'"), "name is malformed"),
        (entity_with(A, "", "a='<'"), "attribute value"),
        (entity_with(A, "", "a='&b;'"), "reference"),
        (entity_with(A, "", "x:y='z'"), "prefix x"),
        (entity_with(A, "", "a='1' a='2'"), "duplicate"),
        (String::new(), "empty"),
    ] {
        before(metadata(body))
            .await
            .0
            .entity(A)
            .await
            .expect(502, reason);
    }
}

#[tokio::test]
async fn an_empty_aggregate_is_an_absence() {
    assert_eq!(
        before(metadata(aggregate("", &[])))
            .await
            .0
            .entity(A)
            .await
            .status,
        404
    );
}

#[tokio::test]
async fn a_named_collection_is_served_whole() {
    let collection = aggregate("", &[entity(A, ""), entity(B, "")]);
    let (proxy, _upstream) = before(metadata(collection.clone())).await;
    assert_eq!(proxy.entity("sps").await.text(), collection);
    assert_eq!(proxy.get("/mdq/entities/idps/all").await.text(), collection);
}

#[tokio::test]
async fn a_scoped_upstream_cannot_answer_for_others_in_any_way() {
    let upstream = responder(&[A, B], "scoped");
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + "scope = 'https://a.example/*'")).await;
    assert_eq!((proxy.entity(B).await.status, upstream.count()), (404, 0));
    assert_eq!(
        [
            proxy.entity(&hashed(B)).await.status,
            proxy.entity(A).await.status
        ],
        [404, 200]
    );
    assert_eq!(
        contents(proxy.get("/mdq/entities").await.text()),
        [format!("{A} scoped")]
    );
    upstream.answer(metadata(aggregate(
        "",
        &[entity(A, "listed"), entity(B, "listed")],
    )));
    assert_eq!(
        contents(proxy.get("/mdq/entities/sps/all").await.text()),
        [format!("{A} listed")]
    );
    proxy
        .entity("https://a.example/other")
        .await
        .expect(502, "another entity");
}

#[tokio::test]
async fn the_statuses_of_the_protocol() {
    let (proxy, _upstream) = before(metadata(entity(A, ""))).await;
    let got = proxy.entity(A).method(Method::DELETE).await;
    assert_eq!((got.status, got.header("allow")), (405, "GET, HEAD"));
    assert_eq!(
        before(Answer::status(406)).await.0.entity(A).await.status,
        406
    );
    assert!(
        raw(proxy.address, "GET /mdq/entities/x HTTP/1.0\r\n\r\n")
            .await
            .starts_with("HTTP/1.0 505")
    );
    for (name, value, status, content_type) in [
        ("accept", "*/*", 200, SAML),
        (
            "accept",
            "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8",
            200,
            SAML,
        ),
        ("accept", "application/json, application/*;q=0.1", 200, SAML),
        (
            "accept",
            "text/xml, application/samlmetadata+xml;q=0.1",
            200,
            "text/xml",
        ),
        ("accept", "image/png", 406, "text/plain; charset=utf-8"),
        ("accept-charset", "iso-8859-1, UTF-8;q=0.1", 200, SAML),
        (
            "accept-charset",
            "iso-8859-1",
            406,
            "text/plain; charset=utf-8",
        ),
    ] {
        let got = proxy.entity(A).with(name, value).await;
        assert_eq!(
            (got.status, got.header("content-type")),
            (status, content_type),
            "{value}"
        );
    }
}

fn discovery(names: &'static [&str]) -> Upstream {
    Upstream::new(move |seen| match seen.header("accept") {
        Some("application/json") => Answer::json(
            200,
            &names
                .iter()
                .map(|name| json!({"entityID": name, "q": seen.values("q")}))
                .collect(),
        ),
        _ => knowing(&[A], "xml")(seen),
    })
}

#[tokio::test]
async fn another_media_type_is_cached_apart_with_its_query() {
    let upstream = discovery(&[A]);
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    let ask = async |query| {
        proxy
            .get(&format!("/mdq/entities/?q={query}"))
            .with("accept", "application/json, */*;q=0.5")
            .await
    };
    for query in ["one", "two", "one"] {
        assert_eq!(ask(query).await.json()[0]["q"], json!([query]));
    }
    assert_eq!(upstream.count(), 2);
    proxy.get("/mdq/entities").await.expect(200, "xml");
}

#[tokio::test]
async fn the_discovery_lists_of_several_upstreams_merge() {
    let first = discovery(&[A, B]);
    let second = discovery(&[B, C]);
    let proxy = Proxy::start(&mount(&[&first.url, &second.url])).await;
    let list = proxy
        .get("/mdq/entities")
        .with("accept", "application/json")
        .await
        .json();
    assert_eq!(
        list.as_array()
            .unwrap()
            .iter()
            .map(|row| &row["entityID"])
            .collect::<Vec<_>>(),
        [A, B, C]
    );
}

#[tokio::test]
async fn a_restricted_upstream_gives_unchecked_types_only_when_allowed() {
    let upstream = discovery(&[A]);
    for (keys, status) in [
        ("scope = 'https://*'", 406),
        ("scope = 'https://*'\nallow_unchecked_types = true", 200),
    ] {
        let proxy = Proxy::start(&(mount(&[&upstream.url]) + keys)).await;
        assert_eq!(
            proxy
                .entity(A)
                .with("accept", "application/json")
                .await
                .status,
            status
        );
    }
}

#[tokio::test]
async fn a_lower_upstream_cannot_speak_in_another_type_for_a_higher_ones_entity() {
    let higher = responder(&[A], "xml");
    let lower = Upstream::always(Answer::new(
        200,
        "application/json; charset=ISO-8859-1",
        "[]",
    ));
    for keys in ["", "scope = 'https://*'"] {
        let proxy = Proxy::start(&format!(
            "{}{keys}\n[[mdq.upstream]]\nurl = '{}'",
            mount(&[&higher.url]),
            lower.url
        ))
        .await;
        let ask = |id| proxy.entity(id).with("accept", "application/json");
        assert_eq!(ask(A).await.status, 406);
        assert_eq!(
            ask(B).await.header("content-type"),
            "application/json; charset=ISO-8859-1"
        );
        assert_eq!(ask(B).with("accept-charset", "utf-8").await.status, 406);
    }
}

#[tokio::test]
async fn scripts_from_any_origin_may_read_an_open_mount() {
    let upstream = responder(&[A], "");
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    let preflight = proxy.entity(A).method(Method::OPTIONS);
    let preflight = preflight.with("access-control-request-method", "GET");
    for (ask, status) in [
        (proxy.entity(A), 200),
        (proxy.entity(B), 404),
        (preflight, 204),
    ] {
        let got = ask.await;
        assert_eq!(got.status, status);
        assert_eq!(got.header("access-control-allow-origin"), "*");
    }
    assert_eq!(proxy.entity(A).method(Method::OPTIONS).await.status, 405);
}

#[tokio::test]
async fn scripts_from_other_origins_may_not_read_a_restricted_mount() {
    let upstream = responder(&[A], "");
    let folder = Folder::new();
    folder.write(
        "users",
        format!("app:{}", bcrypt::hash("secret", 4).unwrap()),
    );
    let restricted = mount_of("access.htpasswd = 'users'", &[&trusted(&upstream)]);
    let toml = format!("trusted_proxies = ['127.0.0.1']\n{restricted}");
    let proxy = Proxy::start_in(&folder, &toml).await;
    let ask = proxy.entity(A).with("x-forwarded-proto", "https");
    let got = ask.login("app:secret").await;
    assert_eq!(got.status, 200);
    assert_eq!(got.header("access-control-allow-origin"), "");
}
