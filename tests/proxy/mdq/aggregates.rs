//! `entities` over several upstreams, and aggregates that are served per entity.

use crate::harness::{saml::*, *};

const DAY: u64 = 86_400;

async fn merging(bodies: Vec<Vec<u8>>) -> (Proxy, Vec<Upstream>) {
    let upstreams: Vec<_> = bodies
        .into_iter()
        .map(|body| Upstream::always(metadata(body)))
        .collect();
    (
        Proxy::start(&mount(
            &upstreams
                .iter()
                .map(|upstream| &*upstream.url)
                .collect::<Vec<_>>(),
        ))
        .await,
        upstreams,
    )
}

#[tokio::test]
async fn one_upstreams_aggregate_passes_byte_for_byte_in_any_encoding() {
    let body = utf16(&aggregate("", &[entity(A, "é"), entity(B, "")]));
    let (proxy, _upstream) = merging(vec![body.clone()]).await;
    assert_eq!(proxy.get("/mdq/entities/").await.body, body);
}

#[tokio::test]
async fn each_entity_stands_once_from_the_highest_upstream_whatever_its_encoding() {
    let declared = |encoding: &str, entities: &[String]| {
        format!(
            "<?xml version='1.0' encoding='{encoding}'?>\n{}",
            aggregate("", entities)
        )
    };
    let latin1 = declared("ISO-8859-1", &[entity(B, "x"), entity(C, "ü")])
        .chars()
        .map(|character| character as u8)
        .collect();
    let marked_utf8 = format!(
        "\u{feff}{}",
        declared("UTF-8", &[entity(C, "x"), entity("urn:d", "名")])
    );
    let (proxy, _upstreams) = merging(vec![
        utf16(&declared("UTF-16", &[entity(A, "é"), entity(B, "é")])),
        latin1,
        marked_utf8.into(),
    ])
    .await;
    assert_eq!(
        contents(proxy.get("/mdq/entities").await.text()),
        marked(&[(A, "é"), (B, "é"), (C, "ü"), ("urn:d", "名")])
    );
}

#[tokio::test]
async fn an_entity_keeps_what_it_inherited_and_loses_its_signatures_and_ids() {
    let until = valid_for(DAY);
    let nested = format!(
        r#"<m:EntitiesDescriptor xmlns:m="{MD}" xmlns:xs="urn:outer" xmlns:md="urn:not-metadata" {} ID="_">
             <m:Extensions><m:EntityDescriptor entityID="urn:hidden"/></m:Extensions>
             <m:EntitiesDescriptor xmlns:xs="urn:inner" {until} cacheDuration="PT2H">
               <m:EntityDescriptor ID="_" entityID="{A}" {}><Signature xmlns="http://www.w3.org/2000/09/xmldsig#"/>
                 <m:SPSSODescriptor ID = '_role' errorURL="one"><md:Value type="xs:string"/><Plain/></m:SPSSODescriptor>
               </m:EntityDescriptor>
             </m:EntitiesDescriptor>
           </m:EntitiesDescriptor>"#,
        valid_for(5 * DAY),
        valid_for(9 * DAY),
    );
    let root_until = valid_for(3 * DAY);
    let (proxy, _upstreams) = merging(vec![
        nested.into(),
        aggregate(&root_until, &[entity_with(B, "two", r#"ID="_""#)]).into(),
    ])
    .await;
    let merged = proxy.get("/mdq/entities").await;
    let xml = merged.text();
    assert_eq!(contents(xml), marked(&[(A, "one"), (B, "two")]));
    let start_tag = |name: &str| xml.split('<').find(|tag| tag.starts_with(name)).unwrap();
    for part in [
        &until,
        r#"cacheDuration="PT7200S""#,
        r#"xmlns:xs="urn:inner""#,
    ] {
        assert!(
            start_tag("m:EntityDescriptor").contains(part),
            "{part} in {xml}"
        );
    }
    assert!(start_tag("md:EntitiesDescriptor").contains(&root_until));
    assert!(!xml.contains(" ID") && !xml.contains("Signature"));
    let document = uppsala::parse(xml).unwrap();
    assert_eq!(
        document
            .get_elements_by_tag_name_ns("urn:not-metadata", "Value")
            .len(),
        1
    );
    assert_eq!(document.get_elements_by_tag_name_ns(MD, "Plain").len(), 0);
}

#[tokio::test]
async fn an_entity_leaves_the_merge_when_it_expires() {
    let first = aggregate(
        "",
        &[entity_with(A, "first", &valid_for(50)), entity(B, "first")],
    );
    let (proxy, _upstreams) = merging(vec![
        first.into(),
        aggregate("", &[entity(C, "second")]).into(),
    ])
    .await;
    let early = proxy.get("/mdq/entities").await;
    assert_eq!(
        (contents(early.text()).len(), early.freshness_left() <= 50),
        (3, true)
    );
    proxy.advance(51);
    assert_eq!(
        contents(proxy.get("/mdq/entities").await.text()),
        marked(&[(B, "first"), (C, "second")])
    );
}

#[tokio::test]
async fn a_partial_aggregate_is_never_served_unless_an_upstream_is_left_out() {
    let first = responder(&[A], "first");
    for (answer, reason) in [
        (Answer::status(500), "500"),
        (Answer::status(404), "omit_from_entities"),
    ] {
        let second = Upstream::always(answer);
        let toml = mount(&[&first.url, &second.url]);
        Proxy::start(&toml)
            .await
            .get("/mdq/entities")
            .await
            .expect(502, reason);
        Proxy::start(&(toml + "omit_from_entities = true"))
            .await
            .get("/mdq/entities")
            .await
            .expect(200, "first");
    }
}

#[tokio::test]
async fn an_aggregate_is_loaded_at_the_start_served_per_entity_and_refreshed_conditionally() {
    let upstream = Upstream::always(metadata(aggregate(
        "",
        &[entity(A, "v1"), entity_with(B, "", &valid_for(50))],
    )));
    let proxy = Proxy::start(&format!(
        "[[mdq]]\nupstream = [{{ aggregate = '{}all.xml?key=1' }}]",
        upstream.url
    ))
    .await;
    assert_eq!(upstream.last().target(), "/all.xml?key=1");
    for id in [A, &hashed(A)] {
        let got = proxy.entity(id).await;
        assert_eq!(
            (
                contents(got.text()),
                got.text().contains("EntitiesDescriptor")
            ),
            (marked(&[(A, "v1")]), false)
        );
    }
    assert_eq!(
        [proxy.entity(B).await.status, proxy.entity(C).await.status],
        [200, 404]
    );
    proxy.advance(51);
    assert_eq!((proxy.entity(B).await.status, upstream.count()), (404, 1));

    proxy.advance(45);
    eventually(async || upstream.count() == 2).await;
    assert!(
        upstream.last().header("if-none-match").is_some(),
        "it is refreshed without a client"
    );
}

#[tokio::test]
async fn a_stale_aggregate_gives_its_entities_but_no_404() {
    let upstream = Upstream::always(metadata(aggregate("", &[entity(A, "v1"), entity(B, "v1")])));
    let proxy = Proxy::start(&format!(
        "[[mdq]]\nupstream = [{{ aggregate = '{}' }}]",
        upstream.url
    ))
    .await;
    upstream.answer(Answer::status(404));
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "v1");
    assert_eq!(proxy.entity(C).await.status, 502);
}

#[tokio::test]
async fn lookups_go_on_while_an_aggregate_is_refreshed() {
    let upstream = Upstream::always(metadata(aggregate("", &[entity(A, "v1")])));
    let proxy = Proxy::start(&format!(
        "[[mdq]]\n[[mdq.upstream]]\naggregate = '{}'\n{IMPATIENT}",
        upstream.url
    ))
    .await;
    let gate = Gate::new();
    upstream.answer(metadata(aggregate("", &[entity(A, "v2")])).after(&gate));
    proxy.advance(101);
    proxy.entity(A).await.expect(200, "v1");
    gate.cancel();
    eventually(async || proxy.entity(A).await.text().contains("v2")).await;
}

#[tokio::test]
async fn a_local_file_is_read_again_when_it_changes_unless_it_is_broken() {
    let folder = Folder::new();
    let proxy = Proxy::start_in(
        folder.write("local.xml", entity(A, "v1")),
        "[[mdq]]\nupstream = [{ aggregate = 'local.xml' }]",
    )
    .await;
    proxy.entity(A).await.expect(200, "v1");
    folder.write("local.xml", entity(A, "v2"));
    eventually(async || proxy.entity(A).await.text().contains("v2")).await;
    folder.write("local.xml", "<EntityDes");
    eventually(async || proxy.status().await["mounts"][0]["holdings"][0]["last_error"].is_string())
        .await;
    proxy.entity(A).await.expect(200, "v2");
}

#[tokio::test]
async fn an_aggregate_whose_entities_have_all_expired_is_a_failure() {
    let expired = aggregate(
        "",
        &[aggregate(
            r#"validUntil="2001-01-01T00:00:00Z""#,
            &[entity(A, ""), entity(B, "")],
        )],
    );
    let (proxy, _upstreams) = merging(vec![expired.into(), entity(C, "").into()]).await;
    proxy
        .get("/mdq/entities")
        .await
        .expect(502, "expired at 2001");
}

#[tokio::test]
async fn an_aggregate_behind_another_cache_is_refreshed_however_little_freshness_is_left() {
    let upstream = Upstream::always(metadata(entity(A, "v1")).with("age", "98"));
    let proxy = Proxy::start(&format!(
        "[[mdq]]\nupstream = [{{ aggregate = '{}' }}]",
        upstream.url
    ))
    .await;
    proxy.advance(5);
    eventually(async || upstream.count() > 1).await;
}
