//! The log of changes, and `/changes`.

use super::portrait::Portrait;
use crate::harness::{
    anchor::{self, Anchor, Dialect, Key, member},
    saml::*,
    *,
};

const LOCAL: &str = "[[mdq]]\nupstream = [{ aggregate = 'all.xml' }]\n";

/// Waits for `count` changes, and returns each as "change identifier parts", sorted.
async fn changes<P>(proxy: &Proxy<P>, count: usize) -> Vec<String> {
    let mut rows = Vec::new();
    eventually(async || {
        let answer = proxy.admin("/changes").await.json();
        rows = answer["changes"].as_array().unwrap().clone();
        rows.len() >= count
    })
    .await;
    let mut lines: Vec<_> = rows
        .iter()
        .map(|row| format!("{} {} {}", row["change"], row["identifier"], row["parts"]))
        .map(|line| line.replace('"', ""))
        .collect();
    lines.sort();
    lines
}

#[tokio::test]
async fn a_feed_says_what_came_went_and_changed_in_its_keys_or_endpoints() {
    let folder = Folder::new();
    let mut all =
        ["keys", "endpoints", "name", "same", "gone"].map(|id| Portrait::new(&format!("urn:{id}")));
    folder.write("all.xml", aggregate("", &all.each_ref().map(Portrait::xml)));
    let second_mount = format!("{LOCAL}path = '/narrow/'\n").replace(" }", ", scope = 'urn:*' }");
    let proxy = Binary::run_in(&folder, &format!("{LOCAL}{second_mount}")).await;
    assert!(changes(&proxy, 0).await.is_empty());

    all[0].certificate = Portrait::new("").certificate;
    all[1].location = "https://a.example/moved".into();
    all[2].name = "Forum".into();
    all[4] = Portrait::new("urn:new");
    folder.write("all.xml", aggregate("", &all.each_ref().map(Portrait::xml)));
    eventually(async || proxy.get("/narrow/entities/urn:new").await.status == 200).await;
    assert_eq!(
        changes(&proxy, 5).await,
        [
            "added urn:new []",
            "changed urn:endpoints [endpoints]",
            "changed urn:keys [keys]",
            "changed urn:name []",
            "removed urn:gone []",
        ]
    );
    proxy.await_log("entity removed").await;
    let metrics = proxy.admin("/metrics").await;
    metrics.expect(200, "metagate_changes_total{change=\"changed\"} 3");
}

#[tokio::test]
async fn a_new_signature_date_or_layout_alone_is_no_change() {
    let signer = Identity::self_signed(&rcgen::PKCS_ECDSA_P256_SHA256);
    let mut portrait = Portrait::new(A);
    let first = portrait.xml();
    let (proxy, upstream) = before(metadata(first.clone())).await;
    proxy.entity(A).await;
    let dated = format!("ID='x' {} entityID", valid_for(90_000));
    for again in [
        signed(&first.replace("entityID", &dated), "#x", &signer),
        first.replace("><", ">\n  <!-- now --><"),
        first.replace("ui:", "mdui:").replace(":ui=", ":mdui="),
    ] {
        upstream.answer(metadata(again));
        proxy.advance(1000);
        assert!(
            proxy
                .entity(A)
                .await
                .header("cache-status")
                .contains("replaced")
        );
    }
    assert!(changes(&proxy, 0).await.is_empty());

    portrait.name = "Forum".into();
    for answer in [
        metadata(portrait.xml()),
        Answer::status(404),
        metadata(first),
    ] {
        upstream.answer(answer);
        proxy.advance(200);
        proxy.entity(A).await;
    }
    let expected = ["added", "changed", "removed"].map(|change| format!("{change} {A} []"));
    assert_eq!(changes(&proxy, 3).await, expected);
}

#[tokio::test]
async fn a_mass_change_is_summarised_and_hides_no_new_key() {
    let folder = Folder::new();
    let write = |mark: &str| {
        let many = (0..2000).map(|number| entity(&format!("urn:{number}"), mark));
        let all: Vec<_> = many.chain([Portrait::new("urn:last").xml()]).collect();
        folder.write("all.xml", aggregate("", &all));
    };
    write("v1");
    let proxy = Binary::run_in(&folder, LOCAL).await;
    write("v2");
    let named = changes(&proxy, 1000).await;
    assert_eq!(named.len(), 1000);
    assert!(named.contains(&"changed urn:last [keys]".into()));
    let summary = &proxy.admin("/changes").await.json()["summaries"][0];
    assert_eq!([&summary["changed"], &summary["new_keys"]], [2001, 1]);
    proxy.await_log("changed=2001").await;
    assert!(proxy.log().lines().count() < 5, "{}", proxy.log());
}

#[tokio::test]
async fn a_responder_that_changes_every_entity_is_summarised_too() {
    let ids: Vec<_> = (0..60).map(|number| format!("urn:{number}")).collect();
    let ids: Vec<_> = ids.iter().map(String::as_str).collect();
    let upstream = responder(&[], "");
    let proxy = Proxy::start(&mount(&[&upstream.url])).await;
    for mark in ["v1", "v2"] {
        upstream.script(knowing(&ids, mark));
        proxy.advance(1000);
        for id in &ids {
            proxy.entity(id).await.expect(200, mark);
        }
    }
    assert_eq!(changes(&proxy, 60).await.len(), 60);
    let summaries = &proxy.admin("/changes").await.json()["summaries"];
    assert_eq!(summaries.as_array().unwrap().len(), 1);
    assert_eq!(summaries[0]["changed"], 60);
}

#[tokio::test]
async fn a_folder_changes_with_its_files() {
    let folder = Folder::new();
    std::fs::create_dir(folder.path().join("own")).unwrap();
    folder
        .write("own/a.xml", entity(A, "v1"))
        .write("own/b.xml", entity(B, "v1"));
    let proxy = Proxy::start_in(&folder, "[[mdq]]\nupstream = [{ aggregate = 'own' }]").await;
    std::fs::remove_file(folder.path().join("own/a.xml")).unwrap();
    folder
        .write("own/b.xml", entity(B, "v2"))
        .write("own/c.xml", entity(C, "v1"));
    assert_eq!(
        changes(&proxy, 3).await,
        [
            format!("added {C} []"),
            format!("changed {B} []"),
            format!("removed {A} []")
        ]
    );
}

#[tokio::test]
async fn a_table_says_which_prefixes_moved_and_a_node_which_objects() {
    let [first, second] = ["first", "second"].map(iiidap::node);
    let tln = iiidap::tln(&json!([[["1", "2", "3"], [first.url]]]));
    let proxy = Proxy::start(&iiidap::mount(&tln)).await;
    proxy.answerer("1/x").await;
    let services = json!([[["1", "4"], [first.url]], [["2"], [second.url]]]);
    tln.answer(Answer::json(200, &iiidap::table(&services)));
    first.answer(Answer::json(200, &iiidap::object("1/x", "renamed")));
    proxy.advance(1000);
    proxy.answerer("1/x").await;
    assert_eq!(
        changes(&proxy, 4).await,
        [
            "added 4 []",
            "changed 1/x []",
            "changed 2 [endpoints]",
            "removed 3 []"
        ]
    );
}

#[tokio::test]
async fn an_anchor_says_which_subordinates_came_and_went_and_whose_keys_changed() {
    let anchor = Anchor::new([1, 2, 3], Dialect::EntityId);
    anchor.state().volunteers_statements = true;
    let proxy = Proxy::start(&anchor::mount("", &[&anchor])).await;
    {
        let mut state = anchor.state();
        state.numbers = vec![2, 3, 4];
        state.statements.clear();
        let mut claims = state.claims(&member(3), 86_400);
        claims["jwks"] = Key::new("next").jwks();
        let statement = state.key.sign("entity-statement+jwt", &claims);
        state.statements.insert(member(3), statement);
    }
    proxy.advance(1000);
    assert_eq!(
        changes(&proxy, 3).await,
        [
            format!("added {} []", member(4)),
            format!("changed {} [keys]", member(3)),
            format!("removed {} []", member(1)),
        ]
    );
}

#[tokio::test]
async fn going_back_to_earlier_rules_tells_no_change_twice() {
    let mut portrait = Portrait::new(A);
    let upstream = Upstream::always(metadata(portrait.xml()));
    let plain = mount(&[&upstream.url]);
    let proxy = Proxy::start(&plain).await;
    proxy.entity(A).await;
    proxy.reload(&format!("{plain}scope = 'https://*'\n"));
    portrait.certificate = Portrait::new("").certificate;
    for name in ["Library", "Forum"] {
        portrait.name = name.into();
        upstream.answer(metadata(portrait.xml()));
        proxy.advance(1000);
        proxy.entity(A).await.expect(200, name);
    }
    proxy.reload(&plain);
    proxy.entity(A).await.expect(200, "Forum");
    let expected = ["[]", "[keys]"].map(|parts| format!("changed {A} {parts}"));
    assert_eq!(changes(&proxy, 2).await, expected);
}
