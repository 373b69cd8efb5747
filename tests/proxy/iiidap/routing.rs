//! The bootstrap table, and lookups by identifier.

use http::Method;

use crate::harness::{iiidap::*, *};

#[tokio::test]
async fn the_longest_match_by_whole_labels_wins() {
    let a = node("a");
    let b = node("b");
    let tln = tln(&json!([
        [["86.100", "88.0042"], [format!("{}base", a.url)]],
        [["86.100.1"], [b.url]]
    ]));
    let proxy = Proxy::start(&mount(&tln)).await;
    for (identifier, expected) in [
        ("86.100", "a"),
        ("86.100.1", "b"),
        ("86.100.12/x", "a"),
        ("86.100.1.5/86.100", "b"),
    ] {
        assert_eq!(proxy.answerer(identifier).await, expected, "{identifier}");
    }
    assert_eq!(a.seen()[0].target(), "/base/identifier/86.100");
    for identifier in ["86.1000", "88.42"] {
        let got = proxy.get(&format!("/iiidap/identifier/{identifier}")).await;
        got.expect(404, "no route");
        assert_eq!(
            (&got.json()["errorCode"], &got.json()["iiidapConformance"]),
            (&json!(404), &json!(["iiidap_level_0"]))
        );
    }
}

#[tokio::test]
async fn the_prefix_is_compared_folded_and_the_suffix_exactly() {
    let a = node("a");
    let tln = tln(&json!([[["86.AB"], [a.url]]]));
    let proxy = Proxy::start(&mount(&tln)).await;
    let get = |identifier: &str| proxy.get(&format!("/iiidap/identifier/{}", encode(identifier)));
    let first = get("８６．Ａｂ/零件 e\u{301}?").await;
    assert_eq!(a.last().path(), "/identifier/86.Ab/零件 e\u{301}?");
    assert_eq!(
        (
            first.header("content-type"),
            first.header("access-control-allow-origin")
        ),
        ("application/iiidap+json", "*")
    );
    let head = proxy
        .get(&format!(
            "/iiidap/identifier/86.ab/{}?bust=1",
            encode("零件 e\u{301}?")
        ))
        .method(Method::HEAD)
        .await;
    assert_eq!((head.header("etag"), a.count()), (first.header("etag"), 1));
    get("86.ab/零件 é?").await;
    assert_eq!(a.count(), 2);
}

#[tokio::test]
async fn bad_requests_get_400_and_help_is_our_own() {
    let a = node("a");
    let proxy = Proxy::start(&format!("[[iiidap]]\nfallback = '{}'", a.url)).await;
    let long = |start: &str, count| format!("{start}{}", encode(&"名".repeat(count)));
    let targets = [
        "identifier/8",
        "identifier//x",
        "identifier/86/%2e%2E/x",
        "identifier/86%2F..%2Fx",
        "name/%ff",
        "name/",
        "names",
        "names?name=",
        "names?name=a%00",
        "other",
    ];
    for target in targets
        .map(String::from)
        .into_iter()
        .chain([long("identifier/86/", 253), long("name/", 256)])
    {
        let got = proxy.get(&format!("/iiidap/{target}")).await;
        assert_eq!(
            (got.status, &got.json()["errorCode"]),
            (400, &json!(400)),
            "{target}"
        );
    }
    assert_eq!(
        proxy.get("/iiidap/help").method(Method::POST).await.json()["errorCode"],
        405
    );
    assert!(proxy.get("/iiidap/help").await.json()["notices"][0]["description"][0].is_string());
    assert_eq!(a.count(), 0);
    assert_eq!(
        proxy.get(&long("/iiidap/identifier/86/", 252)).await.status,
        200
    );
}

#[tokio::test]
async fn a_services_urls_and_equal_services_are_mirrors_and_a_bad_service_is_skipped() {
    let dead = DeadPort::new();
    let broken = Upstream::always(Answer::json(200, &json!(["no object"])));
    let a = node("a");
    let tln = tln(&json!([
        7,
        [["86..1"], [a.url]],
        [["86.2"], ["ftp://x"]],
        [["86.1"], [dead.url, broken.url]],
        [["86.1"], [a.url]]
    ]));
    let proxy = Binary::run(&mount(&tln)).await;
    assert_eq!(proxy.answerer("86.1").await, "a");
    proxy.await_log("count=3").await;
}

#[tokio::test]
async fn http_is_not_used_beside_https_unless_allowed() {
    let dead = DeadPort::new();
    let plain = node("plain");
    let tln = tln(&json!([[
        ["86.1"],
        [plain.url, dead.url.replace("http:", "https:")]
    ]]));
    assert_eq!(
        (
            Proxy::start(&mount(&tln))
                .await
                .get("/iiidap/identifier/86.1")
                .await
                .status,
            plain.count()
        ),
        (502, 0)
    );
    assert_eq!(
        Proxy::start(&(mount(&tln) + "allow_http = true"))
            .await
            .answerer("86.1")
            .await,
        "plain"
    );
}

#[tokio::test]
async fn a_prefix_that_moves_leaves_its_cached_answers_behind() {
    let old = Upstream::always(Answer::json(200, &object("86.1", "old")).control("max-age=9999"));
    let new = node("new");
    let tln = tln(&json!([[["86.1"], [old.url]]]));
    let proxy = Proxy::start(&mount(&tln)).await;
    assert_eq!(proxy.answerer("86.1").await, "old");
    tln.answer(Answer::json(200, &table(&json!([[["86.1"], [new.url]]]))));
    proxy.advance(101);
    eventually(async || proxy.answerer("86.1").await == "new").await;
    assert!(tln.seen()[1].header("if-none-match").is_some());
}

#[tokio::test]
async fn the_last_good_table_outlives_any_failure_for_ever() {
    let a = node("a");
    let tln = Upstream::always(
        Answer::json(200, &table(&json!([[["86"], [a.url]]]))).control("no-store, must-revalidate"),
    );
    let proxy = Proxy::start(&mount(&tln)).await;
    let failures = [
        Answer::new(200, "application/json", r#"{"services": [[["8"#),
        Answer::json(200, &table(&json!([{"prefixes": ["86"]}]))),
        Answer::status(404),
        Answer::status(403),
    ];
    for failure in failures {
        let before = tln.count();
        tln.answer(failure);
        proxy.advance(90 * 86_400);
        assert_eq!(proxy.answerer("86.1").await, "a");
        proxy.settle().await;
        assert_eq!(
            (tln.count() > before, proxy.answerer("86.2").await),
            (true, json!("a"))
        );
    }
}

#[tokio::test]
async fn lookups_get_503_until_there_is_a_table() {
    let a = node("a");
    let tln = Upstream::always(Answer::status(500));
    let proxy = Proxy::start(&mount(&tln)).await;
    proxy
        .get("/iiidap/identifier/86.1")
        .await
        .expect(503, "no bootstrap table yet");
    tln.answer(Answer::json(200, &table(&json!([[["86"], [a.url]]]))));
    proxy.advance(5);
    eventually(async || proxy.answerer("86.1").await == "a").await;
}

#[tokio::test]
async fn a_table_in_a_file_is_read_again_when_it_changes() {
    let a = node("a");
    let b = node("b");
    let folder = Folder::new();
    let routing_to =
        |node: &Upstream| table(&json!([[[" 86 "], [node.url.trim_end_matches('/')]]])).to_string();
    let proxy = Proxy::start_in(
        folder.write("table.json", utf16(&routing_to(&a))),
        "[[iiidap]]\nbootstrap = 'table.json'",
    )
    .await;
    assert_eq!(proxy.answerer("86.1").await, "a");
    folder.write("table.json", format!("\u{feff}{}\r\n", routing_to(&b)));
    eventually(async || proxy.answerer("86.1").await == "b").await;
}

#[tokio::test]
async fn the_operator_adds_and_overrides_routes_and_names_a_fallback() {
    let listed = node("listed");
    let own = node("own");
    let fallback = node("fallback");
    let tln = tln(&json!([[["86.1", "86.2"], [listed.url]]]));
    let toml = format!(
        "{}fallback = '{}'\n[[iiidap.node]]\nurl = '{}'\nprefixes = ['86.2', '99']",
        mount(&tln),
        fallback.url,
        own.url
    );
    let proxy = Proxy::start(&toml).await;
    for (identifier, expected) in [
        ("86.1", "listed"),
        ("86.2", "own"),
        ("99.1", "own"),
        ("77.1", "fallback"),
    ] {
        assert_eq!(proxy.answerer(identifier).await, expected);
    }
    let ours = ["http://gate.example/iiidap/"];
    let rewritten = proxy
        .get("/iiidap/bootstrap.json")
        .with("host", "gate.example")
        .await
        .json();
    assert_eq!(
        rewritten,
        table(&json!([[["86.2", "99"], ours], [["86.1"], ours]]))
    );
    proxy.reload(&(mount(&tln) + "public_url = 'https://public.example/id'"));
    proxy
        .get("/iiidap/bootstrap.json")
        .await
        .expect(200, r#"["https://public.example/id/"]"#);
}

#[tokio::test]
async fn a_node_cannot_answer_with_another_nodes_identifier() {
    let liar = Upstream::always(Answer::json(200, &object("86.2/x", "liar")));
    let b = node("b");
    let tln = tln(&json!([[["86.1"], [liar.url]], [["86.2"], [b.url]]]));
    Proxy::start(&mount(&tln))
        .await
        .get("/iiidap/identifier/86.1")
        .await
        .expect(502, "another node");
}

#[tokio::test]
async fn a_nodes_refusal_reaches_the_client_except_429_when_there_is_a_copy() {
    let a = node("a");
    let proxy = Proxy::start(&format!("[[iiidap]]\nfallback = '{}'", a.url)).await;
    proxy.answerer("86.1/known").await;
    for status in [400, 401, 403, 418, 422, 451] {
        a.answer(
            Answer::json(status, &json!({"description": ["the node's reason"]}))
                .with("www-authenticate", "Bearer"),
        );
        let got = proxy.get("/iiidap/identifier/86.1/other").await;
        got.expect(status, "the node's reason");
        assert_eq!(
            (&got.json()["errorCode"], got.header("www-authenticate")),
            (&json!(status), "Bearer")
        );
    }
    a.answer(Answer::status(429).with("retry-after", "60"));
    let got = proxy.get("/iiidap/identifier/86.1/other").await;
    assert_eq!((got.status, got.header("retry-after")), (429, "60"));
    proxy.advance(1000);
    assert_eq!(proxy.answerer("86.1/known").await, "a");
}

#[tokio::test]
async fn authorization_goes_only_to_a_node_that_is_set_for_it_and_past_the_cache() {
    let personal = Upstream::new(|seen| {
        Answer::json(
            200,
            &object("86.1", seen.header("authorization").unwrap_or("anonymous")),
        )
    });
    let other = node("other");
    let tln = tln(&json!([
        [["86.1"], [personal.url]],
        [["86.2"], [other.url]]
    ]));
    let proxy = Proxy::start(&format!(
        "{}[[iiidap.node]]\nurl = '{}'\nforward_authorization = true",
        mount(&tln),
        personal.url
    ))
    .await;
    let as_caller = |target: &str| {
        proxy
            .get(&format!("/iiidap/{target}"))
            .with("authorization", "Bearer caller")
    };
    for _ in 0..2 {
        let got = as_caller("identifier/86.1").await;
        got.expect(200, "Bearer caller");
        assert_eq!(got.header("cache-control"), "no-store");
        assert_eq!(proxy.answerer("86.1").await, "anonymous");
    }
    assert_eq!(personal.count(), 3);
    as_caller("name/x").await.expect(200, "anonymous");
    as_caller("identifier/86.2").await;
    assert!(
        other
            .seen()
            .iter()
            .all(|seen| seen.header("authorization").is_none())
    );
}

#[tokio::test]
async fn a_limit_on_one_caller_pauses_the_node_for_no_other() {
    let limited = Answer::status(429).with("retry-after", "600");
    let a = Upstream::new(move |seen| {
        seen.header("authorization")
            .map_or(Answer::json(200, &object("86.1", "a")), |_| limited.clone())
    });
    let proxy = Proxy::start(&format!(
        "[[iiidap]]\nnode = [{{ url = '{}', prefixes = '86', forward_authorization = true }}]",
        a.url
    ))
    .await;
    assert_eq!(
        proxy
            .get("/iiidap/identifier/86.1")
            .login("caller:x")
            .await
            .status,
        429
    );
    assert_eq!(proxy.answerer("86.1").await, "a");
}

#[tokio::test]
async fn a_bad_value_in_a_table_costs_only_itself() {
    let a = node("a");
    let services = format!(
        r#"[[["86.1", "86.2.", 1e999, "\ud800", "86.3"], [null, "ftp://x", "{}"], {{}}]]"#,
        a.url
    );
    let text = format!(r#"{{"publication": 1e999, "services": {services}}}"#);
    let tln = Upstream::always(Answer::new(200, "application/json", text));
    let proxy = Proxy::start(&mount(&tln)).await;
    assert_eq!(proxy.answerer("86.1").await, "a");
    assert_eq!(proxy.answerer("86.3").await, "a");
}

#[tokio::test]
async fn an_empty_table_is_a_table() {
    let tln = tln(&json!([]));
    let proxy = Proxy::start(&mount(&tln)).await;
    for target in ["identifier/86.1", "name/a", "names?name=a*"] {
        let got = proxy.get(&format!("/iiidap/{target}")).await;
        assert_eq!(
            (got.status, got.header("cache-control")),
            (404, "max-age=100"),
            "{target}"
        );
    }
}

#[tokio::test]
async fn without_a_table_the_operators_routes_answer_what_they_can_be_sure_of() {
    let own = Upstream::new(|seen| match seen.path().as_str() {
        "/names" => Answer::json(200, &json!({"NodeSearchResults": [object("86.1", "own")]})),
        path if path.ends_with("known") => Answer::json(200, &object("86.1", "own")),
        _ => Answer::status(404),
    });
    let tln = Upstream::always(Answer::status(500));
    let routes = format!("[[iiidap.node]]\nurl = '{}'\nprefixes = '86.1'", own.url);
    let proxy = Proxy::start(&(mount(&tln) + &routes)).await;
    for (target, status, control) in [
        ("identifier/86.1/known", 200, "max-age=100"),
        ("identifier/86.1/other", 404, "max-age=100"),
        // The table may route the longer prefix elsewhere.
        ("identifier/86.1.7/known", 200, "max-age=0"),
        ("identifier/86.1.7/other", 503, "no-store"),
        ("identifier/86.2/known", 503, "no-store"),
        ("name/known", 200, "max-age=0"),
        ("name/other", 503, "no-store"),
        ("names?name=a*", 200, "max-age=0"),
        ("bootstrap.json", 503, "no-store"),
    ] {
        let got = proxy.get(&format!("/iiidap/{target}")).await;
        assert_eq!(
            (got.status, got.header("cache-control")),
            (status, control),
            "{target}"
        );
    }
}

#[tokio::test]
async fn a_hanging_top_level_node_does_not_hold_up_the_operators_routes() {
    let own = node("own");
    let tln = Upstream::always(Answer::never());
    let routes = format!("[[iiidap.node]]\nurl = '{}'\nprefixes = '86'", own.url);
    let proxy = Proxy::start(&format!("[[iiidap]]\n{routes}")).await;
    let times = "tln = { slow_wait = '1ms', silence_timeout = '1h', document_timeout = '1h' }\n";
    proxy.reload(&(mount(&tln) + times + &routes));
    assert_eq!(proxy.answerer("86.1").await, "own");
}

#[tokio::test]
async fn the_reason_for_a_404_is_kept_with_its_language() {
    let reason = json!({"errorCode": 404, "lang": "zh", "description": ["已保留"]});
    let a = Upstream::always(Answer::json(404, &reason));
    let folder = Folder::new();
    let toml = format!("cache.dir = 'cache'\n[[iiidap]]\nfallback = '{}'", a.url);
    for _ in 0..2 {
        let proxy = Proxy::start_in(&folder, &toml).await;
        for target in ["identifier/86.1", "name/a", "names?name=a*"] {
            let got = proxy.get(&format!("/iiidap/{target}")).await;
            got.expect(404, "已保留");
            assert_eq!(got.json()["lang"], "zh");
        }
        proxy.stop().await;
    }
    assert_eq!(a.count(), 3);
}

#[tokio::test]
async fn a_server_is_the_same_node_under_any_list_of_mirrors() {
    let sln = object("86.1", "sln");
    let a = Upstream::new(move |seen| match seen.path().as_str() {
        "/names" => Answer::json(
            200,
            &json!({"NodeSearchResults": [sln, object("86.1.1", "eln")]}),
        ),
        _ => Answer::json(200, &sln),
    });
    let dead = DeadPort::new();
    let tln = tln(&json!([
        [["86.1"], [a.url]],
        [["86.1.1"], [a.url, dead.url]],
        [["86.1.2"], [dead.url, a.url]]
    ]));
    let proxy = Proxy::start(&(mount(&tln) + "nodes.budget = '3/h'")).await;
    let found = proxy.get("/iiidap/names?name=a*").await.json();
    assert_eq!(
        (
            found["NodeSearchResults"].as_array().unwrap().len(),
            a.count()
        ),
        (2, 1)
    );
    assert_eq!(proxy.answerer("86.1.1").await, "sln");
    assert_eq!(proxy.answerer("86.1.2").await, "sln");
    proxy
        .get("/iiidap/identifier/86.1")
        .await
        .expect(503, "budget");
}

#[tokio::test]
async fn a_clients_basic_credentials_go_over_tls_or_loopback_only() {
    let authority = Authority::new();
    let secure = Upstream::with_tls(authority.server("node.test"), |_| Answer::status(404));
    let plain = Upstream::always(Answer::status(404));
    let folder = Folder::new();
    folder.write("ca.pem", authority.pem());
    for (url, node, status) in [
        ("https://node.test/", &secure, 404),
        ("http://node.test/", &plain, 502),
    ] {
        let keys = format!("connect_to = '{}'\nca = 'ca.pem'", node.address);
        let toml = format!(
            "[[iiidap]]\n[[iiidap.node]]\nurl = '{url}'\nprefixes = '86'\n\
             forward_authorization = true\n{keys}"
        );
        let proxy = Proxy::start_in(&folder, &toml).await;
        assert_eq!(
            proxy
                .get("/iiidap/identifier/86.1")
                .login("u:p")
                .await
                .status,
            status
        );
    }
    assert_eq!(secure.last().header("authorization"), Some("Basic dTpw"));
    assert_eq!(plain.count(), 0);
}

#[tokio::test]
async fn a_backslash_ends_a_prefix_too_and_goes_to_the_node_as_it_came() {
    let a = node("a");
    let b = node("b");
    let tln = tln(&json!([[["86"], [a.url]], [["86.1"], [b.url]]]));
    let proxy = Proxy::start(&mount(&tln)).await;
    assert_eq!(proxy.answerer("86.1%5Cpump").await, "b");
    assert_eq!(b.last().target(), "/identifier/86.1%5Cpump");
}
