//! Collections that responders offer, by a path or by a tag.

use crate::harness::{saml::*, *};

const D: &str = "urn:d";

/// Knows `ids`, and has the first two of them as `idps/all` and as the tag `idps`.
fn federation(ids: &[&str], mark: &str) -> Upstream {
    let members: Vec<_> = ids.iter().take(2).map(|id| entity(id, mark)).collect();
    let others = knowing(ids, mark);
    Upstream::new(move |seen| match &*seen.path() {
        "/entities/idps/all" | "/entities/idps" => metadata(aggregate("", &members)),
        _ => others(seen),
    })
}

#[tokio::test]
async fn it_is_merged_over_the_upstreams_that_have_it() {
    let first = federation(&[A, B], "first");
    let lacking = responder(&[], "");
    let last = federation(&[B, C, D], "last");
    let proxy = Proxy::start(&mount(&[&first.url, &lacking.url, &last.url])).await;
    let expected = marked(&[(A, "first"), (B, "first"), (C, "last")]);
    assert_eq!(listed(&proxy, "/idps/all").await, expected);
    assert_eq!(listed(&proxy, "/idps").await, expected);
    assert_eq!(proxy.get("/mdq/entities/sps/all").await.status, 404);
}

#[tokio::test]
async fn it_is_whole_or_an_error() {
    let having = federation(&[A, B], "");
    let dead = DeadPort::new();
    for urls in [[&*having.url, &dead.url], [&dead.url, &having.url]] {
        let proxy = Proxy::start(&mount(&urls)).await;
        for name in ["idps/all", "idps"] {
            let got = proxy.get(&format!("/mdq/entities/{name}")).await;
            got.expect(502, "cannot connect");
        }
    }
}

#[tokio::test]
async fn each_entity_stands_in_the_version_that_a_lookup_gives() {
    let folder = Folder::new();
    let own = [entity(A, "higher"), entity(C, "higher")];
    folder.write("local.xml", aggregate("", &own));
    let with_entities = responder(&[A, C], "higher");
    let without_entities = Upstream::new(|seen| match &*seen.path() {
        "/entities" => Answer::status(404),
        _ => knowing(&[A, C], "higher")(seen),
    });
    let lower = federation(&[A, B], "lower");
    for higher in [
        "aggregate = 'local.xml', trusted = true".into(),
        trusted(&with_entities),
        trusted(&without_entities),
    ] {
        let (ours, signs) = signing(&folder);
        let toml = mount_of(&signs, &[&higher, &trusted(&lower)]);
        let proxy = Proxy::start_in(&folder, &toml).await;
        let got = proxy.get("/mdq/entities/idps/all").await;
        assert_eq!(contents(got.text()), marked(&[(A, "higher"), (B, "lower")]));
        assert!(verifies(got.text(), &ours));
    }
}

#[tokio::test]
async fn it_passes_byte_for_byte_until_a_higher_upstream_overrides_a_member() {
    let folder = Folder::new();
    folder.write("local.xml", entity(C, "own"));
    let lower = federation(&[A, B], "lower");
    let toml = mount_of("", &["aggregate = 'local.xml'", &trusted(&lower)]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    let original = aggregate("", &[entity(A, "lower"), entity(B, "lower")]);
    assert_eq!(proxy.get("/mdq/entities/idps/all").await.text(), original);

    folder.write("local.xml", entity(B, "own"));
    let expected = marked(&[(B, "own"), (A, "lower")]);
    eventually(async || listed(&proxy, "/idps/all").await == expected).await;
}

#[tokio::test]
async fn an_expired_files_entity_leaves_a_signed_collection() {
    let folder = Folder::new();
    folder.write("local.xml", entity_with(A, "own", &valid_for(50)));
    let lower = federation(&[A, B], "lower");
    let upstreams = ["aggregate = 'local.xml', trusted = true", &trusted(&lower)];
    let proxy = Proxy::start_in(&folder, &mount_of(&signing(&folder).1, &upstreams)).await;
    assert_eq!(listed(&proxy, "/idps/all").await.len(), 2);
    proxy.advance(51);
    assert_eq!(listed(&proxy, "/idps/all").await, marked(&[(B, "lower")]));
}

#[tokio::test]
async fn a_higher_responders_unsignable_entity_leaves_a_signed_collection() {
    let folder = Folder::new();
    let unsignable = with_first_child(&entity(A, ""), "<x:y xmlns:x='x'/>");
    let higher = Upstream::new(move |seen| {
        if seen.path().ends_with(A) {
            metadata(unsignable.clone())
        } else {
            Answer::status(404)
        }
    });
    let lower = federation(&[A, B], "lower");
    let toml = mount_of(&signing(&folder).1, &[&trusted(&higher), &trusted(&lower)]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    assert_eq!(listed(&proxy, "/idps/all").await, marked(&[(B, "lower")]));
}

#[tokio::test]
async fn a_tags_only_good_member_is_served_and_stays_wrapped() {
    let members = [entity(A, "good"), entity_with(B, "", "validUntil='x'")];
    let (proxy, _upstream) = before(metadata(aggregate("", &members))).await;
    let got = proxy.entity("tag").await;
    got.expect(200, "EntitiesDescriptor");
    assert_eq!(contents(got.text()), marked(&[(A, "good")]));
}

#[tokio::test]
async fn one_of_several_responders_does_not_give_it_in_another_type() {
    let first = Upstream::always(Answer::json(200, &json!([])));
    let second = Upstream::always(Answer::json(200, &json!([])));
    for (urls, status) in [(&[&*first.url][..], 200), (&[&first.url, &second.url], 406)] {
        let proxy = Proxy::start(&mount(urls)).await;
        let ask = proxy.get("/mdq/entities/idps/all");
        assert_eq!(ask.with("accept", "application/json").await.status, status);
    }
}
