//! A bad entity costs only itself, and a bad feed only the entities that it is known to hold.

use crate::harness::{saml::*, *};

const VENDOR: &str = "https://vendor.example/sp";
const LOCAL: &str = "aggregate = 'local.xml', trusted = true";
const LONG_AGO: &str = r#"validUntil="2001-01-01T00:00:00Z""#;

/// A signing mount of the file `local.xml`, above a `federation`.
fn gateway(folder: &Folder, local: &str, federation: &Upstream) -> String {
    folder.write("local.xml", local);
    mount_of(&signing(folder).1, &[LOCAL, &trusted(federation)])
}

async fn is_failing(proxy: &Proxy) -> bool {
    proxy.status().await["mounts"][0]["holdings"][0]["last_error"].is_string()
}

#[tokio::test]
async fn a_malformed_entity_is_left_out_and_the_rest_of_its_feed_is_served() {
    for (bad, reason) in [
        (
            entity_with(B, "", r#"cacheDuration="P1DT""#),
            "cacheDuration",
        ),
        (
            entity_with(B, "", r#"validUntil="2099-01-01""#),
            "validUntil",
        ),
        (
            aggregate(r#"validUntil="soon""#, &[entity(B, "")]),
            "validUntil",
        ),
        (entity(" ", ""), "no upstream has"),
        (
            with_first_child(&entity(B, ""), &entity(A, "stowaway")),
            "only a search",
        ),
        (with_first_child(&entity(B, ""), "<a b=1/>"), "quotes"),
        (
            entity(B, "").replace(" entityID", " b=1 entityID"),
            "quotes",
        ),
        (
            with_first_child(&entity(B, ""), &"<a Id=''/>".repeat(70_000)),
            "IDs",
        ),
    ] {
        let folder = Folder::new();
        folder.write("local.xml", aggregate("", &[bad, entity(A, "good")]));
        let proxy = Proxy::start_in(&folder, &mount_of("", &[LOCAL])).await;
        proxy.entity(A).await.expect(200, "good");
        proxy.entity(B).await.expect(404, reason);
        assert_eq!(listed(&proxy, "").await, marked(&[(A, "good")]));
    }
}

#[tokio::test]
async fn an_entity_that_is_left_out_is_named_in_the_log_in_the_status_and_by_check() {
    let folder = Folder::new();
    let entities = [entity(A, ""), entity("", "")];
    folder.write("local.xml", aggregate("", &entities));
    let proxy = Binary::run_in(&folder, &mount_of("", &[LOCAL])).await;
    proxy.await_log("it has no entityID").await;
    let problem = &proxy.status().await["problems"][0];
    assert_eq!(problem["kind"], "entities_left_out");
    let mut check = folder.command(&["check", "--config", "metagate.toml"]);
    let output = String::from_utf8(check.output().unwrap().stdout).unwrap();
    let expected = "EntityDescriptor number 2 is left out";
    assert!(output.contains(expected), "{output}");
}

#[tokio::test]
async fn an_entity_with_a_long_namespace_name_is_served_like_the_rest_of_its_feed() {
    let folder = Folder::new();
    let declaration = format!("xmlns:x='urn:{}'", "x".repeat(2000));
    let entities = [entity_with(B, "odd", &declaration), entity(A, "good")];
    let toml = gateway(&folder, &aggregate("", &entities), &responder(&[], ""));
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.entity(A).await.expect(200, "good");
    proxy.entity(B).await.expect(200, "odd");
}

#[tokio::test]
async fn a_groups_unreadable_cache_duration_costs_nothing() {
    let folder = Folder::new();
    let feed = aggregate(r#"cacheDuration="6h""#, &[entity(A, "good")]);
    folder.write("local.xml", feed);
    let proxy = Proxy::start_in(&folder, &mount_of("", &[LOCAL])).await;
    proxy.entity(A).await.expect(200, "good");
}

#[tokio::test]
async fn a_signed_feed_keeps_its_signature_although_one_entity_is_malformed() {
    let folder = Folder::new();
    let (signer, _) = signing(&folder);
    let entities = [entity(A, ""), entity_with(B, "", r#"cacheDuration="1""#)];
    let feed = signed(&aggregate("", &entities), "", &signer);
    folder.write("local.xml", &feed);
    let proxy = Proxy::start_in(&folder, &mount_of("", &[LOCAL])).await;
    assert_eq!(proxy.get("/mdq/entities").await.text(), feed);
}

#[tokio::test]
async fn only_where_it_may_pass_over_does_a_lower_upstream_speak_for_a_malformed_entity() {
    let folder = Folder::new();
    let lower = responder(&[A, B], "lower");
    let toml = gateway(&folder, &entity_with(A, "", "validUntil='x'"), &lower);
    let signs = Proxy::start_in(&folder, &toml).await;
    signs.entity(A).await.expect(404, "malformed");
    assert_eq!(listed(&signs, "").await, marked(&[(B, "lower")]));

    let plain = Proxy::start_in(&folder, &mount_of("", &[LOCAL, &trusted(&lower)])).await;
    plain.entity(A).await.expect(200, "lower");
    assert_eq!(listed(&plain, "").await.len(), 2);
}

#[tokio::test]
async fn an_entity_that_cannot_be_signed_is_left_out_only_by_a_mount_that_signs() {
    let folder = Folder::new();
    let (ours, signs) = signing(&folder);
    let entities = [
        entity(A, "unused"),
        with_first_child(&entity(B, "declared"), "<x:y xmlns:x='x'/>"),
        with_first_child(&entity(C, "inherited"), "<outer:y/>"),
    ];
    folder.write("local.xml", aggregate("xmlns:outer='a b'", &entities));
    let proxy = Proxy::start_in(&folder, &mount_of(&signs, &[LOCAL])).await;
    let merged = proxy.get("/mdq/entities").await;
    assert_eq!(contents(merged.text()), marked(&[(A, "unused")]));
    assert!(verifies(merged.text(), &ours) && !merged.text().contains("outer"));
    proxy.entity(C).await.expect(404, "cannot be signed");

    proxy.reload(&mount_of("", &[LOCAL]));
    proxy.entity(C).await.expect(200, "xmlns:outer='a b'");
}

#[tokio::test]
async fn a_file_that_expires_blocks_only_its_own_entities() {
    let folder = Folder::new();
    let federation = responder(&[A, VENDOR], "federation");
    let vendor = entity_with(VENDOR, "own", &valid_for(50));
    let proxy = Proxy::start_in(&folder, &gateway(&folder, &vendor, &federation)).await;
    let merged = proxy.get("/mdq/entities").await;
    let root = merged.text().split('>').nth(1).unwrap();
    let own_end = vendor.split('"').find(|part| part.ends_with('Z')).unwrap();
    assert!(!root.contains(own_end), "the merge outlives it: {root}");

    proxy.advance(51);
    proxy.entity(VENDOR).await.expect(502, "expired");
    proxy.entity(&hashed(VENDOR)).await.expect(502, "expired");
    let got = proxy.entity(A).await;
    got.expect(200, "federation");
    assert!(got.freshness_left() > 0);
    assert_eq!(proxy.entity(B).await.status, 404);
    assert_eq!(listed(&proxy, "").await, marked(&[(A, "federation")]));
}

#[tokio::test]
async fn a_file_that_has_expired_at_the_start_blocks_only_its_own_entities() {
    let folder = Folder::new();
    let federation = responder(&[A, VENDOR], "federation");
    let toml = gateway(&folder, &entity_with(VENDOR, "", LONG_AGO), &federation);
    let proxy = Proxy::start_in(&folder, &toml).await;
    assert_eq!(proxy.get("/readyz").await.status, 200);
    proxy.entity(VENDOR).await.expect(502, "expired at 2001");
    proxy.entity(A).await.expect(200, "federation");
    assert_eq!(listed(&proxy, "").await, marked(&[(A, "federation")]));
}

#[tokio::test]
async fn entities_is_an_error_and_no_404_when_its_only_aggregate_has_expired() {
    let folder = Folder::new();
    folder.write("local.xml", aggregate(LONG_AGO, &[entity(A, "")]));
    let proxy = Proxy::start_in(&folder, &mount_of("", &[LOCAL])).await;
    proxy.get("/mdq/entities").await.expect(502, "expired");
}

#[tokio::test]
async fn a_feed_that_stays_broken_blocks_only_its_own_entities() {
    let folder = Folder::new();
    let feed = Upstream::always(metadata(entity(VENDOR, "own")));
    let federation = responder(&[A, VENDOR], "federation");
    let higher = format!("aggregate = '{}', trusted = true", feed.url);
    let toml = mount_of(&signing(&folder).1, &[&higher, &trusted(&federation)]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    feed.answer(metadata("<html/>"));
    proxy.advance(2 * 86_400);
    proxy.entity(VENDOR).await.expect(502, "root element");
    proxy.entity(A).await.expect(200, "federation");
    assert_eq!(proxy.get("/mdq/entities").await.status, 502);

    feed.answer(metadata(entity(VENDOR, "mended")));
    proxy.advance(60);
    eventually(async || proxy.entity(VENDOR).await.status == 200).await;
}

#[tokio::test]
async fn an_upstream_that_has_never_been_seen_blocks_only_its_scope_by_hash_as_by_name() {
    let folder = Folder::new();
    let dead = DeadPort::new();
    let federation = responder(&[A, VENDOR], "federation");
    for kind in ["aggregate", "url"] {
        let scope = "scope = 'https://vendor.example/*'";
        let higher = format!("{kind} = '{}', trusted = true, {scope}", dead.url);
        let toml = mount_of(&signing(&folder).1, &[&higher, &trusted(&federation)]);
        let proxy = Proxy::start_in(&folder, &toml).await;
        for id in [A, &hashed(A)] {
            proxy.entity(id).await.expect(200, "federation");
        }
        for id in [VENDOR, &hashed(VENDOR), &hashed(B)] {
            proxy.entity(id).await.expect(502, "cannot connect");
        }
    }
}

#[tokio::test]
async fn a_scope_without_wildcards_rules_out_other_hashes() {
    let upstream = responder(&[A, B], "");
    let proxy = Proxy::start(&format!("{}scope = '{A}'", mount(&[&upstream.url]))).await;
    assert_eq!(proxy.entity(&hashed(B)).await.status, 404);
    assert_eq!(upstream.count(), 0);
    assert_eq!(proxy.entity(&hashed(A)).await.status, 200);
}

#[tokio::test]
async fn an_empty_file_is_empty() {
    for empty in [aggregate("", &[]), "\n".into()] {
        let folder = Folder::new();
        let federation = responder(&[A], "federation");
        let toml = gateway(&folder, &entity(VENDOR, ""), &federation);
        let proxy = Proxy::start_in(&folder, &toml).await;
        folder.write("local.xml", empty);
        eventually(async || proxy.entity(VENDOR).await.status == 404).await;
        assert_eq!(listed(&proxy, "").await, marked(&[(A, "federation")]));
        assert!(!is_failing(&proxy).await);
    }
}

#[tokio::test]
async fn an_empty_file_is_no_way_around_a_certificate() {
    let folder = Folder::new();
    let (signer, _) = signing(&folder);
    folder.write("signer.pem", signer.certificate.pem());
    folder.write("feed.xml", signed(&entity(A, "v1"), "", &signer));
    let toml = mount_of("", &["aggregate = 'feed.xml', certificate = 'signer.pem'"]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    folder.write("feed.xml", "");
    eventually(async || is_failing(&proxy).await).await;
    proxy.entity(A).await.expect(200, "v1");
}

#[tokio::test]
async fn a_remote_feed_that_turns_empty_keeps_its_last_good_copy() {
    let feed = Upstream::always(metadata(entity(A, "v1")));
    let proxy = Proxy::start(&mount_of("", &[&format!("aggregate = '{}'", feed.url)])).await;
    feed.answer(metadata(aggregate("", &[])));
    proxy.advance(101);
    eventually(async || is_failing(&proxy).await).await;
    proxy.entity(A).await.expect(200, "v1");
}

#[tokio::test]
async fn a_broken_file_keeps_its_last_good_copy_for_weeks_and_across_a_restart() {
    let folder = Folder::new();
    let federation = responder(&[A], "federation");
    let toml = gateway(&folder, &entity(VENDOR, "good"), &federation) + "[cache]\ndir = 'cache'";
    let proxy = Proxy::start_in(&folder, &toml).await;
    folder.write("local.xml", entity(VENDOR, "a&b"));
    eventually(async || is_failing(&proxy).await).await;
    proxy.advance(14 * 86_400);

    let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
    assert_eq!(proxy.get("/readyz").await.status, 200);
    proxy.entity(VENDOR).await.expect(200, "good");
    assert!(proxy.entity(A).await.freshness_left() > 0);
    assert_eq!(proxy.entity(B).await.status, 404);
    assert_eq!(listed(&proxy, "").await.len(), 2);
}

#[tokio::test]
async fn a_file_that_has_never_been_good_holds_up_readiness_and_says_why() {
    let folder = Folder::new();
    folder.write("local.xml", "<EntityDescriptor");
    let proxy = Proxy::start_in(&folder, &mount_of("", &[LOCAL])).await;
    proxy
        .get("/readyz")
        .await
        .expect(503, "local.xml: it is not SAML");
    folder.write("local.xml", entity(A, ""));
    eventually(async || proxy.get("/readyz").await.status == 200).await;

    folder.write("other.xml", "<EntityDescriptor");
    proxy.reload(&mount_of("", &["aggregate = 'other.xml'"]));
    eventually(async || is_failing(&proxy).await).await;
    assert_eq!(proxy.get("/readyz").await.status, 200);
}

#[tokio::test]
async fn a_feed_whose_server_forbids_caching_is_held_refreshed_each_minute_and_stands_in() {
    for directives in [
        "no-store",
        "no-cache",
        "private",
        "max-age=0, must-revalidate",
    ] {
        let feed = Upstream::always(metadata(entity(A, "v1")).control(directives));
        let proxy = Proxy::start(&mount_of("", &[&format!("aggregate = '{}'", feed.url)])).await;
        proxy.entity(A).await.expect(200, "v1");
        assert_eq!(proxy.entity(B).await.status, 404);
        assert_eq!(feed.count(), 1, "{directives}");

        feed.break_down();
        proxy.advance(61);
        eventually(async || feed.count() > 1).await;
        proxy.entity(A).await.expect(200, "v1");
    }
}

#[tokio::test]
async fn an_aggregate_may_be_gzipped_in_a_file_or_at_a_url() {
    let plain = aggregate("", &[entity(A, "packed"), entity(B, "")]);
    let packed = gzip(plain.as_bytes());
    let feed = Upstream::always(Answer::new(200, "application/gzip", packed.clone()));
    let folder = Folder::new();
    folder.write("feed.xml.gz", packed);
    for location in ["feed.xml.gz", &feed.url] {
        let toml = mount_of("", &[&format!("aggregate = '{location}'")]);
        let proxy = Proxy::start_in(&folder, &toml).await;
        proxy.entity(A).await.expect(200, "packed");
        assert_eq!(proxy.get("/mdq/entities").await.text(), plain);
    }
}

#[tokio::test]
async fn a_gzipped_aggregate_is_held_to_the_limit_and_must_be_whole() {
    let large = gzip(entity(A, &"x".repeat(100_000)).as_bytes());
    let mut cut_short = gzip(entity(A, "").as_bytes());
    cut_short.truncate(40);
    for (packed, reason) in [(large, "limits.aggregate"), (cut_short, "gzip is damaged")] {
        let folder = Folder::new();
        folder.write("local.xml", packed);
        let toml = format!("limits.aggregate = '64 KiB'\n{}", mount_of("", &[LOCAL]));
        let proxy = Proxy::start_in(&folder, &toml).await;
        proxy.entity(A).await.expect(502, reason);
    }
}

#[tokio::test]
async fn a_slow_feeds_malformed_entity_is_not_handed_to_a_lower_upstream() {
    let folder = Folder::new();
    let entities = [entity_with(A, "", "validUntil='x'"), entity(B, "")];
    let feed = Upstream::always(metadata(aggregate("", &entities)));
    let lower = responder(&[A], "lower");
    let higher = format!(
        "aggregate = '{}', trusted = true, slow_wait = '50ms'",
        feed.url
    );
    let toml = mount_of(&signing(&folder).1, &[&higher, &trusted(&lower)]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    feed.answer(Answer::never());
    proxy.advance(101);
    proxy.entity(A).await.expect(404, "malformed");
}

#[tokio::test]
async fn an_expired_feed_that_turns_empty_is_still_known() {
    let folder = Folder::new();
    let feed = Upstream::always(metadata(entity_with(VENDOR, "", LONG_AGO)));
    let lower = responder(&[A], "lower");
    let higher = format!("aggregate = '{}', trusted = true", feed.url);
    let toml = mount_of(&signing(&folder).1, &[&higher, &trusted(&lower)]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    feed.answer(metadata(aggregate("", &[])));
    proxy.advance(61);
    eventually(async || proxy.entity(VENDOR).await.text().contains("is empty")).await;
    proxy.entity(A).await.expect(200, "lower");
}

#[tokio::test]
async fn a_higher_responders_maintenance_page_blocks_nothing_that_it_lacked_but_a_broken_entity_does()
 {
    let page = "<!DOCTYPE html><html><body>Back soon<br></body></html>";
    let cut_short = entity(A, "higher").replace("</", "<");
    for (body, status) in [(page, 200), ("", 200), (&cut_short, 502)] {
        let folder = Folder::new();
        let higher = responder(&[], "");
        let lower = responder(&[A], "lower");
        let toml = mount_of(&signing(&folder).1, &[&trusted(&higher), &trusted(&lower)]);
        let proxy = Proxy::start_in(&folder, &toml).await;
        proxy.entity(A).await.expect(200, "lower");
        higher.answer(metadata(body.to_owned()));
        proxy.advance(1000);
        assert_eq!(proxy.entity(A).await.status, status, "{body}");
    }
}
