//! A failure or a pause holds for the server and the kind of request that met it, and for no other.

use std::time::Duration;

use metagate::Clock;

use crate::harness::{saml::*, *};

/// Knows `A`, and redirects all other requests to `url`.
fn redirecting_to(url: &str) -> Upstream {
    let url = url.trim_end_matches('/').to_owned();
    Upstream::new(move |seen| {
        if seen.path().ends_with(A) {
            return metadata(entity(A, "v1"));
        }
        Answer::status(302).with("location", &format!("{url}{}", seen.target()))
    })
}

fn pause() -> Answer {
    Answer::status(429).with("retry-after", "600")
}

async fn condition_of(proxy: &Proxy, name: &str) -> Value {
    let status = proxy.status().await;
    let mut upstreams = status["upstreams"].as_array().unwrap().iter();
    upstreams.find(|upstream| upstream["name"] == name).unwrap()["condition"].clone()
}

#[tokio::test]
async fn a_dead_redirect_target_is_down_and_the_upstream_is_not() {
    let dead = DeadPort::new();
    let upstream = redirecting_to(&dead.url);
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + "retry_interval = '10m'")).await;
    let target = format!("http://{} (redirect target)", dead.host());
    for _ in 0..5 {
        proxy.entity(B).await.expect(502, &target);
    }
    proxy.entity(B).await.expect(503, "it is down");
    assert_eq!(condition_of(&proxy, &target).await, "down");
    assert_eq!(condition_of(&proxy, &upstream.url).await, "up");
    proxy.entity(A).await.expect(200, "v1");
}

#[tokio::test]
async fn a_redirect_targets_retry_after_pauses_that_target_alone() {
    let target = Upstream::always(pause());
    let upstream = redirecting_to(&target.url);
    let toml = mount(&[&upstream.url]);
    let proxy = Proxy::start(&toml).await;
    proxy.entity(B).await;
    proxy.reload(&toml);
    proxy.entity(C).await.expect(503, "Retry-After");
    assert_eq!(target.count(), 1);
    proxy.entity(A).await.expect(200, "v1");
}

#[tokio::test]
async fn a_limit_on_aggregates_stops_no_lookup() {
    let (proxy, upstream) = before(pause()).await;
    proxy.get("/mdq/entities").await;
    upstream.script(knowing(&[A], "v1"));
    proxy.entity(A).await.expect(200, "v1");
    proxy.advance(60);
    proxy.get("/mdq/entities").await.expect(503, "Retry-After");
}

#[tokio::test]
async fn a_limit_on_lookups_stops_everything() {
    let (proxy, upstream) = before(pause()).await;
    proxy.entity(A).await;
    proxy.get("/mdq/entities").await.expect(503, "Retry-After");
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn a_step_of_the_wall_clock_lengthens_no_pause_and_no_outage() {
    for failure in [pause(), Answer::status(500)] {
        let upstream = Upstream::always(failure);
        let toml = mount(&[&upstream.url]) + "failure_threshold = 1\nretry_interval = '10m'";
        let clock = Clock::default();
        let proxy = Proxy::start_at(&Folder::new(), &toml, clock.clone()).await;
        proxy.entity(A).await;
        upstream.script(knowing(&[A], "v1"));
        clock.step_back(Duration::from_hours(1));
        assert_eq!(proxy.entity(A).await.status, 503);
        proxy.advance(601);
        proxy.entity(A).await.expect(200, "v1");
    }
}
