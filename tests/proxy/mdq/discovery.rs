//! The JSON that a mount makes for discovery services.

use crate::harness::{saml::*, *};

const FEED: &str = "aggregate = 'feed.xml'";

fn feed(idps: &[Idp]) -> String {
    let entities = idps.iter().map(Idp::xml).chain([entity(A, "")]);
    aggregate("", &entities.collect::<Vec<_>>())
}

async fn discovering(idps: &[Idp]) -> Proxy {
    let folder = Folder::new();
    folder.write("feed.xml", feed(idps));
    Proxy::start_in(&folder, &mount_of("discovery = true", &[FEED])).await
}

fn ask(proxy: &Proxy, target: &str) -> Ask {
    proxy
        .get(&format!("/mdq/{target}"))
        .with("accept", "application/json")
}

/// The scopes of the rows that `query` finds, in order.
async fn search(proxy: &Proxy, query: &str) -> Vec<String> {
    let got = ask(proxy, &format!("entities/?q={}", encode(query))).await;
    got.expect(200, "[");
    let rows = got.json().as_array().unwrap().clone();
    rows.iter()
        .map(|row| row["scope"].as_str().unwrap().into())
        .collect()
}

async fn row(proxy: &Proxy, id: &str) -> Value {
    ask(proxy, &format!("entities/{}.json", encode(&hashed(id))))
        .await
        .json()
}

#[tokio::test]
async fn a_search_matches_the_starts_of_words_whatever_their_case_accents_or_script() {
    let north = Idp::new("north.example", "North University").named("de", "Universität Nürnberg");
    let south = Idp {
        hints: "<DomainHint>campus.test</DomainHint>".into(),
        ..Idp::new("south.example", "South &lt;College&gt; <![CDATA[& Co]]>")
    };
    let proxy = discovering(&[
        north.showing("<Keywords xml:lang='en'>polar+research ice</Keywords>"),
        south,
        Idp::new("tokyo.example", "UTokyo").named("ja", "国立東京大学センター"),
        Idp::new("secret.example", "Secret University").in_category(HIDDEN),
    ])
    .await;
    for (query, found) in [
        ("UNIV", "north.example"),
        ("nurn  Nort", "north.example"),
        ("Nu\u{308}rnberg", "north.example"),
        ("research", "north.example"),
        ("South <College> & Co", "south.example"),
        ("south.exam", "south.example"),
        ("campus", "south.example"),
        ("東京", "tokyo.example"),
        ("大学せんたー", "tokyo.example"),
    ] {
        assert_eq!(search(&proxy, query).await, [found], "{query}");
    }
    for query in [
        "versity",
        "north college",
        "secret",
        "a.example",
        "京都",
        "?!",
        "@",
    ] {
        assert_eq!(search(&proxy, query).await, [""; 0], "{query}");
    }
}

#[tokio::test]
async fn an_address_finds_the_idp_of_its_domain_or_of_the_nearest_above() {
    let proxy = discovering(&[
        Idp::new("north.example", "North"),
        Idp::new("north.example.net", "Other"),
        Idp::new("med.north.example", "Medical School"),
        Idp::new("xn--tbingen-n2a.example", "Login@Neckar"),
    ])
    .await;
    for (query, found) in [
        ("med@North.Example ", &["north.example"][..]),
        ("a@students.north.example", &["north.example"]),
        ("a@lab.med.north.example", &["med.north.example"]),
        ("a@north.ex", &["north.example", "north.example.net"]),
        ("a@tübingen.example", &["xn--tbingen-n2a.example"]),
        ("Login@Neckar", &["xn--tbingen-n2a.example"]),
        ("north@elsewhere.example", &[]),
    ] {
        assert_eq!(search(&proxy, query).await, found, "{query}");
    }
}

#[tokio::test]
async fn the_best_match_comes_first_and_results_are_bounded() {
    let mut idps = vec![
        Idp::new("keyword.test", "K").showing("<Keywords>york</Keywords>"),
        Idp::new("prefix.test", "Old Yorkshire"),
        Idp::new("word.test", "Academy of New York"),
        Idp::new("start.test", "York University"),
        Idp::new("whole.test", "Elsewhere").named("fr", "York"),
    ];
    idps.extend((0..200).map(|n| Idp::new(&format!("{n}.test"), &format!("School {n}"))));
    let proxy = discovering(&idps).await;
    let found = search(&proxy, "york").await;
    assert_eq!(
        found[..4],
        ["whole.test", "start.test", "word.test", "keyword.test"]
    );
    assert_eq!(found[4..], ["prefix.test"]);
    assert_eq!(search(&proxy, "school").await.len(), 50);
    assert_eq!(search(&proxy, "School 1").await[0], "1.test");
    assert_eq!(search(&proxy, "").await.len(), 205, "the list is whole");
}

#[tokio::test]
async fn one_entity_is_an_object_in_pyffs_format() {
    let idp = Idp {
        hints: "<GeolocationHint>geo:47.4,8.5;u=9</GeolocationHint>".into(),
        ..Idp::new("north.example", "North").named("de", "Nord &quot;&#220;&quot;")
    };
    let idp = idp.registered_by("urn:home").in_category(HIDDEN).showing(
        "<Description xml:lang='de'>Kalt</Description><Keywords xml:lang='en'>ice snow</Keywords>
         <Logo height='16' width='32'>https://north.example/logo.png</Logo>
         <PrivacyStatementURL xml:lang='en'>https://north.example/privacy</PrivacyStatementURL>",
    );
    let id = idp.id();
    let proxy = discovering(&[idp]).await;
    let expected = json!({
        "entityID": id, "entity_id": id, "id": hashed(&id), "auth": "saml", "type": "idp",
        "title": "North", "title_langs": {"en": "North", "de": "Nord \"Ü\""},
        "descr": "Kalt", "descr_langs": {"de": "Kalt"}, "keywords": "ice snow",
        "hidden": "true", "entity_category": [HIDDEN], "registrationAuthority": "urn:home",
        "scope": "north.example", "domain": "north.example", "name_tag": "NORTH",
        "entity_icon_url": {"url": "https://north.example/logo.png", "width": "32", "height": "16"},
        "privacy_statement_url": "https://north.example/privacy",
        "geo": {"lat": "47.4", "long": "8.5"},
    });
    assert_eq!(row(&proxy, &id).await, expected);
    let sp = row(&proxy, A).await;
    assert_eq!([&sp["type"], &sp["title"]], ["sp", A]);
    let unknown = format!("entities/{}.json", encode(&hashed(B)));
    assert_eq!(ask(&proxy, &unknown).await.status, 404);
}

#[tokio::test]
async fn json_is_given_to_whoever_prefers_it_or_asks_a_question_that_has_no_other_answer() {
    let proxy = discovering(&[Idp::new("north.example", "North")]).await;
    let by_name = format!("entities/{}", encode(A));
    let with_suffix = format!("entities/{}.json", encode(&hashed(A)));
    let json = "application/json";
    for (target, accept, content_type) in [
        (&*by_name, json, json),
        (&by_name, "application/json, text/plain, */*", json),
        (&by_name, "application/json;q=0.5, */*", SAML),
        (
            &by_name,
            "application/json, application/samlmetadata+xml",
            SAML,
        ),
        (&by_name, "*/*", SAML),
        (&with_suffix, "*/*", json),
        ("entities", json, json),
        ("entities", "*/*", SAML),
        ("entities?query=north", "*/*", json),
        ("entities?q=north", SAML, SAML),
        ("discofeed", "*/*", json),
    ] {
        let got = proxy
            .get(&format!("/mdq/{target}"))
            .with("accept", accept)
            .await;
        assert_eq!(
            got.header("content-type"),
            content_type,
            "{target} {accept}"
        );
        assert_eq!(got.header("access-control-allow-origin"), "*");
    }
}

#[tokio::test]
async fn only_web_urls_and_data_images_are_passed_on() {
    let idp = Idp::new("north.example", "North").showing(
        "<Logo>javascript:alert(1)</Logo><Logo>data:text/html,x</Logo>
         <Logo height='1' width='2'>DATA:image/png;base64,AA==</Logo>
         <InformationURL xml:lang='en'>data:image/png;base64,AA==</InformationURL>
         <InformationURL xml:lang='de'> HTTP://north.example/ </InformationURL>
         <PrivacyStatementURL xml:lang='en'>java&#9;script://https://</PrivacyStatementURL>",
    );
    let id = idp.id();
    let hidden = Idp::new("secret.example", "Secret").in_category(HIDDEN);
    let proxy = discovering(&[idp, hidden]).await;
    let row = row(&proxy, &id).await;
    assert_eq!(row["entity_icon_url"]["url"], "DATA:image/png;base64,AA==");
    assert_eq!(row["privacy_statement_url"], Value::Null);
    let expected = json!([{
        "entityID": id,
        "DisplayNames": [{"value": "North", "lang": "en"}],
        "InformationURLs": [{"value": "HTTP://north.example/", "lang": "de"}],
        "Logos": [{"value": "DATA:image/png;base64,AA==", "height": "1", "width": "2"}],
    }]);
    assert_eq!(ask(&proxy, "discofeed").await.json(), expected);
}

#[tokio::test]
async fn it_is_made_from_the_selected_merge_and_no_upstream_is_asked_for_json() {
    let folder = Folder::new();
    folder.write("feed.xml", Idp::new("north.example", "Our North").xml());
    let upstream = Upstream::always(metadata(feed(&[
        Idp::new("north.example", "Their North"),
        Idp::new("south.example", "Their South"),
        Idp::new("west.example", "Their West").registered_by("urn:abroad"),
    ])));
    let lower = format!("{}, exclude.registrar = 'urn:abroad'", trusted(&upstream));
    let proxy = Proxy::start_in(&folder, &mount_of("discovery = true", &[FEED, &lower])).await;
    eventually(async || upstream.count() == 1).await;
    assert_eq!(search(&proxy, "their").await, ["south.example"]);
    assert_eq!(search(&proxy, "north").await, ["north.example"]);
    let other_json = proxy.get("/mdq/entities").with("accept", "text/json");
    assert_eq!(other_json.await.status, 406);
    assert_eq!(upstream.count(), 1);
}

#[tokio::test]
async fn the_index_follows_changes_and_expiry_without_being_asked() {
    let proxy = discovering(&[]).await;
    assert_eq!(search(&proxy, "").await, [""; 0]);
    let brief = aggregate(&valid_for(500), &[Idp::new("south.example", "South").xml()]);
    let lasting = Idp::new("north.example", "North").xml();
    proxy
        .folder
        .write("feed.xml", aggregate("", &[brief, lasting]));
    eventually(async || proxy.status().await["mounts"][0]["holdings"][1]["items"] == 2).await;

    let first = ask(&proxy, "entities/?q=example").await;
    let again = ask(&proxy, "entities/?q=example").with("if-none-match", first.header("etag"));
    assert_eq!(again.await.status, 304);
    proxy.advance(501);
    assert_eq!(search(&proxy, "example").await, ["north.example"]);
}

#[tokio::test]
async fn a_list_that_would_lack_an_upstream_is_an_error() {
    let dead = DeadPort::new();
    let folder = Folder::new();
    folder.write("feed.xml", feed(&[]));
    let toml = mount_of(
        "discovery = true",
        &[FEED, &format!("url = '{}'", dead.url)],
    );
    let proxy = Proxy::start_in(&folder, &toml).await;
    for target in ["entities/?q=a", "discofeed"] {
        assert!(ask(&proxy, target).await.status >= 500);
    }
    assert_eq!(row(&proxy, A).await["entityID"], A);
}

#[tokio::test]
async fn without_the_setting_there_is_no_discofeed() {
    let upstream = responder(&[A], "");
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    assert_eq!(ask(&proxy, "discofeed").await.status, 404);
}

#[tokio::test]
async fn a_sole_responder_without_entities_is_an_error_and_not_an_empty_list() {
    let upstream = Upstream::always(Answer::status(404));
    let keys = "discovery = true\ncollection = [{ name = 'all' }]";
    let proxy = Proxy::start(&mount_of(keys, &[&trusted(&upstream)])).await;
    let problems = async || proxy.status().await["problems"].to_string();
    eventually(async || problems().await.contains("its lists and searches fail")).await;
    for target in ["entities/?q=a", "discofeed"] {
        ask(&proxy, target).await.expect(502, "offers no aggregate");
    }
    proxy.entity("all").await.expect(502, "offers no aggregate");
    assert_eq!(proxy.get("/mdq/entities").await.status, 404);

    upstream.script(knowing(&[A], ""));
    proxy.advance(3600);
    assert_eq!(ask(&proxy, "discofeed").await.status, 200);
    assert!(!problems().await.contains("its lists and searches fail"));
}
