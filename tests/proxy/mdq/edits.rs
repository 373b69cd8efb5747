//! `publish`, `strip`, `register` and `add_category`.

use super::schema::{COMPLETE, valid_for_xmllint};
use crate::harness::{saml::*, *};

const PUBLISH: &str = "publish = { name = 'a & b', cache_duration = '6h', publisher = 'urn:us' }";
const MARK: &str = "register = { authority = 'urn:us', policy = 'https://a.example/?a&b' }, add_category = 'urn:member'";

fn local(keys: &str) -> String {
    format!("aggregate = 'feed.xml', trusted = true, {keys}")
}

#[tokio::test]
async fn publish_labels_merges_and_entities_and_a_collection_overrides_single_keys() {
    let folder = Folder::new();
    folder.write(
        "feed.xml",
        aggregate("", &[valid_entity(A), valid_entity(B)]),
    );
    let (own, key) = signing(&folder);
    let keys = format!("{key}\n{PUBLISH}\ncollection = [{{ name = 'c', publish.name = 'urn:c' }}]");
    let proxy = Proxy::start_in(&folder, &mount_of(&keys, &[&local("optional = false")])).await;
    for (path, name) in [
        ("", Some("a &amp; b")),
        ("/c", Some("urn:c")),
        (&*format!("/{}", encode(A)), None),
    ] {
        let got = proxy.get(&format!("/mdq/entities{path}")).await;
        got.expect(200, "cacheDuration=\"PT21600S\"");
        assert_eq!(got.text().matches("publisher=\"urn:us\"").count(), 1);
        let given = got.text().split(" Name=\"").nth(1);
        assert_eq!(given.and_then(|rest| rest.split('"').next()), name);
        assert!(verifies(got.text(), &own));
    }
}

#[tokio::test]
async fn a_vendors_claims_are_stripped_wherever_they_stand() {
    let claims = Idp::new("a.example", "A")
        .registered_by("urn:forged")
        .in_category("urn:forged");
    let inheriting = aggregate("", &[Idp::new("b.example", "B").xml()]);
    let inheriting = with_first_child(
        &inheriting,
        &format!("<Extensions>{}</Extensions>", claims.extensions),
    );
    let in_role = Idp::new("c.example", "C")
        .xml()
        .replace("<UIInfo", &format!("{}<UIInfo", claims.extensions));
    let disguised = "<x:R xmlns:x='urn:x' xmlns:i='http://www.w3.org/2001/XMLSchema-instance' \
        xmlns:r='urn:oasis:names:tc:SAML:metadata:rpi' x:type='decoy' i:type='r:RegistrationInfoType' \
        registrationAuthority='urn:forged'/><IDPSSO";
    let in_role = in_role.replace(
        "</Extensions><IDPSSO",
        &disguised.replace("<IDPSSO", "</Extensions><IDPSSO"),
    );
    let folder = Folder::new();
    folder.write(
        "feed.xml",
        aggregate("", &[claims.xml(), inheriting, in_role]),
    );
    let edits = local(&format!(
        "strip = ['entity_attributes', 'registration'], {MARK}"
    ));
    let proxy = Proxy::start_in(&folder, &mount_of("", &[&edits])).await;

    let merge = proxy.get("/mdq/entities").await;
    assert!(!merge.text().contains("forged"), "{}", merge.text());
    assert_eq!(
        merge
            .text()
            .matches("registrationAuthority=\"urn:us\"")
            .count(),
        3
    );
    assert_eq!(merge.text().matches(">urn:member<").count(), 3);
    let explained = proxy
        .admin(&format!("/explain?identifier={}", encode(&claims.id())))
        .await;
    explained.expect(200, "its registration is stripped");
}

#[tokio::test]
async fn an_upstreams_rules_see_the_original_and_collections_the_edit() {
    let registered = Idp::new("a.example", "A")
        .registered_by("urn:them")
        .in_category("urn:member");
    let bare = Idp::new("b.example", "B");
    let folder = Folder::new();
    folder.write("feed.xml", aggregate("", &[registered.xml(), bare.xml()]));
    let ours = "collection = [{ name = 'ours', select.registrar = 'urn:us' }]";
    let proxy = Proxy::start_in(&folder, &mount_of(ours, &[&local(MARK)])).await;
    assert_eq!(
        entity_ids(proxy.get("/mdq/entities/ours").await.text()),
        [bare.id()]
    );
    assert_eq!(
        proxy
            .entity(&registered.id())
            .await
            .text()
            .matches("urn:member")
            .count(),
        1
    );

    proxy.reload(&mount_of(
        ours,
        &[&local(&format!("{MARK}, select.registrar = '*'"))],
    ));
    assert_eq!(
        entity_ids(proxy.get("/mdq/entities").await.text()),
        [registered.id()]
    );
}

#[tokio::test]
async fn an_entity_that_loses_its_last_role_is_left_out() {
    let upstream = responder(&[A], "");
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + "strip = 'sp'")).await;
    proxy.entity(A).await.expect(404, "role");
}

#[tokio::test]
async fn pyffs_names_with_a_suffix_are_answered() {
    let upstream = responder(&[A], "one");
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    proxy
        .get("/mdq/entities.xml")
        .await
        .expect(200, "EntitiesDescriptor");
    proxy.entity(&(hashed(A) + ".xml")).await.expect(200, "one");
}

#[tokio::test]
#[ignore = "needs xmllint and opensaml-schemas; run with --ignored"]
async fn a_valid_entity_stays_valid_under_every_combination_of_edits() {
    let folder = Folder::new();
    let entities = [COMPLETE.into(), valid_entity(A)];
    folder.write("feed.xml", aggregate("", &entities));
    let (_, key) = signing(&folder);
    let parts = [
        "entity_attributes",
        "registration",
        "role_descriptor",
        "idp",
        "aa",
    ];
    let proxy = Proxy::start_in(&folder, &mount_of("", &[&local(MARK)])).await;
    let mut names = Vec::new();
    for bits in 0..1 << (parts.len() + 1) {
        let is_set = |bit: &usize| bits >> bit & 1 == 1;
        let stripped: Vec<_> = (0..parts.len())
            .filter(is_set)
            .map(|bit| parts[bit])
            .collect();
        let marks = if is_set(&parts.len()) {
            MARK
        } else {
            "optional = false"
        };
        let edits = local(&format!("strip = {stripped:?}, {marks}").replace("strip = [], ", ""));
        proxy.reload(&mount_of(&format!("{key}\n{PUBLISH}"), &[&edits]));
        for path in [
            "entities",
            "entities/urn:complete",
            &format!("entities/{}", encode(A)),
        ] {
            let name = format!("e{}", names.len());
            folder.write(&name, proxy.get(&format!("/mdq/{path}")).await.text());
            names.push(name);
        }
    }
    assert_eq!(
        valid_for_xmllint(&folder, &names),
        names.into_iter().collect()
    );
}

#[tokio::test]
async fn an_entity_that_claims_a_stripped_type_shifts_no_verdict_onto_its_neighbours() {
    let disguised = entity_with(A, "own", "xmlns:v='urn:v' v:type='EntityAttributesType'");
    let folder = Folder::new();
    folder.write("feed.xml", aggregate("", &[disguised, entity(B, "forged")]));
    let keys = local(&format!(
        "scope = '{A}', strip = 'entity_attributes', {MARK}"
    ));
    let proxy = Proxy::start_in(&folder, &mount_of("", &[&keys])).await;
    assert_eq!(listed(&proxy, "").await, marked(&[(A, "own")]));
    proxy.entity(&hashed(B)).await.expect(404, "");
}
