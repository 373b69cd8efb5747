//! A change costs only itself, and a merge is sound whatever its members hold.

use std::{collections::HashSet, io::read_to_string};

use flate2::read::GzDecoder;

use crate::harness::{saml::*, *};

fn feed(upstream: &Upstream) -> String {
    format!("aggregate = '{}feed.xml', trusted = true", upstream.url)
}

fn extended(id: &str, extension: &str) -> String {
    with_first_child(
        &entity(id, "v1"),
        &format!("<Extensions>{extension}</Extensions>"),
    )
}

/// Each tag is that of an ECDSA signature, of which no two are alike.
#[tokio::test]
async fn what_a_change_has_not_touched_keeps_its_signature() {
    let folder = Folder::new();
    let version = |mark, days: u64| {
        metadata(aggregate(
            &valid_for(days * 86_400),
            &[entity(A, mark), entity(B, "v1")],
        ))
    };
    let upstream = Upstream::always(version("v1", 20));
    let collection = format!("collection = [{{ name = 'b', select = {{ entity_id = '{B}' }} }}]");
    let keys = format!("{}\n{collection}", signing(&folder).1);
    let proxy = Proxy::start_in(&folder, &mount_of(&keys, &[&feed(&upstream)])).await;
    let tags = async || {
        let mut tags = Vec::new();
        for name in [A, B, "b"] {
            tags.push(proxy.entity(name).await.header("etag").to_owned());
        }
        tags
    };
    let before = tags().await;

    upstream.answer(version("v2", 21));
    proxy.purge(json!({"mount": "/mdq/"})).await;
    proxy.entity(A).await.expect(200, "v2");
    let after = tags().await;
    assert_ne!(after[0], before[0]);
    assert_eq!(after[1..], before[1..]);
}

#[tokio::test]
async fn a_collection_expires_with_the_sources_of_its_own_members() {
    let sources = [(A, "2097"), (B, "2098")].map(|(id, year)| {
        let bound = format!("validUntil='{year}-01-01T00:00:00Z'");
        Upstream::always(metadata(aggregate(&bound, &[entity(id, "v1")])))
    });
    let collection = format!("collection = [{{ name = 'b', select = {{ entity_id = '{B}' }} }}]");
    let proxy = Proxy::start(&mount_of(
        &collection,
        &[&feed(&sources[0]), &feed(&sources[1])],
    ))
    .await;
    proxy.get("/mdq/entities").await.expect(200, "2097");
    let own = proxy.entity("b").await;
    own.expect(200, "2098");
    assert!(!own.text().contains("2097"));
}

#[tokio::test]
async fn a_large_merge_is_the_same_plain_and_compressed_over_both_protocols_and_after_a_change() {
    let folder = Folder::new();
    let (key, signing) = signing(&folder);
    let version = |changed: &str| {
        let mark = |number| {
            if number == 300 {
                changed.into()
            } else {
                "x".repeat(500)
            }
        };
        let entities = (0..600).map(|number| entity(&format!("urn:{number}"), &mark(number)));
        metadata(aggregate("", &entities.collect::<Vec<_>>()))
    };
    let upstream = Upstream::always(version("v1"));
    let proxy = Proxy::start_in(&folder, &mount_of(&signing, &[&feed(&upstream)])).await;
    for mark in ["v1", "longer"] {
        upstream.answer(version(mark));
        proxy.purge(json!({"mount": "/mdq/"})).await;
        let plain = proxy.get("/mdq/entities").await;
        assert!(verifies(plain.text(), &key));
        assert_eq!(contents(plain.text())[300], format!("urn:300 {mark}"));
        assert_eq!(proxy.get("/mdq/entities").http2().await.body, plain.body);
        let packed = proxy
            .get("/mdq/entities")
            .with("accept-encoding", "gzip")
            .await;
        assert_eq!(
            read_to_string(GzDecoder::new(&packed.body[..])).unwrap(),
            plain.text()
        );
        assert!(packed.body.len() < plain.body.len() / 10);
    }
}

#[tokio::test]
async fn ids_are_unique_in_a_merge_and_references_stay_within_their_entity() {
    let folder = Folder::new();
    let (key, signing) = signing(&folder);
    let ids =
        "<k xmlns='urn:v' Id='key'/><r xmlns='urn:v' URI='#key'/><x xmlns='urn:v' xml:id='x'/>";
    let registration = "<Extensions><RegistrationInfo xmlns='urn:oasis:names:tc:SAML:metadata:rpi' \
                        registrationAuthority='urn:r' xml:id='r'/></Extensions>";
    let members = [
        registration.into(),
        extended(A, ids),
        extended(B, ids),
        extended(C, &ids.repeat(2)),
    ];
    let upstream = Upstream::always(metadata(aggregate("", &members)));
    let proxy = Proxy::start_in(&folder, &mount_of(&signing, &[&feed(&upstream)])).await;
    let got = proxy.get("/mdq/entities").await;
    assert!(verifies(got.text(), &key));

    let text = got.text().replace('\'', "\"");
    let values = |text: &str, name: &str| -> Vec<String> {
        let after = text.split(name).skip(1);
        after
            .map(|rest| rest.split('"').next().unwrap().into())
            .collect()
    };
    let all = [values(&text, " Id=\""), values(&text, " xml:id=\"")].concat();
    assert_eq!(
        (all.len(), HashSet::<&String>::from_iter(&all).len()),
        (8, 8)
    );
    assert_eq!(all[0], "key");
    for member in text.split("<EntityDescriptor").skip(1) {
        let own = values(member, " Id=\"");
        assert!(
            values(member, " URI=\"#")
                .iter()
                .all(|target| own.contains(target))
        );
    }
}

#[tokio::test]
async fn what_is_not_well_formed_inside_one_entity_costs_that_entity() {
    for extension in [
        "<a:x xmlns:a='urn:a' xmlns:b='urn:a' a:k='1' b:k='2'/>",
        "<x xmlns:xml='urn:b'/>",
        "<undeclared:x/>",
        "<xⒶ/>",
        "R&D &nbsp; \u{1}",
        "<!-- -- -->",
        "</Extensions>]]<Signature xmlns='http://www.w3.org/2000/09/xmldsig#'/>><Extensions>",
        &format!("<{}/>", "x".repeat(1001)),
        &("<x>".repeat(200) + &"</x>".repeat(200)),
    ] {
        let members = [extended(A, extension), extended(B, "<ชื่อ xmlns='urn:v'/>")];
        let upstream = Upstream::always(metadata(aggregate("", &members)));
        let proxy = Proxy::start(&mount_of("", &[&feed(&upstream)])).await;
        assert_eq!(
            listed(&proxy, "").await,
            marked(&[(B, "v1")]),
            "{extension}"
        );
        proxy.entity(A).await.expect(404, "it is malformed");
        assert_eq!(
            proxy.status().await["problems"][0]["kind"],
            "entities_left_out"
        );
    }
}

#[tokio::test]
async fn no_one_can_spoil_one_entity_of_a_signed_feed_with_what_the_canonical_form_hides() {
    let folder = Folder::new();
    let (key, _) = signing(&folder);
    let good = signed(
        &aggregate("", &[entity(A, "v1"), entity(B, "v1")]),
        "",
        &key,
    );
    let declarations: String = (0..300)
        .map(|each| format!(" xmlns:p{each}='u:'"))
        .collect();
    for added in [
        &format!("<SPSSODescriptor{declarations}"),
        "<SPSSODescriptor xmlns:v=''",
        "<!-- -- --><SPSSODescriptor",
    ] {
        let upstream = Upstream::always(metadata(good.replacen("<SPSSODescriptor", added, 1)));
        let pinned = format!("{}, certificate = 'own.pem'", feed(&upstream));
        let proxy = Proxy::start_in(&folder, &mount_of("", &[&pinned])).await;
        proxy.entity(B).await.expect(502, "not well-formed");
    }
}

#[tokio::test]
async fn a_merge_that_cannot_be_built_is_a_problem() {
    let registration = format!(
        "<Extensions><RegistrationInfo xmlns='urn:oasis:names:tc:SAML:metadata:rpi' \
         registrationAuthority='{}'/></Extensions>",
        "x".repeat(20_000)
    );
    let entities: Vec<_> = (0..200)
        .map(|each| entity(&format!("urn:{each}"), ""))
        .collect();
    let multiplying = Upstream::always(metadata(with_first_child(
        &aggregate("", &entities),
        &registration,
    )));
    let without_aggregate = Upstream::always(Answer::status(404));
    for (second, cause) in [
        (feed(&multiplying), "limits.aggregate"),
        (trusted(&without_aggregate), "offers no aggregate"),
    ] {
        let limits = "limits = { aggregate = '1 MiB', document = '512 KiB' }\n";
        let first = responder(&[A], "v1");
        let mount = mount_of("", &[&trusted(&first), &second]);
        let proxy = Proxy::start(&format!("{limits}{mount}")).await;
        proxy.get("/mdq/entities").await.expect(502, cause);
        assert!(proxy.status().await["problems"].to_string().contains(cause));
    }
}

#[tokio::test]
async fn a_verified_document_whose_declaration_others_would_read_differently_is_sent_as_it_was_read()
 {
    let folder = Folder::new();
    let (key, _) = signing(&folder);
    let good = signed(&entity(A, "~"), "", &key);
    let good = &good[good.find("<Entity").unwrap()..];
    for (label, is_passed_on) in [("UTF-8", true), ("Shift_JIS", false), ("UTF-16", false)] {
        let declared = format!("<?xml version='1.0' encoding='{label}'?>{good}");
        let upstream = Upstream::always(metadata(declared.clone()));
        let pinned = format!("url = '{}', certificate = 'own.pem'", upstream.url);
        let proxy = Proxy::start_in(&folder, &mount_of("", &[&pinned])).await;
        assert_eq!(
            proxy.entity(A).await.text(),
            if is_passed_on { &declared } else { good }
        );
    }
}

#[tokio::test]
async fn a_feed_whose_outline_would_be_many_times_its_size_is_refused() {
    let declarations: String = (0..200)
        .map(|each| format!(" xmlns:p{each}='u:'"))
        .collect();
    let group =
        "<EntitiesDescriptor xmlns:a='u:'><EntityDescriptor entityID='a'/></EntitiesDescriptor>";
    for body in [
        aggregate(&declarations, &[group.repeat(2000)]),
        aggregate("", &["<EntityDescriptor/>".repeat(50_000)]),
    ] {
        let upstream = Upstream::always(metadata(body));
        let proxy = Proxy::start(&mount_of("", &[&feed(&upstream)])).await;
        proxy
            .entity(A)
            .await
            .expect(502, "too many entities or groups");
    }
}

#[tokio::test]
async fn a_selection_does_not_descend_into_an_entity_that_is_too_deep() {
    let nested =
        "<AttributeConsumingService>".repeat(4000) + &"</AttributeConsumingService>".repeat(4000);
    let deep = with_first_child(
        &entity(A, ""),
        &format!("<SPSSODescriptor>{nested}</SPSSODescriptor>"),
    );
    let upstream = Upstream::always(metadata(aggregate("", &[deep, entity(B, "v1")])));
    let selecting = feed(&upstream) + ", exclude = { category = 'urn:x' }";
    let proxy = Proxy::start(&mount_of("", &[&selecting])).await;
    proxy.entity(A).await.expect(404, "limits.nesting");
}
