//! The verdict, and the problems behind it.

use std::time::{Duration, UNIX_EPOCH};

use metagate::Clock;
use rcgen::date_time_ymd;

use crate::harness::{
    anchor::{self, Anchor, Dialect, JWT},
    saml::*,
    *,
};

/// Checks the verdict and the kinds of the problems, and that the metrics and the page say the same.
/// Returns the problems.
async fn expect_verdict<P>(proxy: &Proxy<P>, verdict: &str, kinds: &[&str]) -> Value {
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
fn expect_cause(problem: &Value, part: &str) {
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
    let problems = expect_verdict(&proxy, "warning", &["upstream_failing", "served_stale"]).await;
    let end = &proxy.status().await["expiries"][0];
    assert_eq!(end["kind"], "stale_copy");
    expect_cause(
        &problems[1],
        &format!("runs out at {}", end["expires"].as_str().unwrap()),
    );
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

/// An aggregate that is valid for so many `hours` from now.
fn feed(hours: u64) -> Answer {
    metadata(aggregate(&valid_for(3600 * hours), &[entity(A, "v1")]))
}

fn subscription(upstream: &Upstream) -> String {
    format!("[[mdq]]\nupstream = [{{ aggregate = '{}' }}]", upstream.url)
}

/// Lets `hours` pass, and waits until the aggregate has been fetched again.
async fn refresh_after(proxy: &Proxy, hours: u64) {
    proxy.advance(3600 * hours);
    proxy.entity(A).await;
    proxy.settle().await;
}

#[tokio::test]
async fn an_aggregate_that_is_no_longer_renewed_is_warned_of_days_ahead() {
    let upstream = Upstream::always(feed(14 * 24));
    let proxy = Proxy::start(&subscription(&upstream)).await;
    expect_verdict(&proxy, "ok", &[]).await;
    upstream.answer(feed(15 * 24));
    refresh_after(&proxy, 24).await;
    expect_verdict(&proxy, "ok", &[]).await;
    refresh_after(&proxy, 11 * 24 + 1).await;
    let problems = expect_verdict(&proxy, "warning", &["expiry"]).await;
    expect_cause(&problems[0], "the aggregate expires at");
    refresh_after(&proxy, 3 * 24).await;
    let status = proxy.status().await;
    assert_eq!(status["verdict"], "failing");
    assert!(
        status["problems"]
            .to_string()
            .contains("the aggregate expired at")
    );
}

#[tokio::test]
async fn a_short_lived_aggregate_raises_no_alarm_once_it_is_seen_to_be_renewed() {
    let upstream = Upstream::always(feed(6));
    let proxy = Proxy::start(&subscription(&upstream)).await;
    expect_verdict(&proxy, "warning", &["expiry"]).await;
    upstream.answer(feed(7));
    refresh_after(&proxy, 1).await;
    expect_verdict(&proxy, "ok", &[]).await;
}

#[tokio::test]
async fn an_entity_configuration_is_judged_by_its_own_validity() {
    let anchor = Anchor::new([1], Dialect::Plain);
    let toml = anchor::mount("", &[&anchor]);
    for (age, verdict, kinds) in [(0, "ok", &[][..]), (30 * DAY, "warning", &["expiry"])] {
        let mut claims = anchor.state().claims(&anchor.id, 3600);
        claims["iat"] = json!(claims["iat"].as_u64().unwrap() - age);
        let endpoint = format!("{}/list", anchor.id);
        claims["metadata"]["federation_entity"]["federation_list_endpoint"] = json!(endpoint);
        let jwt = anchor.state().key.sign("entity-statement+jwt", &claims);
        anchor.hook(move |seen| {
            let is_configuration = seen.path().contains("well-known");
            is_configuration.then(|| Answer::new(200, JWT, jwt.clone()))
        });
        let proxy = Proxy::start(&toml).await;
        expect_verdict(&proxy, verdict, kinds).await;
        assert_eq!(
            proxy.status().await["expiries"][0]["kind"],
            "entity_configuration"
        );
    }
}

#[tokio::test]
async fn an_expired_entity_and_a_bad_route_are_problems_but_a_scope_is_none() {
    let folder = Folder::new();
    let expired = entity_with(B, "", "validUntil='2001-01-01T00:00:00Z'");
    folder.write("all.xml", aggregate("", &[entity(A, ""), expired]));
    let local = |keys: &str| format!("[[mdq]]\n[[mdq.upstream]]\naggregate = 'all.xml'\n{keys}\n");
    let proxy = Proxy::start_in(&folder, &local(&format!("scope = '{A}'"))).await;
    expect_verdict(&proxy, "ok", &[]).await;

    let node = iiidap::node("a");
    let tln = iiidap::tln(&json!([[["86", "8..7"], [node.url]]]));
    let proxy = Proxy::start_in(&folder, &(local("") + &iiidap::mount(&tln))).await;
    let problems = expect_verdict(&proxy, "warning", &["entities_left_out"; 2]).await;
    expect_cause(&problems[0], &format!("{B} expired at 2001"));
    expect_cause(&problems[1], "8..7");
}

#[tokio::test]
async fn each_alert_reads_metrics_that_exist_and_each_alert_and_problem_is_in_the_runbook() {
    let rules = include_str!("../../../config/alerts.yml");
    let runbook = include_str!("../../../docs/runbook.md");
    let upstream = Upstream::always(feed(100));
    let proxy = Proxy::start(&format!("cache.dir = 'cache'\n{}", subscription(&upstream))).await;
    proxy.entity(A).await;
    let metrics = proxy.admin("/metrics").await;

    for word in rules.split(|c: char| !c.is_alphanumeric() && c != '_') {
        if word.starts_with("metagate_") {
            metrics.expect(200, &format!("\n{word}"));
        } else if word.starts_with("Metagate") {
            assert!(runbook.contains(&format!("### {word}\n")), "{word}");
        }
    }
    for rest in metrics.text().split("metagate_problems{kind=\"").skip(1) {
        let kind = rest.split('"').next().unwrap();
        assert!(runbook.contains(&format!("`{kind}`")), "{kind}");
    }
}

#[tokio::test]
async fn the_probe_warns_of_an_aggregates_end_but_not_of_what_the_operator_trusts() {
    let folder = Folder::new();
    folder.write("all.xml", aggregate(&valid_for(600), &[entity(A, "")]));
    folder.write(
        "a.toml",
        "[[mdq]]\nupstream = [{ aggregate = 'all.xml', trusted = true }]",
    );
    let check = folder
        .command(&["check", "-c", "a.toml", "--probe"])
        .output();
    let output = String::from_utf8(check.unwrap().stdout).unwrap();
    assert!(
        output.contains("warning  the aggregate expires at"),
        "{output}"
    );
    assert_eq!(output.matches("warning").count(), 1, "{output}");
}
