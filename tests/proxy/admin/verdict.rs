//! The verdict, and the problems behind it.

use std::time::{Duration, UNIX_EPOCH};

use metagate::Clock;
use rcgen::date_time_ymd;

use crate::harness::{saml::*, *};

/// Checks the verdict and the kinds of the problems, and that the metrics and the page say the same.
/// Returns the problems.
pub async fn expect_verdict<P>(proxy: &Proxy<P>, verdict: &str, kinds: &[&str]) -> Value {
    let status = proxy.status().await;
    let problems = status["problems"].as_array().unwrap();
    let found: Vec<_> = problems.iter().map(|problem| &problem["kind"]).collect();
    assert!(
        status["verdict"] == verdict && found == kinds,
        "{problems:#?}"
    );

    let metrics = proxy.admin("/metrics").await;
    metrics.expect(200, &format!("metagate_verdict{{verdict=\"{verdict}\"}} 1"));
    let page = proxy.admin("/").await;
    assert_eq!(page.text().contains("All is well"), verdict == "ok");
    for problem in problems {
        let labels = format!("kind={},severity={}", problem["kind"], problem["severity"]);
        metrics.expect(200, &format!("metagate_problems{{{labels}}} "));
        assert!(!metrics.text().contains(&format!("{{{labels}}} 0")));
        page.expect(200, problem["remedy"].as_str().unwrap());
    }
    status["problems"].clone()
}

#[track_caller]
pub fn expect_cause(problem: &Value, part: &str) {
    assert!(
        problem["cause"].as_str().unwrap().contains(part),
        "{problem:#}"
    );
}

#[tokio::test]
async fn the_verdict_follows_what_clients_get_and_recovers() {
    let upstream = responder(&[A], "v1");
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    proxy.entity(A).await;
    proxy.entity(B).await.expect(404, "");
    proxy.get("/mdq/nothing").await.expect(404, "");
    expect_verdict(&proxy, "ok", &[]).await;

    upstream.break_down();
    for number in 0..10 {
        proxy.entity(&format!("urn:{number}")).await;
    }
    let problems =
        expect_verdict(&proxy, "failing", &["requests_failing", "upstream_failing"]).await;
    expect_cause(&problems[0], "10 of 12 requests failed");
    expect_cause(&problems[0], "500 Internal Server Error");
    let since = &problems[0]["since"];
    assert!(proxy.status().await["upstreams"][0]["down_since"].is_string());

    upstream.script(knowing(&[A, C], "v1"));
    proxy.advance(61);
    proxy.status().await;
    proxy.entity(C).await.expect(200, "v1");
    let problems = expect_verdict(&proxy, "warning", &["requests_failing"]).await;
    assert_eq!(&problems[0]["since"], since);
    proxy.advance(300);
    expect_verdict(&proxy, "ok", &[]).await;
    assert!(proxy.status().await["upstreams"][0]["down_since"].is_null());
}

#[tokio::test]
async fn bad_signatures_are_a_problem_although_their_upstream_is_up() {
    let upstream = responder(&[A], "v1");
    let folder = Folder::new();
    folder.write("signer.pem", Authority::new().pem());
    let toml = mount(&[&upstream.url]) + "certificate = 'signer.pem'";
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.entity(A).await.expect(502, "not signed");
    let problems = expect_verdict(
        &proxy,
        "failing",
        &["requests_failing", "documents_rejected"],
    )
    .await;
    expect_cause(&problems[1], "not signed");
    assert_eq!(problems[1]["subject"], upstream.url);
    proxy.advance(360);
    expect_verdict(&proxy, "ok", &[]).await;
}

#[tokio::test]
async fn stale_service_is_a_problem_only_if_an_upstream_has_failed() {
    let answer = metadata(entity(A, "v1")).control("max-age=100, stale-while-revalidate=100");
    let (proxy, upstream) = before(answer).await;
    proxy.entity(A).await;
    proxy.advance(150);
    assert!(
        proxy
            .entity(A)
            .await
            .header("cache-status")
            .contains("stale")
    );
    proxy.settle().await;
    expect_verdict(&proxy, "ok", &[]).await;

    upstream.break_down();
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "v1");
    expect_verdict(&proxy, "warning", &["upstream_failing", "served_stale"]).await;
}

#[tokio::test]
async fn an_aggregate_that_cannot_be_loaded_is_failing_before_any_client_asks() {
    let folder = Folder::new();
    folder.write("all.xml", "<html/>");
    let proxy = Proxy::start_in(&folder, "[[mdq]]\nupstream = [{ aggregate = 'all.xml' }]").await;
    let problems = expect_verdict(&proxy, "failing", &["load_failing"]).await;
    expect_cause(&problems[0], "not SAML metadata");
}

#[tokio::test]
async fn the_dead_nodes_of_a_table_are_one_problem() {
    let nodes = [DeadPort::new(), DeadPort::new()];
    let tln = iiidap::tln(&json!([[["1"], [nodes[0].url]], [["2"], [nodes[1].url]]]));
    let proxy = Proxy::start(&iiidap::mount(&tln)).await;
    proxy.get("/iiidap/identifier/1/x").await;
    proxy.get("/iiidap/identifier/2/x").await;
    let problems =
        expect_verdict(&proxy, "failing", &["requests_failing", "upstream_failing"]).await;
    expect_cause(&problems[1], "2 in trouble");
}

#[tokio::test]
async fn a_store_that_is_down_is_a_problem() {
    let upstream = responder(&[A], "v1");
    let redis = DeadPort::new();
    let toml = format!(
        "redis.url = 'redis://{}'\n{}",
        redis.host(),
        mount(&[&upstream.url])
    );
    let proxy = Proxy::start(&toml).await;
    proxy.entity(A).await.expect(200, "v1");
    expect_verdict(&proxy, "warning", &["store_down"]).await;
}

#[tokio::test]
async fn a_change_that_is_not_in_force_is_a_problem_until_it_is_put_right() {
    let upstream = responder(&[A], "v1");
    let toml = mount(&[&upstream.url]);
    let proxy = Binary::run(&toml).await;
    proxy.reload(&format!("{toml}scoop = 'x'")).await;
    let problems = expect_verdict(&proxy, "warning", &["configuration_not_in_force"]).await;
    expect_cause(&problems[0], "scoop");
    let metrics = proxy.admin("/metrics").await;
    metrics.expect(200, "metagate_last_reload_successful 0");

    proxy
        .reload(&format!("limits.connections = 50\n{toml}"))
        .await;
    let problems = expect_verdict(&proxy, "warning", &["configuration_not_in_force"]).await;
    expect_cause(&problems[0], "[limits] waits for the next start");

    proxy.reload(&toml).await;
    expect_verdict(&proxy, "ok", &[]).await;
}

const DAY: u64 = 86_400;

/// Valid from 1 January 2030 until that day in the year `end`.
fn certificate(authority: &Authority, end: i32) -> Identity {
    authority.issue_with("a.test", |parameters| {
        parameters.not_before = date_time_ymd(2030, 1, 1);
        parameters.not_after = date_time_ymd(end, 1, 1);
    })
}

/// A clock at 1 November 2030, two months before the shortest of those certificates ends.
fn november() -> Clock {
    Clock::starting_at(UNIX_EPOCH + Duration::from_secs(1_919_721_600))
}

#[tokio::test]
async fn each_kind_of_certificate_is_warned_of_a_month_ahead() {
    let upstream = responder(&[A], "v1");
    let folder = Folder::new();
    let pair = certificate(&Authority::new(), 2031).save(&folder, "own");
    let mdq = mount(&[&upstream.url]);
    let signing =
        format!("{mdq}trusted = true\n[mdq.signing]\ncertificate = 'own.pem'\nkey = 'own.key'");
    for (keys, kind, once_expired) in [
        (format!("{mdq}identity = {pair}"), "client", "failing"),
        (format!("{mdq}certificate = 'own.pem'"), "pinned", "warning"),
        (format!("{mdq}ca = 'own.pem'"), "ca", "warning"),
        (signing, "signing", "warning"),
        (format!("tls.identity = [{pair}]\n{mdq}"), "tls", "failing"),
    ] {
        let proxy = Proxy::start_at(&folder, &keys, november()).await;
        expect_verdict(&proxy, "ok", &[]).await;
        let path = folder.path().join("own.pem");
        let labels = format!("{{kind=\"{kind}_certificate\",subject={path:?}}}");
        let metrics = proxy.admin("/metrics").await;
        metrics.expect(
            200,
            &format!("metagate_expiry_timestamp_seconds{labels} 1924992000"),
        );

        proxy.advance(32 * DAY);
        let problems = expect_verdict(&proxy, "warning", &["expiry"]).await;
        expect_cause(&problems[0], "expires at 2031-01-01T00:00:00Z, in 28 days");
        let metrics = proxy.admin("/metrics").await;
        metrics.expect(200, &format!("metagate_expiry_due{labels} 1"));

        proxy.advance(32 * DAY);
        let problems = expect_verdict(&proxy, once_expired, &["expiry"]).await;
        expect_cause(&problems[0], "expired at 2031-01-01");
    }
}

#[tokio::test]
async fn a_pinned_certificate_whose_successor_is_pinned_too_raises_no_alarm() {
    let upstream = responder(&[A], "v1");
    let folder = Folder::new();
    let authority = Authority::new();
    certificate(&authority, 2031).save(&folder, "old");
    certificate(&authority, 2040).save(&folder, "new");
    let toml = mount(&[&upstream.url]) + "certificate = ['old.pem', 'new.pem']";
    let proxy = Proxy::start_at(&folder, &toml, november()).await;
    proxy.advance(100 * DAY);
    expect_verdict(&proxy, "ok", &[]).await;
}

#[tokio::test]
async fn an_expired_certificate_is_in_the_log_and_in_check_without_anyone_asking() {
    let upstream = responder(&[A], "v1");
    let folder = Folder::new();
    let expired = Authority::new().issue_with("a.test", |parameters| {
        parameters.not_after = date_time_ymd(2020, 1, 1);
    });
    let pair = expired.save(&folder, "own");
    let proxy = Binary::run_in(
        &folder,
        &format!("tls.identity = [{pair}]\n{}", mount(&[&upstream.url])),
    )
    .await;
    let cause = "the TLS certificate expired at 2020-01-01T00:00:00Z";
    proxy.await_log(cause).await;
    proxy.status().await;
    assert_eq!(proxy.log().matches(cause).count(), 1);

    let check = folder
        .command(&["check", "-c", "metagate.toml"])
        .output()
        .unwrap();
    let output = String::from_utf8(check.stdout).unwrap();
    assert!(
        check.status.success() && output.contains(&format!("warning  {cause}")),
        "{output}"
    );
}
