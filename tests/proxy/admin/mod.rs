//! What the operator is told: the admin listener, and the log.

mod browser;
mod changes;
mod explain;
mod help_desk;
mod logs;
mod portrait;
mod status_page;
mod verdict;

use std::{
    io::Write,
    process::{Command, Stdio},
};

use crate::harness::{
    anchor::{self, Anchor, Dialect, member},
    saml::*,
    *,
};

/// A mount of each protocol.
struct Site {
    proxy: Binary,
    first: Upstream,
    second: Upstream,
    node: Upstream,
    anchor: Anchor,
    _tln: Upstream,
}

impl Site {
    async fn new() -> Self {
        let first = responder(&[A], "v1");
        let second = responder(&[B], "v1");
        let node = iiidap::node("node");
        let tln = iiidap::tln(&json!([[["86"], [node.url]]]));
        let anchor = Anchor::new([1], Dialect::Plain);
        let proxy = Binary::run(
            &(mount(&[&first.url, &second.url])
                + &iiidap::mount(&tln)
                + &anchor::mount("", &[&anchor])),
        )
        .await;
        Self {
            proxy,
            first,
            second,
            node,
            anchor,
            _tln: tln,
        }
    }

    /// Asks for something from each upstream, and returns how many requests each has had.
    async fn visit(&self) -> [usize; 4] {
        let fetch = format!("/federation/fetch?sub={}", member(1));
        for ask in [
            self.proxy.entity(A),
            self.proxy.entity(B),
            self.proxy.get("/iiidap/identifier/86.1/X"),
            self.proxy.get(&fetch),
        ] {
            assert_eq!(ask.await.status, 200);
        }
        [
            self.first.count(),
            self.second.count(),
            self.node.count(),
            self.anchor.asked("/fetch").len(),
        ]
    }
}

#[tokio::test]
async fn metrics_and_status_count_what_happened() {
    let site = Site::new().await;
    assert_eq!(site.visit().await, site.visit().await);
    let metrics = site.proxy.admin("/metrics").await;
    for line in [
        r#"metagate_requests_total{mount="/mdq/",outcome="hit",code="200"} 2"#,
        r#"metagate_requests_total{mount="/mdq/",outcome="miss",code="200"} 2"#,
        r#"metagate_request_duration_seconds_bucket{mount="/mdq/",le="+Inf"} 4"#,
        r#"metagate_cache_entries{cache="absences"} 1"#,
        r#"metagate_bootstrapped_nodes{condition="up"} 1"#,
        &format!(
            r#"metagate_upstream_requests_total{{upstream="{}"}} 2"#,
            site.first.url
        ),
        &format!(
            r#"metagate_held_age_seconds{{mount="/federation/",kind="listing",upstream="{}"}}"#,
            site.anchor.url
        ),
    ] {
        metrics.expect(200, line);
    }
    assert!(
        !metrics.text().contains(&site.node.url),
        "a table must not add series"
    );
    let status = site.proxy.status().await;
    assert_eq!(
        (
            &status["mounts"][0]["hit_ratio"],
            &status["mounts"][1]["holdings"][0]["state"]
        ),
        (&json!(0.5), &json!("fresh"))
    );
    site.proxy.admin("/").await.expect(200, "All is well");
    assert_eq!(site.proxy.get("/metrics").await.status, 404);
}

#[tokio::test]
#[ignore = "needs promtool; run with --ignored"]
async fn promtool_accepts_the_metrics() {
    let site = Site::new().await;
    site.visit().await;
    let metrics = site.proxy.admin("/metrics").await;
    let mut promtool = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .unwrap();
    promtool
        .stdin
        .take()
        .unwrap()
        .write_all(&metrics.body)
        .unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[tokio::test]
async fn the_page_shows_an_outage_with_the_upstreams_words_as_text() {
    let (proxy, upstream) = before(metadata(entity(A, "v1"))).await;
    proxy.entity(A).await;
    upstream.answer(metadata(entity("&lt;script>", "")));
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "v1");
    let page = proxy.admin("/").await;
    page.expect(200, "another entity, &lt;script&gt;");
    page.expect(200, "Upstreams served stale: 1");
    assert_eq!(
        proxy.status().await["served_stale"][0]["upstream"],
        upstream.url
    );
}

#[tokio::test]
async fn a_purge_drops_what_it_names_and_nothing_else() {
    let site = Site::new().await;
    let mut counts = site.visit().await;
    for (order, refetched) in [
        (json!({"identifier": A}), [1, 0, 0, 0]),
        (json!({"identifier": hashed(B)}), [1, 1, 0, 0]),
        (
            json!({"identifier": B, "upstream": site.second.url}),
            [0, 1, 0, 0],
        ),
        (json!({"identifier": "86.1/X"}), [0, 0, 1, 0]),
        (json!({"identifier": member(1)}), [0, 0, 0, 1]),
        (
            json!({"upstream": site.first.url.trim_end_matches('/')}),
            [2, 0, 0, 0],
        ),
        (json!({"mount": "/iiidap/"}), [0, 0, 1, 0]),
        (json!({"mount": "/mdq"}), [2, 1, 0, 0]),
    ] {
        site.proxy
            .purge(order.clone())
            .await
            .expect(200, r#""stores_told":true"#);
        counts = std::array::from_fn(|index| counts[index] + refetched[index]);
        assert_eq!(site.visit().await, counts, "{order}");
    }
    for (order, status) in [
        (json!({}), 400),
        (json!({"entity": A}), 400),
        (json!({"mount": "/x/"}), 404),
        (json!({"upstream": "x"}), 404),
    ] {
        assert_eq!(site.proxy.purge(order).await.status, status);
    }
}

#[tokio::test]
async fn a_fetch_that_began_before_a_purge_is_not_kept() {
    let gate = Gate::new();
    let (proxy, upstream) = before(metadata(entity(A, "old")).after(&gate)).await;
    let early = tokio::spawn(proxy.entity(A).into_future());
    eventually(async || upstream.count() == 1).await;
    upstream.answer(metadata(entity(A, "new")));
    proxy.purge(json!({"identifier": A})).await;
    proxy.entity(A).await.expect(200, "new");
    gate.cancel();
    early.await.unwrap().expect(200, "old");
    proxy.entity(A).await.expect(200, "new");
}

#[tokio::test]
async fn a_page_from_another_origin_cannot_purge() {
    let upstream = responder(&[A], "v1");
    let proxy = Binary::run(&mount(&[&upstream.url])).await;
    proxy.entity(A).await;
    let purge = |content_type| {
        proxy
            .admin("/purge")
            .post(content_type, json!({"mount": "/mdq/"}).to_string())
    };
    purge("application/json")
        .with("origin", "https://evil.example")
        .await
        .expect(403, "another origin");
    purge("application/json")
        .with("origin", "http://rebound.example")
        .with("host", "rebound.example")
        .await
        .expect(403, "localhost");
    purge("text/plain").await.expect(415, "application/json");
    proxy.admin("/purge?mount=/mdq/").await.expect(405, "POST");
    assert_eq!(
        proxy.entity(A).await.header("cache-status"),
        "metagate; hit"
    );
}

#[tokio::test]
async fn a_token_guards_everything_but_the_health_checks() {
    let upstream = responder(&[A], "v1");
    let toml = format!(
        "admin.token = {{ file = 'token' }}\n{}",
        mount(&[&upstream.url])
    );
    let proxy = Binary::run_in(Folder::new().write("token", "t0ken\r\n"), &toml).await;
    for target in ["/", "/status", "/metrics"] {
        assert_eq!(
            [
                proxy.admin(target).await.status,
                proxy.admin(target).login("t0ken:x").await.status
            ],
            [401, 401]
        );
        assert_eq!(
            proxy
                .admin(target)
                .with("authorization", "Bearer t0ken")
                .with("host", "gate.example")
                .await
                .status,
            200
        );
        assert_eq!(proxy.admin(target).login("anyone:t0ken").await.status, 200);
    }
    assert_eq!(
        [
            proxy.purge(json!({"mount": "/mdq/"})).await.status,
            proxy.admin("/healthz").await.status
        ],
        [401, 200]
    );
}

#[tokio::test]
async fn a_purge_also_drops_a_404_for_the_aggregate() {
    let (proxy, upstream) = before(Answer::status(404)).await;
    assert_eq!(proxy.get("/mdq/entities").await.status, 404);
    upstream.script(knowing(&[A], "v1"));
    proxy.purge(json!({"mount": "/mdq/"})).await;
    proxy.get("/mdq/entities").await.expect(200, "v1");
}

#[tokio::test]
async fn a_host_that_cannot_be_parsed_is_no_name_of_loopback() {
    let upstream = responder(&[], "");
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    for (host, status) in [("a{.rebound.example", 403), ("LocalHost:1", 200)] {
        let got = proxy.admin("/status").with("host", host).await;
        assert_eq!(got.status, status, "{host}");
    }
}
