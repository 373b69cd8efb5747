//! What an entity takes along from the groups around it.

use crate::harness::{saml::*, *};

const RPI: &str = "urn:oasis:names:tc:SAML:metadata:rpi";
const ATTRIBUTES: &str = "urn:oasis:names:tc:SAML:metadata:attribute";
const ASSERTION: &str = "urn:oasis:names:tc:SAML:2.0:assertion";

fn registration(authority: &str) -> String {
    format!("<r:RegistrationInfo xmlns:r='{RPI}' registrationAuthority='{authority}'/>")
}

fn attribute(name: &str) -> String {
    let attribute = format!("<s:Attribute Name='{name}'><s:AttributeValue/></s:Attribute>");
    format!(
        "<EntityAttributes xmlns='{ATTRIBUTES}' xmlns:s='{ASSERTION}'>{attribute}</EntityAttributes>"
    )
}

fn extended(xml: &str, extensions: &str) -> String {
    with_first_child(xml, &format!("<Extensions>{extensions}</Extensions>"))
}

/// The registrars and the attributes' names, from where the schemas want them.
fn extensions_of(xml: &str) -> Vec<String> {
    let document = uppsala::parse(xml).unwrap();
    let entity = document.get_elements_by_tag_name_ns(MD, "EntityDescriptor")[0];
    let [extensions] = document.child_elements_by_name_ns(entity, MD, "Extensions")[..] else {
        panic!("expected one Extensions in {xml}");
    };
    let mut found = Vec::new();
    for node in document.child_elements_by_name_ns(extensions, RPI, "RegistrationInfo") {
        found.extend(document.get_attribute(node, "registrationAuthority"));
    }
    let lists = document.child_elements_by_name_ns(extensions, ATTRIBUTES, "EntityAttributes");
    assert_eq!(lists.len(), 1, "{xml}");
    for node in document.child_elements_by_name_ns(lists[0], ASSERTION, "Attribute") {
        found.extend(document.get_attribute(node, "Name"));
    }
    found.into_iter().map(String::from).collect()
}

#[tokio::test]
async fn the_nearest_registration_wins_and_attributes_add_up() {
    let bare = entity(A, "");
    let empty_list = format!("<EntityAttributes xmlns='{ATTRIBUTES}'/>");
    // It binds the groups' prefixes to other namespaces.
    let clashing = entity_with(A, "", "xmlns:s='urn:x' xmlns:r='urn:x'");
    let inherited = ["inner", "outer-a", "inner-a"];
    for (member, expected) in [
        (bare.clone(), &inherited[..]),
        (clashing, &inherited),
        (with_first_child(&bare, "<Extensions/>"), &inherited),
        (extended(&bare, &empty_list), &inherited),
        (
            extended(&bare, &(attribute("own-a") + &registration("own"))),
            &["own", "outer-a", "inner-a", "own-a"],
        ),
    ] {
        let inner = aggregate("", &[member]);
        let inner = extended(&inner, &(registration("inner") + &attribute("inner-a")));
        let outer = aggregate("", &[inner, entity(B, "")]);
        let outer = extended(&outer, &(registration("outer") + &attribute("outer-a")));
        let folder = Folder::new();
        folder.write("feed.xml", outer);
        let (ours, signs) = signing(&folder);
        let toml = mount_of(&signs, &["aggregate = 'feed.xml', trusted = true"]);
        let proxy = Proxy::start_in(&folder, &toml).await;
        for got in [proxy.entity(A).await, proxy.get("/mdq/entities").await] {
            assert_eq!(extensions_of(got.text()), expected);
            assert!(verifies(got.text(), &ours));
        }
        assert_eq!(
            extensions_of(proxy.entity(B).await.text()),
            ["outer", "outer-a"]
        );
    }
}

#[tokio::test]
async fn an_inherited_element_stays_out_of_the_entitys_default_namespace() {
    let registration = format!("<r:RegistrationInfo xmlns:r='{RPI}'><Plain/></r:RegistrationInfo>");
    let feed = format!(
        "<m:EntitiesDescriptor xmlns:m='{MD}'><m:Extensions>{registration}</m:Extensions>{}\
         </m:EntitiesDescriptor>",
        entity(A, "")
    );
    let folder = Folder::new();
    folder.write("feed.xml", feed);
    let proxy = Proxy::start_in(&folder, &mount_of("", &["aggregate = 'feed.xml'"])).await;
    let got = proxy.entity(A).await;
    got.expect(200, "<Plain/>");
    let document = uppsala::parse(got.text()).unwrap();
    assert_eq!(document.get_elements_by_tag_name_ns(MD, "Plain").len(), 0);
}

#[tokio::test]
async fn an_entity_takes_along_only_the_declarations_that_it_may_use() {
    let typed = entity_with(A, "used:T", "");
    let escaped = entity_with(B, "&#117;sed:T", "");
    let folder = Folder::new();
    let mut texts = Vec::new();
    for declarations in [
        "xmlns:used='urn:u'",
        "xmlns:new='urn:n' xmlns:used  =  'urn:u'",
    ] {
        folder.write(
            "feed.xml",
            aggregate(declarations, &[typed.clone(), escaped.clone()]),
        );
        let proxy = Proxy::start_in(&folder, &mount_of("", &["aggregate = 'feed.xml'"])).await;
        proxy.entity(B).await.expect(200, "xmlns:used='urn:u'");
        let got = proxy.entity(A).await;
        got.expect(200, "xmlns:used='urn:u'");
        texts.push(got.text().to_owned());
    }
    assert_eq!(texts[0], texts[1]);
}

#[tokio::test]
async fn padding_that_no_signature_covers_does_not_cost_a_feed_its_entities() {
    let folder = Folder::new();
    let (signer, _) = signing(&folder);
    let registration =
        format!("<r:RegistrationInfo xmlns:r='{RPI}'><r:Mark/></r:RegistrationInfo>");
    let feed = signed(
        &extended(&aggregate("", &[entity(A, "good")]), &registration),
        "",
        &signer,
    );
    let long = "x".repeat(70_000);
    for padded in [
        feed.replace("<r:Mark", &format!("<!--{long}--><r:Mark")),
        feed.replacen(
            "<EntitiesDescriptor",
            &format!("<EntitiesDescriptor xmlns:p='urn:{long}'"),
            1,
        ),
    ] {
        let upstream = Upstream::always(metadata(feed.clone()));
        let keys = format!("aggregate = '{}', certificate = 'own.pem'", upstream.url);
        let proxy = Proxy::start_in(&folder, &mount_of("", &[&keys])).await;
        upstream.answer(metadata(padded));
        proxy.advance(400);
        assert!(proxy.problem("load_failing").await.contains("64 KiB"));
        proxy.entity(A).await.expect(200, "good");
    }
}
