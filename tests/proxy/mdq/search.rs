//! Finding an IdP as people type it.

use crate::harness::{saml::*, *};

async fn listing(idps: &[String]) -> Proxy {
    let mount = mount_of("discovery = true", &["aggregate = 'feed.xml'"]);
    Proxy::start_in(Folder::new().write("feed.xml", aggregate("", idps)), &mount).await
}

async fn titles(proxy: &Proxy, query: &str) -> Vec<String> {
    let rows = proxy
        .get(&format!("/mdq/entities/?q={}", encode(query)))
        .await
        .json();
    let rows = rows.as_array().unwrap().iter();
    rows.map(|row| row["title"].as_str().unwrap().into())
        .collect()
}

#[tokio::test]
async fn each_usual_spelling_finds_its_name_and_no_other() {
    let cases: [(&str, &[&str]); 8] = [
        (
            "Bishop’s College",
            &["bishops college", "bishop's", "Bishop´s", "bishop"],
        ),
        ("Hawaiʻi Pacific", &["hawaii", "hawai'i pac"]),
        (
            "Akademie Zürich",
            &["zuerich", "zurich", "ZU\u{308}RICH", "zue"],
        ),
        ("Hochschule Muenster", &["münster"]),
        ("Århus Søfart", &["aarhus soefart", "arhus sofart"]),
        ("Mills & Hart", &["mills and hart", "mills & hart"]),
        ("Northby University", &["the university of northby"]),
        ("L'École des Ponts", &["ecole ponts", "l'ecole", "lecole"]),
    ];
    let idps = (0..).zip(cases).map(|(number, (name, _))| {
        Idp::new(&format!("n{number}.example"), &name.replace('&', "&amp;")).xml()
    });
    let proxy = listing(&idps.collect::<Vec<_>>()).await;
    for (name, queries) in cases {
        for query in queries {
            assert_eq!(titles(&proxy, query).await, [name], "{query}");
        }
    }
}

#[tokio::test]
async fn a_whole_word_or_an_acronym_ranks_above_the_start_of_a_word() {
    let names = [
        "The Long Institute (MIT)",
        "Midland Institute of Technology",
        "Mitford",
    ];
    let idps = ["a.example", "b.example", "mitford.example"]
        .into_iter()
        .zip(names);
    let proxy = listing(&Vec::from_iter(
        idps.map(|(domain, name)| Idp::new(domain, name).xml()),
    ))
    .await;
    assert_eq!(titles(&proxy, "MIT").await, names);
}

#[tokio::test]
async fn a_pattern_on_the_entity_finds_addresses_but_takes_none_from_their_own_idp() {
    let mut wide = Idp::new("other.test", "Wide");
    wide.extensions =
        r"<Scope xmlns='urn:mace:shibboleth:metadata:1.0' regexp='true'>.+\.example</Scope>".into();
    let proxy = listing(&[wide.xml(), Idp::new("north.example", "North").xml()]).await;
    assert_eq!(titles(&proxy, "a@south.example").await, ["Wide"]);
    assert_eq!(titles(&proxy, "a@north.example").await, ["North"]);
    assert!(titles(&proxy, "a@south.example.org").await.is_empty());
    assert_eq!(
        proxy.get("/mdq/entities/?q=wide").await.json()[0]["scope"],
        "other.test"
    );
}

#[tokio::test]
async fn a_language_goes_by_its_first_part_and_an_idp_takes_nothing_from_its_sp_role() {
    let idp = Idp {
        domain: "a.example".into(),
        ..Idp::default()
    };
    let sp = "<SPSSODescriptor><Extensions><UIInfo xmlns='urn:oasis:names:tc:SAML:metadata:ui'>\
              <DisplayName>Wiki</DisplayName></UIInfo></Extensions></SPSSODescriptor></EntityDescriptor>";
    let nameless = entity(B, "")
        .replace("<SPSSO", "<IDPSSO")
        .replace("</EntityDescriptor>", sp);
    let proxy = listing(&[
        idp.named("cy", "Coleg").named("EN-gb", "College").xml(),
        nameless,
    ])
    .await;
    let row = proxy.get("/mdq/entities/?q=coleg").await.json()[0].take();
    assert_eq!([&row["title"], &row["title_langs"]["en"]], ["College"; 2]);
    let feed = proxy.get("/mdq/discofeed").await;
    assert!(feed.text().contains(B) && !feed.text().contains("Wiki"));
}
