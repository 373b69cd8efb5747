//! Signing keys in a PKCS#11 token, which SoftHSM plays.

use std::{fs, process::Command};

use crate::harness::{
    anchor::{Anchor, Dialect},
    saml::*,
    *,
};

const URI: &str = "pkcs11:token=fed;object=signer?module-path=/usr/lib/softhsm/libsofthsm2.so";

/// A folder with a token that holds the key of `own.pem`, and a feed.
fn with_token(algorithm: &'static rcgen::SignatureAlgorithm) -> (Folder, Identity) {
    let folder = Folder::new();
    let own = Identity::self_signed(algorithm);
    own.save(&folder, "own");
    let tokens = folder.path().join("tokens");
    fs::create_dir(&tokens).unwrap();
    folder
        .write(
            "softhsm.conf",
            format!("directories.tokendir = {}", tokens.display()),
        )
        .write("pin", "1234")
        .write(
            "feed.xml",
            aggregate("", &[valid_entity(A), valid_entity(B)]),
        );
    for arguments in [
        "--init-token --free --label fed --so-pin 0000 --pin 1234",
        "--import own.key --token fed --label signer --id 01 --pin 1234",
    ] {
        let mut command = Command::new("softhsm2-util");
        command
            .args(arguments.split(' '))
            .current_dir(folder.path());
        let output = command
            .env("SOFTHSM2_CONF", "softhsm.conf")
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    (folder, own)
}

fn signing_mount() -> String {
    let key = format!("signing = {{ certificate = 'own.pem', key = '{URI}', pin.file = 'pin' }}");
    mount_of(&key, &["aggregate = 'feed.xml', trusted = true"])
}

/// The module reads its variable once, so each test needs a process.
fn command(folder: &Folder, name: &str, toml: &str) -> Command {
    folder.configure(toml);
    let mut command = folder.command(&[name, "--config", "metagate.toml"]);
    command.env("SOFTHSM2_CONF", "softhsm.conf");
    command
}

#[tokio::test]
#[ignore = "needs SoftHSM; run with --ignored"]
async fn each_kind_of_key_signs_for_a_mount_and_a_resolver_also_after_a_reload() {
    for algorithm in [
        &rcgen::PKCS_RSA_SHA256,
        &rcgen::PKCS_ECDSA_P256_SHA256,
        &rcgen::PKCS_ECDSA_P384_SHA384,
    ] {
        let (folder, own) = with_token(algorithm);
        let anchor = Anchor::new(0..0, Dialect::Opaque);
        let resolver = format!(
            "resolver = {{ entity_id = 'https://r.example', key = '{URI}', pin.file = 'pin' }}"
        );
        let toml = signing_mount() + &anchor::mount(&resolver, &[&anchor]);
        let proxy = Binary::spawn(&folder, command(&folder, "serve", &toml)).await;
        assert!(verifies(proxy.entity(A).await.text(), &own));
        proxy.reload(&toml).await;
        assert!(verifies(proxy.get("/mdq/entities").await.text(), &own));
        proxy
            .get("/federation/.well-known/openid-federation")
            .await
            .expect(200, "ey");
    }
}

#[tokio::test]
#[ignore = "needs SoftHSM; run with --ignored"]
async fn while_the_token_is_away_what_is_signed_is_served() {
    let (folder, own) = with_token(&rcgen::PKCS_ECDSA_P256_SHA256);
    let proxy = Binary::spawn(&folder, command(&folder, "serve", &signing_mount())).await;
    proxy.entity(A).await.expect(200, "");

    let (tokens, away) = (folder.path().join("tokens"), folder.path().join("away"));
    fs::rename(&tokens, &away).unwrap();
    proxy.problem("token_away").await;
    proxy.entity(A).await.expect(200, "");
    proxy.entity(B).await.expect(503, "signing key");

    fs::rename(&away, &tokens).unwrap();
    eventually(async || verifies(proxy.entity(B).await.text(), &own)).await;
    assert!(!proxy.status().await.to_string().contains("token_away"));
}

#[tokio::test]
#[ignore = "needs SoftHSM; run with --ignored"]
async fn a_wrong_pin_or_certificate_stops_the_start_with_its_cause() {
    let (folder, _) = with_token(&rcgen::PKCS_ECDSA_P256_SHA256);
    folder.write("pin", "4321");
    let (is_valid, said) = run(command(&folder, "check", &signing_mount())).await;
    assert!(
        !is_valid && said.contains("refused this PIN") && !said.contains("4321"),
        "{said}"
    );

    Identity::self_signed(&rcgen::PKCS_ECDSA_P256_SHA256).save(folder.write("pin", "1234"), "own");
    let (is_valid, said) = run(command(&folder, "check", &signing_mount())).await;
    assert!(!is_valid && said.contains("does not belong"), "{said}");
}

#[tokio::test]
#[ignore = "needs SoftHSM; run with --ignored"]
async fn a_wrong_pin_is_refused_at_once_although_the_token_is_logged_in() {
    let (folder, own) = with_token(&rcgen::PKCS_ECDSA_P256_SHA256);
    let proxy = Binary::spawn(&folder, command(&folder, "serve", &signing_mount())).await;
    folder.write("pin", "4321");
    let problem = proxy.problem("configuration_not_in_force").await;
    assert!(problem.contains("refused this PIN"), "{problem}");
    assert!(verifies(proxy.entity(A).await.text(), &own));
}
