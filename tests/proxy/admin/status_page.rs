//! The status page, as text and in a browser.

use super::{browser::Browser, portrait::Portrait};
use crate::harness::{saml::*, *};

const HOSTILE: &str = "\"><img src=x onerror=alert(1)><script>alert(1)</script>";

/// A proxy whose one entity has markup in its entityID, name and endpoint, and has just changed.
/// Returns that entityID too.
async fn hostile_site() -> (Proxy, Upstream, String) {
    let escaped = HOSTILE.replace('<', "&lt;");
    let id = format!("urn:{}{HOSTILE}", "long".repeat(40));
    let mut portrait = Portrait::new(&id.replace('<', "&lt;"));
    let upstream = Upstream::always(metadata(portrait.xml()));
    let dead = DeadPort::new();
    let proxy = Proxy::start(&mount(&[&dead.url, &upstream.url])).await;
    proxy.entity(&id).await.expect(200, "Wiki");
    portrait.name = format!("\u{202e}{escaped}");
    portrait.location = format!("javascript:alert(1)//{escaped}");
    upstream.answer(metadata(portrait.xml()));
    proxy.advance(1000);
    proxy.entity(&id).await.expect(200, "javascript");
    (proxy, upstream, id)
}

#[tokio::test]
async fn metadata_is_text_on_the_page() {
    let (proxy, _upstream, id) = hostile_site().await;
    for target in ["/".into(), format!("/?identifier={}", encode(&id))] {
        let page = proxy.admin(&target).await;
        page.expect(200, "&lt;img src=x");
        for markup in ["<img", "<script", "=\"javascript:"] {
            assert!(!page.text().contains(markup), "{markup}");
        }
        assert!(
            page.header("content-security-policy")
                .contains("default-src 'none'")
        );
    }
}

#[tokio::test]
async fn upstreams_stand_under_their_mounts_in_order_of_priority() {
    let mut upstreams = [(); 3].map(|()| responder(&[], ""));
    upstreams.sort_by_key(|upstream| std::cmp::Reverse(upstream.url.clone()));
    let [first, second, third] = upstreams.each_ref().map(|own| own.url.as_str());
    let other = format!("[[mdq]]\npath = '/other/'\nupstream = [{{ url = '{third}' }}]");
    let proxy = Proxy::start(&(mount(&[first, second]) + &other)).await;
    let page = proxy.admin("/").await;
    let order = [
        "All is well",
        "<form",
        "/mdq/",
        first,
        second,
        "/other/",
        third,
    ];
    assert!(
        order
            .map(|text| page.text().find(text).unwrap())
            .is_sorted()
    );
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver; run with --ignored"]
async fn a_search_in_chromium_shows_the_entity_at_phone_width() {
    let (proxy, _upstream, id) = hostile_site().await;
    let browser = Browser::start().await;
    let text = async |selector: &str| {
        let expression = format!("document.querySelector('{selector}')?.innerText ?? ''");
        browser
            .evaluate(&expression)
            .await
            .as_str()
            .unwrap()
            .to_owned()
    };
    let expect_plain_and_narrow = async || {
        for expression in [
            "document.documentElement.scrollWidth - 360",
            "document.querySelectorAll('img, script, a[href^=javascript]').length",
            "performance.getEntriesByType('resource').length",
        ] {
            assert_eq!(browser.evaluate(expression).await, 0, "{expression}");
        }
    };

    browser.open(&format!("http://{}/", proxy.admin)).await;
    assert!(text(".verdict").await.contains("Upstreams in trouble: 1"));
    let bar = "document.querySelector('.plot rect').getBoundingClientRect().height > 1";
    assert_eq!(browser.evaluate(bar).await, true);
    expect_plain_and_narrow().await;

    browser.enter("input[type=search]", &id).await;
    eventually(async || text("#result").await.contains("answered")).await;
    assert!(text(".entity h3").await.ends_with(HOSTILE));
    assert!(text(".entity").await.contains("until 2031-01-01"));
    expect_plain_and_narrow().await;
}
