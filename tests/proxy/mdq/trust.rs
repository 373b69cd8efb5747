//! Signatures that the proxy checks, and those that it makes. `tests/interop` checks both with xmlsec1.

use std::time::{Duration, UNIX_EPOCH};

use metagate::Clock;
use rcgen::{
    PKCS_ECDSA_P256_SHA256, PKCS_ECDSA_P384_SHA384, PKCS_ECDSA_P521_SHA512, PKCS_RSA_SHA256,
};

use crate::harness::{saml::*, *};

fn signer() -> Identity {
    Identity::self_signed(&PKCS_ECDSA_P256_SHA256)
}

fn signed_entity(mark: &str, signer: &Identity) -> String {
    signed(&entity_with(A, mark, r#"ID="root""#), "#root", signer)
}

fn pinning(signer: &Identity) -> Folder {
    Folder::new()
        .write("signer.pem", signer.certificate.pem())
        .clone()
}

#[tokio::test]
async fn a_document_signed_by_any_pinned_key_passes_byte_for_byte() {
    let old = signer();
    let new = signer();
    let folder = Folder::new()
        .write("old.pem", old.certificate.pem())
        .write("new.der", new.certificate.der())
        .clone();
    for body in [
        signed_entity("v1", &old),
        signed_entity("v1", &new),
        signed(&entity(A, "v1"), "", &new),
    ] {
        let upstream = Upstream::always(metadata(body.clone()));
        let proxy = Proxy::start_in(
            &folder,
            &(mount(&[&upstream.url]) + "certificate = ['old.pem', 'new.der']"),
        )
        .await;
        assert_eq!(proxy.entity(A).await.text(), body);
    }
}

#[tokio::test]
async fn a_bad_signature_is_refused_logged_and_ends_the_search() {
    let ours = signer();
    let stranger = signer();
    let good = signed_entity("genuine", &ours);
    let wrapping =
        |outer: String| outer.replace("<SPSSO", &format!("<Extensions>{good}</Extensions><SPSSO"));
    let inner_only = entity_with(A, "forged", r#"ID="root""#)
        .replace("<SPSSO", r#"<Extensions ID="part"/><SPSSO"#);
    for (body, reason) in [
        (entity(A, "forged"), "not signed"),
        (good.replace("genuine", "forged"), "altered"),
        (signed_entity("forged", &stranger), "another key"),
        (wrapping(entity(A, "forged")), "not signed"),
        (
            signed(&inner_only, "#part", &ours),
            "does not cover the root",
        ),
        (
            good.replace("#root", "signer.pem"),
            "does not cover the root",
        ),
        (
            good.replace("</Signature>", "<Object>forged</Object></Signature>"),
            "unsigned objects",
        ),
        (
            good.replace(
                "</Signature>",
                &format!("<KeyInfo>{}</KeyInfo></Signature>", entity(B, "")),
            ),
            "unsigned objects",
        ),
        (
            good.replace(
                "</Transforms>",
                r#"<Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/></Transforms>"#,
            ),
            "two transforms",
        ),
        (good.replace("ecdsa-sha256", "hmac-sha256"), "not allowed"),
        (
            good.replace(
                "2000/09/xmldsig#enveloped-signature",
                "TR/1999/REC-xpath-19991116",
            ),
            "not allowed",
        ),
    ] {
        let upstream = Upstream::always(metadata(body));
        let lower = responder(&[A], "lower");
        let toml = format!(
            "{}certificate = 'signer.pem'\n[[mdq.upstream]]\nurl = '{}'",
            mount(&[&upstream.url]),
            lower.url
        );
        let proxy = Binary::run_in(&pinning(&ours), &toml).await;
        proxy.entity(A).await.expect(502, reason);
        proxy.await_log(reason).await;
        assert_eq!(
            (
                lower.count(),
                proxy.status().await["cache"]["documents"]["entries"].as_u64()
            ),
            (0, Some(0))
        );
    }
}

#[tokio::test]
async fn sha1_needs_its_setting_and_a_certificates_dates_do_not_count() {
    let upstream = Upstream::always(metadata(include_str!("../../fixtures/sha1-signed.xml")));
    let folder = Folder::new()
        .write("signer.pem", include_str!("../../fixtures/sha1-signer.pem"))
        .clone();
    let toml = mount(&[&upstream.url]) + "certificate = 'signer.pem'\n";
    Proxy::start_in(&folder, &toml)
        .await
        .entity(A)
        .await
        .expect(502, "allow_sha1");
    Proxy::start_in(&folder, &(toml + "allow_sha1 = true"))
        .await
        .entity(A)
        .await
        .expect(200, A);
}

#[tokio::test]
async fn a_mount_never_sees_what_another_let_in() {
    let upstream = responder(&[A], "unsigned");
    let strict = format!(
        "[[mdq]]\npath = '/strict/'\nupstream = [{{ url = '{}', certificate = 'signer.pem' }}]",
        upstream.url
    );
    let proxy = Proxy::start_in(&pinning(&signer()), &(mount(&[&upstream.url]) + &strict)).await;
    proxy.entity(A).await.expect(200, "unsigned");
    proxy
        .get(&format!("/strict/entities/{}", encode(A)))
        .await
        .expect(502, "not signed");
}

#[tokio::test]
async fn a_signing_mount_signs_entities_and_the_merge_once_per_change() {
    let theirs = signer();
    for algorithm in [
        &PKCS_RSA_SHA256,
        &PKCS_ECDSA_P256_SHA256,
        &PKCS_ECDSA_P384_SHA384,
        &PKCS_ECDSA_P521_SHA512,
    ] {
        let ours = Identity::self_signed(algorithm);
        let folder = pinning(&theirs);
        let upstream = Upstream::always(metadata(signed_entity("remote", &theirs)));
        folder.write(
            "local.xml",
            aggregate(
                "xmlns:x='urn:x'",
                &[entity(B, "a&#xA;&amp;b"), entity(C, "local")],
            ),
        );
        let toml = format!(
            "[[mdq]]\nsigning = {}\nupstream = [{{ aggregate = 'local.xml', trusted = true }}, {{ url = '{}', certificate = 'signer.pem' }}]",
            ours.save(&folder, "ours"),
            upstream.url,
        );
        let proxy = Proxy::start_in(&folder, &toml).await;
        for (target, count) in [
            (format!("/{}", encode(A)), 1),
            (format!("/{}", encode(B)), 1),
            (String::new(), 3),
        ] {
            let got = proxy.get(&format!("/mdq/entities{target}")).await;
            assert!(
                verifies(got.text(), &ours) && !verifies(got.text(), &theirs),
                "{}",
                got.text()
            );
            assert_eq!(
                (
                    contents(got.text()).len(),
                    got.text().matches("SignatureValue>").count()
                ),
                (count, 2)
            );
            assert_eq!(
                proxy.get(&format!("/mdq/entities{target}")).await.body,
                got.body
            );
        }
    }
}

#[tokio::test]
async fn what_is_signed_expires_with_its_source_or_a_week_after_its_validation() {
    let folder = Folder::new();
    let upstream = Upstream::new(|seen| match seen.path().ends_with(A) {
        true => metadata(aggregate(
            r#"validUntil="2001-09-10T00:00:00Z""#,
            &[entity(A, "")],
        )),
        false => metadata(entity_with(B, "", r#"validUntil="2030-01-01T00:00:00Z""#)),
    });
    let toml = format!(
        "[[mdq]]\nsigning = {}\nupstream = [{{ url = '{}', trusted = true }}]",
        signer().save(&folder, "ours"),
        upstream.url
    );
    let proxy = Proxy::start_at(
        &folder,
        &toml,
        Clock::starting_at(UNIX_EPOCH + Duration::from_secs(1_000_000_000)),
    )
    .await;
    let unwrapped = proxy.entity(A).await;
    unwrapped.expect(200, r#"validUntil="2001-09-10T00:00:00Z""#);
    assert!(!unwrapped.text().contains("EntitiesDescriptor"));
    let first = proxy.entity(B).await;
    first.expect(200, r#"validUntil="2001-09-16T00:00:00Z""#);
    proxy.advance(3600);
    assert_eq!(proxy.entity(B).await.body, first.body);
    proxy.advance(86_400);
    proxy
        .entity(B)
        .await
        .expect(200, r#"validUntil="2001-09-17T00:00:00Z""#);
}

#[tokio::test]
async fn a_signing_mount_does_not_pass_over_a_failing_upstream() {
    let folder = Folder::new();
    let dead = DeadPort::new();
    let lower = responder(&[A], "lower");
    let upstreams = [&dead.url, &lower.url]
        .map(|url| format!("{{ url = '{url}', trusted = true }}"))
        .join(", ");
    let proxy = Proxy::start_in(
        &folder,
        &format!(
            "[[mdq]]\nsigning = {}\nupstream = [{upstreams}]",
            signer().save(&folder, "ours")
        ),
    )
    .await;
    assert_eq!((proxy.entity(A).await.status, lower.count()), (502, 0));
}

fn with_key_id(id: &str) -> String {
    let key = r#"<KeyInfo xmlns="http://www.w3.org/2000/09/xmldsig#" Id="key1"/>"#;
    with_first_child(&entity(id, ""), key)
}

#[tokio::test]
async fn our_own_merge_of_entities_that_share_an_id_passes_our_own_check() {
    let folder = Folder::new();
    let (ours, signs) = signing(&folder);
    folder.write("a.xml", aggregate("", &[with_key_id(A), with_key_id(B)]));
    let toml = mount_of(&signs, &["aggregate = 'a.xml', trusted = true"]);
    let first = Proxy::start_in(&folder, &toml).await;
    first.entity(B).await.expect(200, r#"Id="key1""#);
    let url = format!("http://{}/mdq/entities", first.address);
    let upstream = format!("aggregate = '{url}', certificate = 'signer.pem'");
    let second = Proxy::start_in(&pinning(&ours), &mount_of("", &[&upstream])).await;
    second.entity(B).await.expect(200, "<KeyInfo");
}

#[tokio::test]
async fn an_entity_at_the_limit_of_nesting_does_not_spoil_our_own_merge() {
    let folder = Folder::new();
    let nested = "<a>".repeat(15) + &"</a>".repeat(15);
    folder.write("deep.xml", with_first_child(&entity(A, ""), &nested));
    let lower = responder(&[B], "");
    let upstreams = ["aggregate = 'deep.xml', trusted = true", &trusted(&lower)];
    let toml = "limits.nesting = 16\n".to_owned() + &mount_of(&signing(&folder).1, &upstreams);
    let proxy = Proxy::start_in(&folder, &toml).await;
    assert_eq!(listed(&proxy, "").await, marked(&[(B, "")]));
}

#[tokio::test]
async fn a_second_element_with_the_referenced_id_is_refused_even_where_no_digest_covers_it() {
    let ours = signer();
    let good = signed_entity("", &ours);
    for twin in ["ID", "Id", "id", "xml:id"] {
        let key_info = format!("<KeyInfo {twin}='root'/></Signature>");
        let upstream = Upstream::always(metadata(good.replace("</Signature>", &key_info)));
        let toml = mount(&[&upstream.url]) + "certificate = 'signer.pem'";
        let proxy = Proxy::start_in(&pinning(&ours), &toml).await;
        proxy.entity(A).await.expect(502, "referenced ID");
    }
}

#[tokio::test]
async fn a_digest_that_is_made_to_fit_a_forgery_is_refused() {
    let ours = signer();
    let genuine = signed_entity("genuine", &ours);
    let forged = signed_entity("forged", &signer());
    let digest_of = |xml: &str| xml.split("DigestValue>").nth(1).unwrap().to_owned();
    let genuine_digest = digest_of(&genuine);
    let forged_digest = digest_of(&forged);
    let behind_a_comment = forged_digest.replace("</", "<!---->") + &genuine_digest;
    for digest in [forged_digest, behind_a_comment] {
        let body = genuine.replace("genuine", "forged");
        let upstream = Upstream::always(metadata(body.replace(&genuine_digest, &digest)));
        let toml = mount(&[&upstream.url]) + "certificate = 'signer.pem'";
        let proxy = Proxy::start_in(&pinning(&ours), &toml).await;
        proxy.entity(A).await.expect(502, "bad signature");
    }
}

#[tokio::test]
async fn a_file_of_one_signed_entity_keeps_its_signature_unless_the_mount_signs() {
    let theirs = signer();
    let folder = Folder::new();
    let document = signed_entity("", &theirs);
    folder.write("vendor.xml", &document);
    let vendor = "aggregate = 'vendor.xml', trusted = true";
    let proxy = Proxy::start_in(&folder, &mount_of("", &[vendor])).await;
    assert_eq!(proxy.entity(&hashed(A)).await.text(), document);

    let (ours, signs) = signing(&folder);
    proxy.reload(&mount_of(&signs, &[vendor]));
    assert!(verifies(proxy.entity(A).await.text(), &ours));
}

/// What a mount that pins `signer` answers for [`A`], if its upstream sends `body`.
async fn expect_answer(body: String, signer: &Identity, status: u16, text: &str) {
    let upstream = Upstream::always(metadata(body));
    let toml = mount(&[&upstream.url]) + "certificate = 'signer.pem'";
    let proxy = Proxy::start_in(&pinning(signer), &toml).await;
    proxy.entity(A).await.expect(status, text);
}

#[tokio::test]
async fn a_declared_encoding_in_which_clients_would_read_other_markup_is_refused() {
    let ours = signer();
    let good = signed_entity("genuine", &ours);
    for (mark, encoding, status, text) in [
        ("\u{feff}", "UTF-7", 502, "encoding"),
        ("\u{feff}", "Shift_JIS", 502, "encoding"),
        ("", "UTF-7", 502, "encoding"),
        ("", "HZ-GB-2312", 502, "encoding"),
        ("\u{feff}", "ISO-8859-1", 200, "genuine"),
        ("\u{feff}", "UTF-16", 200, "genuine"),
    ] {
        let body = format!("{mark}<?xml version='1.0' encoding='{encoding}'?>{good}");
        expect_answer(body, &ours, status, text).await;
    }
}

#[tokio::test]
async fn what_would_multiply_a_document_before_its_key_is_checked_is_refused() {
    let ours = signer();
    let good = signed_entity("", &ours);
    let long = "x".repeat(20_000);
    let declarations = (0..8).map(|number| format!(" xmlns:x{number}='urn:{long}'"));
    let long_names = format!("<SignedInfo{}>", declarations.collect::<String>());
    let many_elements = format!("<SignedInfo>{}", "<x/>".repeat(32));
    for (start, reason) in [(long_names, "256 bytes"), (many_elements, "32 elements")] {
        expect_answer(good.replace("<SignedInfo>", &start), &ours, 502, reason).await;
    }
}

#[tokio::test]
async fn a_comment_in_signed_info_counts_if_its_canonicalisation_says_so() {
    let good = include_str!("../../../fuzz/seeds/signature/comments.xml");
    let folder = Folder::new();
    folder.write("signers.pem", include_str!("../../../fuzz/signers.pem"));
    let toml = mount_of("", &["aggregate = 'feed.xml', certificate = 'signers.pem'"]);
    for (comment, status, text) in [("signed", 200, "urn:b"), ("forged", 502, "altered")] {
        let feed = good.replace("<!-- signed -->", &format!("<!-- {comment} -->"));
        folder.write("feed.xml", feed);
        let proxy = Proxy::start_in(&folder, &toml).await;
        proxy.entity("urn:b").await.expect(status, text);
    }
}
