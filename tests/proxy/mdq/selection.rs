//! `select` and `exclude`, and the collections that are made with them.

use crate::harness::{saml::*, *};

const NORTH: &str = "https://idp.north.example/idp";
const SOUTH: &str = "https://idp.south.example/idp";
const SECRET: &str = "https://idp.secret.example/idp";
const AUTHORITY: &str = "urn:aa";
const FEED: &str = "aggregate = 'feed.xml', trusted = true";

fn entities() -> Vec<String> {
    let north = Idp::new("north.example", "North").registered_by("urn:home");
    let south = Idp::new("south.example", "South").registered_by("urn:abroad");
    let secret = Idp::new("secret.example", "Secret").registered_by("urn:home");
    vec![
        north.in_category("urn:research").xml(),
        south.with_attribute("urn:assurance", "high").xml(),
        secret.in_category(HIDDEN).xml(),
        entity(A, "feed"),
        entity(AUTHORITY, "").replace("SPSSO", "AttributeAuthority"),
    ]
}

fn with_feed() -> Folder {
    Folder::new()
        .write("feed.xml", aggregate("", &entities()))
        .clone()
}

/// A responder with the same entities.
fn federation() -> Upstream {
    Upstream::new(|seen| {
        let path = seen.path();
        let Some(asked) = path.strip_prefix("/entities/") else {
            return metadata(aggregate("", &entities()));
        };
        let found = entities().into_iter().find(|xml| {
            let id = &entity_ids(xml)[0];
            asked == id || asked == hashed(id)
        });
        found.map_or(Answer::status(404), metadata)
    })
}

async fn ids_at(proxy: &Proxy, rest: &str) -> Vec<String> {
    let got = proxy.get(&format!("/mdq/entities{rest}")).await;
    got.expect(200, "");
    entity_ids(got.text())
}

#[tokio::test]
async fn every_key_of_a_table_must_hold_and_one_member_of_a_list() {
    for (rules, expected) in [
        ("select = { role = 'idp' }", &[NORTH, SOUTH, SECRET][..]),
        ("select = { role = ['sp', 'aa'] }", &[A, AUTHORITY]),
        (
            "select = { entity_id = 'https://idp.s*/*' }",
            &[SOUTH, SECRET],
        ),
        (
            "select = { registrar = 'urn:home', category = 'urn:research' }",
            &[NORTH],
        ),
        (
            "select = [{ registrar = 'urn:abroad' }, { role = 'sp' }]",
            &[SOUTH, A],
        ),
        (
            "select = { attribute = { name = 'urn:assurance' } }",
            &[SOUTH],
        ),
        (
            "select.attribute = [{ name = 'urn:x' }, { name = 'urn:assurance', value = ['a', 'high'] }]",
            &[SOUTH],
        ),
        (
            "select.role = 'idp', exclude.attribute = { name = 'urn:assurance', value = 'low' }",
            &[NORTH, SOUTH, SECRET],
        ),
        (
            "select.role = 'idp', exclude.registrar = 'urn:home'",
            &[SOUTH],
        ),
    ] {
        let toml = mount_of("", &[&format!("{FEED}, {rules}")]);
        let proxy = Proxy::start_in(&with_feed(), &toml).await;
        assert_eq!(ids_at(&proxy, "").await, expected, "{rules}");
    }
}

#[tokio::test]
async fn an_excluded_entity_is_absent_in_every_form() {
    let upstream = federation();
    for source in [FEED, &trusted(&upstream)] {
        let source = format!("{source}, exclude = {{ registrar = 'urn:abroad' }}");
        let toml = mount_of("collection = [{ name = 'all' }]", &[&source]);
        let proxy = Proxy::start_in(&with_feed(), &toml).await;
        for id in [SOUTH, &hashed(SOUTH)] {
            let rule = r#"it matches exclude = { registrar = "urn:abroad" }"#;
            proxy.entity(id).await.expect(404, rule);
        }
        for rest in ["", "/all"] {
            assert_eq!(ids_at(&proxy, rest).await, [NORTH, SECRET, A, AUTHORITY]);
        }
        let as_json = proxy
            .get("/mdq/entities")
            .with("accept", "application/json");
        assert_eq!(as_json.await.status, 406, "unchecked JSON would have it");
    }
}

#[tokio::test]
async fn an_excluded_entity_leaves_an_upstreams_collection() {
    let upstream = Upstream::always(metadata(aggregate("", &entities())));
    let source = format!("{}, select.registrar = 'urn:home'", trusted(&upstream));
    let proxy = Proxy::start(&mount_of("", &[&source])).await;
    assert_eq!(ids_at(&proxy, "/idps/all").await, [NORTH, SECRET]);
}

#[tokio::test]
async fn a_lower_upstream_answers_for_what_a_higher_one_leaves_out_even_on_a_signing_mount() {
    let folder = with_feed();
    let lower = responder(&[A], "lower");
    let higher = format!("{FEED}, select.role = 'idp'");
    let toml = mount_of(&signing(&folder).1, &[&higher, &trusted(&lower)]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.entity(A).await.expect(200, "lower");
    proxy.get("/mdq/entities").await.expect(200, "lower");
}

#[tokio::test]
async fn an_upstream_that_is_down_does_not_block_what_it_excludes_by_name() {
    let dead = DeadPort::new();
    let lower = responder(&[A, B], "lower");
    let higher = format!("url = '{}', exclude.entity_id = '{A}'", dead.url);
    let proxy = Proxy::start(&mount_of("pass_over = false", &[&higher, &trusted(&lower)])).await;
    for (id, status) in [(A, 200), (&hashed(A), 200), (B, 502), (&hashed(B), 502)] {
        assert_eq!(proxy.entity(id).await.status, status, "{id}");
    }
}

#[tokio::test]
async fn a_registrar_and_a_category_count_if_inherited_but_not_from_within_a_role() {
    let claims = Idp::default()
        .registered_by("urn:home")
        .in_category("urn:x");
    let extensions = format!("<Extensions>{}</Extensions>", claims.extensions);
    let group = with_first_child(&aggregate("", &[entity(A, "")]), &extensions);
    let pretender = entity(B, "").replace("/>", &format!(">{extensions}</SPSSODescriptor>"));
    let folder = Folder::new();
    folder.write("feed.xml", aggregate("", &[group, pretender]));
    for rule in ["registrar = 'urn:home'", "category = 'urn:x'"] {
        let toml = mount_of("", &[&format!("{FEED}, select = {{ {rule} }}")]);
        assert_eq!(
            ids_at(&Proxy::start_in(&folder, &toml).await, "").await,
            [A]
        );
    }
}

#[tokio::test]
async fn a_changed_rule_takes_effect_at_once_without_asking_the_upstream() {
    let upstream = federation();
    let selecting = |role| {
        mount_of(
            "",
            &[&format!("{}, select.role = '{role}'", trusted(&upstream))],
        )
    };
    let proxy = Proxy::start(&selecting("idp")).await;
    assert_eq!(proxy.entity(NORTH).await.status, 200);
    assert_eq!(proxy.entity(A).await.status, 404);
    proxy.reload(&selecting("sp"));
    assert_eq!(proxy.entity(NORTH).await.status, 404);
    assert_eq!(proxy.entity(A).await.status, 200);
    assert_eq!(upstream.count(), 2);
}

#[tokio::test]
async fn a_collection_is_selected_from_the_merge_and_signed() {
    let folder = with_feed();
    let (ours, signs) = signing(&folder);
    // Its version of NORTH is an SP, and is overridden before any collection selects.
    let lower = responder(&[NORTH, B], "lower");
    let collections = format!(
        "collection = [{{ name = 'idps/all', select.role = 'idp', exclude.category = '{HIDDEN}' }}, \
         {{ name = 'sps', select.role = 'sp' }}, {{ name = 'none', select.registrar = 'urn:x' }}]"
    );
    let toml = mount_of(
        &format!("{signs}\n{collections}"),
        &[FEED, &trusted(&lower)],
    );
    let proxy = Proxy::start_in(&folder, &toml).await;
    for (name, expected) in [
        ("idps/all", [NORTH, SOUTH]),
        ("idps%2Fall", [NORTH, SOUTH]),
        ("sps", [A, B]),
    ] {
        let got = proxy.get(&format!("/mdq/entities/{name}")).await;
        assert_eq!(entity_ids(got.text()), expected);
        assert!(verifies(got.text(), &ours));
    }
    assert_eq!(proxy.get("/mdq/entities/none").await.status, 404);
    assert_eq!(lower.count(), 1, "it is asked for its entities alone");

    folder.write("feed.xml", entity(C, ""));
    eventually(async || ids_at(&proxy, "/sps").await == [C, NORTH, B]).await;
}

#[tokio::test]
async fn a_collection_is_whole_or_an_error() {
    let dead = DeadPort::new();
    let upstreams = [FEED, &format!("url = '{}'", dead.url)];
    let toml = mount_of(
        "collection = [{ name = 'idps', select.role = 'idp' }]",
        &upstreams,
    );
    let proxy = Proxy::start_in(&with_feed(), &toml).await;
    proxy
        .get("/mdq/entities/idps")
        .await
        .expect(502, "cannot connect");
}

#[tokio::test]
async fn a_collection_whose_members_have_expired_with_their_feed_is_an_error() {
    let folder = Folder::new();
    folder.write("feed.xml", aggregate(&valid_for(50), &entities()));
    let lower = responder(&[B], "");
    let collection = "collection = [{ name = 'idps', select.role = 'idp' }]";
    let proxy = Proxy::start_in(&folder, &mount_of(collection, &[FEED, &trusted(&lower)])).await;
    proxy.advance(51);
    proxy.get("/mdq/entities/idps").await.expect(502, "expired");
}

const WITH_UNUSED_RULES: &str = "[[mdq]]
    upstream = [{ aggregate = 'feed.xml', exclude = [{ role = 'aa' }, { registrar = 'urn:hoem' }] }]
    collection = [{ name = 'few', select = [{ role = 'idp' }, { category = 'urn:reserach' }] }]";

#[tokio::test]
async fn a_rule_that_matches_nothing_is_a_problem() {
    let proxy = Proxy::start_in(&with_feed(), WITH_UNUSED_RULES).await;
    assert_eq!(ids_at(&proxy, "/few").await.len(), 3);
    let problems = proxy.status().await["problems"].to_string();
    for word in ["rule_unused", "urn:hoem", "urn:reserach"] {
        assert!(problems.contains(word), "{problems}");
    }
    assert!(!problems.contains("role"), "{problems}");
}

#[tokio::test]
async fn explain_names_the_rule_that_leaves_an_entity_out_and_those_that_match_nothing() {
    let proxy = Proxy::start_in(&with_feed(), WITH_UNUSED_RULES).await;
    let explain = |id| proxy.admin(&format!("/explain?identifier={}", encode(id)));
    let rule = r#"it matches exclude = { role = \"aa\" }"#;
    explain(AUTHORITY).await.expect(200, rule);
    explain(NORTH).await.expect(200, "urn:hoem");
}

#[test]
fn check_names_the_rule_that_leaves_an_entity_out_and_those_that_match_nothing() {
    let folder = with_feed();
    folder.write("a.toml", WITH_UNUSED_RULES);
    let arguments = [
        "check", "--config", "a.toml", "--probe", "--entity", AUTHORITY,
    ];
    let output = folder.command(&arguments).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    for part in [
        r#"it matches exclude = { role = "aa" }"#,
        r#"no entity matches exclude = { registrar = "urn:hoem" }"#,
        r#"no entity matches select = { category = "urn:reserach" }"#,
    ] {
        assert!(text.contains(part), "{part} in {text}");
    }
}

#[test]
fn a_mistake_in_a_rule_or_a_name_is_refused() {
    for (keys, complaint) in [
        ("name = 'a', select = {}", "at least one of entity_id"),
        ("name = 'a', select = []", "at least one item"),
        ("name = 'a', select = 'idp'", "expected a table"),
        ("name = 'a', select.role = 'IdP'", "expected one of `idp`"),
        ("name = 'a', select.registar = 'x'", "registar"),
        ("name = 'a', exclude.attribute = { value = 'x' }", "name"),
        ("name = 'a/../b'", "expected a name"),
        ("name = 'urn:a'", "expected a name"),
        ("name = 'a' }, { name = 'a'", "the same name"),
    ] {
        let folder = with_feed();
        folder.write(
            "a.toml",
            mount_of(&format!("collection = [{{ {keys} }}]"), &[FEED]),
        );
        let error = metagate::Config::load(&folder.path().join("a.toml")).unwrap_err();
        assert!(error.to_string().contains(complaint), "{keys}: {error}");
    }
}

#[tokio::test]
async fn explain_asks_no_responder_for_a_configured_collection() {
    let upstream = responder(&[A, B], "");
    let toml = mount_of("collection = [{ name = 'all' }]", &[&trusted(&upstream)]);
    let proxy = Proxy::start(&toml).await;
    let got = proxy.admin("/explain?identifier=all").await;
    got.expect(200, "names a collection of the mount");
    assert_eq!(got.json()["mounts"][0]["answer"]["status"], 200);
    assert_eq!(upstream.count(), 1, "it is asked for its entities alone");
}
