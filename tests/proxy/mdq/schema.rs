//! Entities that break SAML's schemas. xmllint judges which those are.

use std::{collections::BTreeSet, process::Command};

use fastrand::Rng;

use crate::harness::{saml::*, *};

/// An entity with nearly every element that the schemas have. Each tag or leaf has a line.
pub const COMPLETE: &str = include_str!("complete_entity.xml");

fn without_index() -> String {
    valid_entity(B).replace(" index='0'", "")
}

#[tokio::test]
async fn a_signing_mount_reports_an_invalid_entity_and_enforce_leaves_it_out() {
    let folder = Folder::new();
    folder.write(
        "feed.xml",
        aggregate("", &[valid_entity(A), format!("\n\n{}", without_index())]),
    );
    let (_, key) = signing(&folder);
    let mount = |keys| {
        mount_of(
            &key,
            &[&format!("aggregate = 'feed.xml', trusted = true{keys}")],
        )
    };
    let mistake = "line 3: AssertionConsumerService lacks the attribute index";

    let proxy = Proxy::start_in(&folder, &mount("")).await;
    proxy.entity(B).await.expect(200, "");
    let problem = proxy.problem("entities_invalid").await;
    assert!(
        problem.contains(B) && problem.contains(mistake),
        "{problem}"
    );

    proxy.reload(&mount(", schema = 'enforce'"));
    proxy.entity(B).await.expect(404, mistake);
    assert_eq!(entity_ids(proxy.get("/mdq/entities").await.text()), [A]);

    proxy.reload(&mount(", schema = 'ignore'"));
    proxy.entity(B).await.expect(200, "");
    assert!(proxy.is_well().await);
}

#[tokio::test]
async fn a_responders_invalid_entity_is_a_problem_until_it_is_corrected() {
    let upstream = Upstream::always(metadata(without_index()));
    let proxy = Proxy::start(&(mount(&[&upstream.url]) + "schema = 'warn'")).await;
    proxy.entity(B).await.expect(200, "");
    assert!(proxy.problem("entities_invalid").await.contains("index"));
    upstream.answer(metadata(valid_entity(B)));
    proxy.advance(1000);
    proxy.entity(B).await.expect(200, "index");
    assert!(proxy.is_well().await);
}

#[tokio::test]
async fn what_a_group_hands_down_is_checked_and_no_signature_lets_it_pass() {
    let bad =
        "<Extensions><RegistrationInfo xmlns='urn:oasis:names:tc:SAML:metadata:rpi'/></Extensions>";
    let group = with_first_child(&aggregate("", &[valid_entity(B)]), bad);
    let signer = Identity::self_signed(&rcgen::PKCS_ECDSA_P256_SHA256);
    let feed = signed(&aggregate("", &[valid_entity(A), group]), "", &signer);
    let mount = mount_of("", &["aggregate = 'feed.xml', schema = 'enforce'"]);
    let proxy = Proxy::start_in(Folder::new().write("feed.xml", feed), &mount).await;
    proxy.entity(B).await.expect(404, "registrationAuthority");
    assert_eq!(entity_ids(proxy.get("/mdq/entities").await.text()), [A]);
}

#[tokio::test]
async fn a_type_does_not_excuse_an_element_from_its_model() {
    let typed = |xml: String, element: &str, name: &str| {
        let instance = "xmlns:i='http://www.w3.org/2001/XMLSchema-instance'";
        xml.replace(element, &format!("{element} {instance} i:type='{name}'"))
    };
    let endpoint = "<AssertionConsumerService";
    let response = "<Extensions><DiscoveryResponse Binding='urn:b' Location='urn:l' \
        xmlns='urn:oasis:names:tc:SAML:profiles:SSO:idp-discovery-protocol'/></Extensions>";
    for (xml, status, text) in [
        (
            typed(valid_entity(B), endpoint, "IndexedEndpointType"),
            200,
            B,
        ),
        (
            typed(without_index(), endpoint, "IndexedEndpointType"),
            404,
            "index",
        ),
        (typed(without_index(), endpoint, "i:Other"), 404, "index"),
        (
            typed(valid_entity(B), endpoint, "xs:string"),
            404,
            "not declared",
        ),
        (
            typed(
                valid_entity(B),
                "<EntityDescriptor",
                "EntitiesDescriptorType",
            ),
            404,
            "may not have the type",
        ),
        (
            with_first_child(&valid_entity(B), response),
            404,
            "DiscoveryResponse lacks",
        ),
    ] {
        let mount = mount_of("", &["aggregate = 'feed.xml', schema = 'enforce'"]);
        let proxy = Proxy::start_in(Folder::new().write("feed.xml", xml), &mount).await;
        proxy.entity(B).await.expect(status, text);
    }
}

/// [`COMPLETE`] with one element or attribute removed, repeated, moved, added or misspelt.
fn mutated(random: &mut Rng) -> String {
    let mut lines: Vec<String> = COMPLETE.lines().map(Into::into).collect();
    let starts = (1..lines.len()).filter(|index| !lines[*index].trim().starts_with("</"));
    let start = random.choice(starts.collect::<Vec<_>>()).unwrap();
    let depth = |line: &str| line.len() - line.trim_start().len();
    let own = depth(&lines[start]);
    let mut end = (start + 1..)
        .find(|index| depth(&lines[*index]) <= own)
        .unwrap();
    end += usize::from(end > start + 1);
    let line = lines[start].clone();
    let attributes: Vec<_> = line
        .split([' ', '>'])
        .filter(|word| word.contains("='"))
        .collect();
    let attribute = random
        .choice(attributes)
        .map(|word| &word[..=word.rfind('\'').unwrap()]);
    let words = [
        "maybe",
        "",
        "0",
        "-1",
        "70000",
        " true ",
        "a%b",
        "1:a",
        "en_GB",
        "P1W",
        "2020-01-01",
        "2020-01-01T00:00Z",
        "2020-01-01T00:00:00+0100",
        "2020-01-01T00:00:00.25-01:00",
        "PT6h",
        "P1.5D",
        "PT1.5S",
        "https://a.example/[x]",
        "https://[::1]/x",
    ];
    let additions = [
        " other='1'",
        " x:other='1'",
        " xsi:type='undeclared:string'",
        " xsi:type='EntitiesDescriptorType'",
    ];
    let word = random.choice(words).unwrap();
    match (random.u8(..8), attribute) {
        (0, Some(attribute)) => lines[start] = line.replacen(attribute, "", 1),
        (1 | 2, Some(attribute)) => {
            let (name, _) = attribute.split_once('=').unwrap();
            lines[start] = line.replacen(attribute, &format!("{name}='{word}'"), 1);
        }
        (3, _) => {
            let name_end = own + line[own..].find([' ', '>', '/']).unwrap();
            lines[start].insert_str(name_end, random.choice(additions).unwrap());
        }
        (4, _) => lines.insert(
            start,
            random
                .choice(["<Unknown/>", "<x:Unknown/>", "text", "<y xmlns=''/>"])
                .unwrap()
                .into(),
        ),
        (5, _) => lines.insert(start, lines[start..end].concat()),
        (kind, _) => {
            let element: String = lines.drain(start..end).collect();
            if kind == 6 {
                lines.insert(random.usize(1..lines.len()), element);
            }
        }
    }
    lines.join("\n")
}

/// The names of those of the `files` in `folder` that are valid.
pub fn valid_for_xmllint(folder: &Folder, files: &[String]) -> BTreeSet<String> {
    let schemas = [
        ("http://www.w3.org/XML/1998/namespace", "xmltooling/xml"),
        (
            "http://www.w3.org/2000/09/xmldsig#",
            "xmltooling/xmldsig-core-schema",
        ),
        (
            "http://www.w3.org/2001/04/xmlenc#",
            "xmltooling/xenc-schema",
        ),
        (MD, "opensaml/saml-schema-metadata-2.0"),
        (
            "urn:oasis:names:tc:SAML:metadata:ui",
            "opensaml/sstc-saml-metadata-ui-v1.0",
        ),
        (
            "urn:oasis:names:tc:SAML:metadata:rpi",
            "opensaml/saml-metadata-rpi-v1.0",
        ),
        (
            "urn:oasis:names:tc:SAML:metadata:attribute",
            "opensaml/sstc-metadata-attr",
        ),
    ];
    let imports = schemas.map(|(name, file)| {
        format!("<import namespace='{name}' schemaLocation='/usr/share/xml/{file}.xsd'/>")
    });
    let start = "<schema xmlns='http://www.w3.org/2001/XMLSchema' targetNamespace='urn:all'>";
    folder.write("all.xsd", format!("{start}{}</schema>", imports.concat()));
    let mut command = Command::new("xmllint");
    command
        .args(["--nonet", "--noout", "--schema", "all.xsd"])
        .args(files);
    let said = command.current_dir(folder.path()).output().unwrap().stderr;
    let said = String::from_utf8_lossy(&said);
    let valid = said
        .lines()
        .filter_map(|line| line.strip_suffix(" validates"));
    valid.map(Into::into).collect()
}

#[tokio::test]
#[ignore = "needs xmllint and opensaml-schemas; run with --ignored"]
async fn it_refuses_nothing_that_xmllint_accepts_and_nearly_all_that_it_refuses() {
    let mut random = Rng::with_seed(1);
    let folder = Folder::new();
    let names: Vec<_> = (0..1500).map(|number| format!("e{number}")).collect();
    let mut entities = Vec::new();
    for name in &names {
        entities.push(mutated(&mut random).replace("urn:complete", name));
        folder.write(name, entities.last().unwrap());
    }
    let valid = valid_for_xmllint(&folder, &names);
    let refused = names.len() - valid.len();
    assert!(valid.len().min(refused) > 300, "{} are valid", valid.len());

    folder.write("feed.xml", aggregate("", &entities));
    let mount = mount_of("", &["aggregate = 'feed.xml', schema = 'enforce'"]);
    let proxy = Proxy::start_in(&folder, &mount).await;
    let mut missed = Vec::new();
    for name in &names {
        let got = proxy.entity(name).await;
        if valid.contains(name) {
            got.expect(200, "");
        } else if got.status == 200 {
            missed.push(
                folder
                    .read(name)
                    .lines()
                    .skip(1)
                    .find(|line| !COMPLETE.contains(line))
                    .map(String::from),
            );
        }
    }
    assert!(missed.len() <= refused / 50, "of {refused}: {missed:#?}");
}
