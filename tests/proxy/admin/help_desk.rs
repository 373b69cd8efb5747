//! The page's search and buttons, and the status while no client asks.

use futures_util::future::join_all;

use super::portrait::Portrait;
use crate::harness::{saml::*, tree::*, *};

fn press(proxy: &Proxy, form: &str) -> Ask {
    let ask = proxy
        .admin("/")
        .post("application/x-www-form-urlencoded", form.to_owned());
    ask.with("origin", &format!("http://{}", proxy.admin))
}

fn numbered(count: usize) -> Answer {
    let entities = (0..count).map(|each| entity(&format!("urn:e{each}"), ""));
    metadata(aggregate("", &entities.collect::<Vec<_>>()))
}

#[tokio::test]
async fn a_name_a_domain_or_a_near_miss_finds_what_any_mount_holds() {
    let idp = Idp::new("bern.example", "Universität Bern");
    let upstream = responder(&[A], "");
    let tree = Tree::of_three();
    tree.claim(
        "leaf",
        &json!({"metadata": {RP: {"client_name": "Bern Library"}}}),
    );
    let folder = resolver_folder();
    let upstreams = [
        "aggregate = 'feed.xml'",
        &format!("url = '{}'", upstream.url),
    ];
    let proxy = Proxy::start_in(
        folder.write("feed.xml", idp.xml()),
        &(mount_of("", &upstreams) + &tree.mount("")),
    )
    .await;
    proxy.entity(A).await.expect(200, "");
    for (typed, meant) in [
        ("universitaet of bern", idp.id()),
        ("ada@bern.example", idp.id()),
        (&encode(&idp.id()), idp.id()),
        ("http://a.example/sp/", A.into()),
        ("https://a.example/acs", A.into()),
        ("bern libr", tree.id("leaf")),
    ] {
        let query = format!("?identifier={}", encode(typed));
        let explained = proxy.admin(&format!("/explain{query}")).await.json();
        assert_eq!(explained["matches"][0]["identifier"], meant, "{typed}");
        proxy.admin(&format!("/{query}")).await.expect(200, &meant);
    }
}

#[tokio::test]
async fn a_failing_upstream_is_a_problem_until_a_trial_gets_an_answer() {
    let maintenance = Answer::new(200, "text/html", "<!DOCTYPE html><p>Back soon");
    let answers = [500, 403, 429].map(Answer::status);
    join_all(answers.into_iter().chain([maintenance]).map(outage_with)).await;
}

async fn outage_with(answer: Answer) {
    let upstream = responder(&[A], "");
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + "retry_interval = '10ms'")).await;
    proxy.admin("/").await.expect(200, "not asked yet");
    proxy.entity(A).await.expect(200, "");
    upstream.answer(answer);
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "");
    let began = proxy.problem("upstream_failing").await;
    let began = began.parse::<Value>().unwrap()["since"].take();

    proxy.advance(3600);
    let down = format!("metagate_upstream_up{{upstream=\"{}\"}} 0", upstream.url);
    eventually(async || proxy.admin("/metrics").await.text().contains(&down)).await;
    let later = proxy.problem("upstream_failing").await;
    assert_eq!(later.parse::<Value>().unwrap()["since"], began);
    assert_eq!(proxy.status().await["expiries"][0]["kind"], "stale_copy");

    upstream.script(knowing(&[A], ""));
    eventually(async || proxy.is_well().await).await;
}

#[tokio::test]
async fn a_button_drops_a_copy_and_the_change_shows_before_and_after() {
    let mut portrait = Portrait::new(A);
    let upstream = Upstream::always(metadata(portrait.xml()));
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    proxy.entity(A).await.expect(200, "");
    let before = std::mem::replace(&mut portrait.location, "https://moved.example/".into());
    upstream.answer(metadata(portrait.xml()));

    let form = format!("action=drop&upstream={}&identifier={A}", upstream.url);
    let bare = || {
        proxy
            .admin("/")
            .post("application/x-www-form-urlencoded", form.clone())
    };
    for foreign in [
        bare(),
        bare().with("origin", "https://evil.example"),
        bare().with("sec-fetch-site", "same-site"),
    ] {
        foreign.await.expect(403, "status page");
    }
    assert_eq!(upstream.count(), 1);

    press(&proxy, &form).await.expect(200, "was dropped");
    let change = proxy.admin("/changes").await.json()["changes"][0].take();
    assert!(change["before"].to_string().contains(&before), "{change}");
    assert!(
        change["after"].to_string().contains("moved.example"),
        "{change}"
    );
    proxy
        .admin("/?changes=a.example+endpoints")
        .await
        .expect(200, "moved.example");
    proxy.admin("/?changes=removed").await.expect(200, "0 of 1");
}

#[tokio::test]
async fn buttons_refresh_a_feed_and_accept_one_that_is_held_back() {
    let upstream = Upstream::always(numbered(300));
    let keys = format!("aggregate = '{}', max_shrink = '20%'", upstream.url);
    let proxy = Proxy::start(&mount_of("", &[&keys])).await;
    let form = |action| format!("action={action}&upstream={}", upstream.url);
    proxy
        .purge(json!({"identifier": "urn:e7"}))
        .await
        .expect(200, "comes with the aggregate");

    upstream.break_down();
    press(&proxy, &form("refresh"))
        .await
        .expect(200, "was not refreshed");
    press(&proxy, &form("accept"))
        .await
        .expect(200, "No version");
    proxy.entity("urn:e299").await.expect(200, "");

    upstream.answer(numbered(100));
    let page = press(&proxy, &form("refresh")).await;
    page.expect(200, "Accept the new version");
    page.expect(200, "href=\"?identifier=urn%3Ae299\"");
    upstream.answer(numbered(1));
    press(&proxy, &form("accept"))
        .await
        .expect(200, "changed again");
    let (_, field) = page.text().split_once("name=\"shown\" value=\"").unwrap();
    let as_shown = format!(
        "{}&shown={}",
        form("accept"),
        field.split('"').next().unwrap()
    );
    press(&proxy, &as_shown).await.expect(200, "changed again");
    upstream.break_down();
    press(&proxy, &form("accept"))
        .await
        .expect(200, "was not refreshed");
    proxy.entity("urn:e299").await.expect(200, "");
    upstream.answer(numbered(100));
    press(&proxy, &form("refresh")).await;
    press(&proxy, &as_shown)
        .await
        .expect(200, "The 200 listed entities are gone");
    proxy.entity("urn:e299").await.expect(404, "");
    let named = async || {
        proxy.admin("/changes").await.json()["changes"]
            .as_array()
            .unwrap()
            .len()
    };
    eventually(async || named().await == 200).await;
    assert!(!proxy.status().await.to_string().contains("sudden_change"));
}

#[tokio::test]
async fn the_sites_own_entities_are_watched_and_a_broken_file_is_not_fresh() {
    let folder = Folder::new();
    folder.write(
        "own.xml",
        aggregate(
            "",
            &[Portrait::new(A).xml(), entity_with(B, "", &valid_for(3600))],
        ),
    );
    let proxy = Proxy::start_in(&folder, &mount_of("", &["aggregate = 'own.xml'"])).await;
    assert!(proxy.problem("expiry").await.contains(B));
    let certificate = json!({"kind": "entity_certificate", "subject": A, "expires": "2031-01-01T00:00:00Z", "due": false});
    assert_eq!(proxy.status().await["expiries"][1], certificate);

    folder.write("own.xml", "<broken");
    assert!(
        proxy
            .problem("load_failing")
            .await
            .contains("correct the file")
    );
    assert_eq!(
        proxy.status().await["mounts"][0]["holdings"][0]["state"],
        "stale"
    );
    assert!(!proxy.admin("/?refresh").await.text().contains("<input"));
}

#[tokio::test]
async fn one_broken_entity_is_no_outage_and_a_purged_absence_is_compared_too() {
    let upstream = responder(&[A], "");
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + "retry_interval = '10ms'")).await;
    proxy.entity(A).await.expect(200, "");
    proxy.entity(B).await.expect(404, "");
    let known = knowing(&[A, B], "");
    upstream.script(move |seen| {
        if seen.path().contains(C) {
            Answer::status(500)
        } else {
            known(seen)
        }
    });
    proxy.purge(json!({"identifier": B})).await.expect(200, "");
    proxy.entity(B).await.expect(200, "");
    proxy.admin("/changes").await.expect(200, "added");

    proxy.entity(C).await.expect(502, "");
    eventually(async || proxy.status().await["upstreams"][0]["condition"] == "up").await;
}

#[tokio::test]
async fn an_organisations_services_do_not_hide_its_idp() {
    let organisation = "<Organization><OrganizationName xml:lang='en'>University of Geneva</OrganizationName></Organization>";
    let service = |number| {
        let service = Idp::new(&format!("s{number}.example"), "Wiki")
            .xml()
            .replace("IDPSSO", "SPSSO");
        service.replace(
            "</EntityDescriptor>",
            &format!("{organisation}</EntityDescriptor>"),
        )
    };
    let idp = Idp::new("a.example", "University of Geneva Identity Provider");
    let entities: Vec<_> = (0..30).map(service).chain([idp.xml()]).collect();
    let folder = Folder::new();
    folder.write("feed.xml", aggregate("", &entities));
    let proxy = Proxy::start_in(&folder, &mount_of("", &["aggregate = 'feed.xml'"])).await;
    let query = "?identifier=university+of+geneva";
    let explained = proxy.admin(&format!("/explain{query}")).await.json();
    assert_eq!(explained["matches"][0]["identifier"], idp.id());
    proxy
        .admin(&format!("/{query}"))
        .await
        .expect(200, "25 best matches");
}

#[tokio::test]
async fn old_certificates_make_one_problem_that_lists_their_entities() {
    let folder = Folder::new();
    folder.write(
        "own.xml",
        aggregate("", &[A, B].map(|id| Portrait::new(id).xml())),
    );
    let proxy = Proxy::start_in(&folder, &mount_of("", &["aggregate = 'own.xml'"])).await;
    proxy.advance(20 * 365 * 86_400);
    let problem = proxy.problem("expiry").await.parse::<Value>().unwrap();
    assert_eq!(problem["entities"], json!([A, B]));
}
