//! The configuration file: its mistakes, the ways it is saved, its examples and its manual.

use std::{collections::BTreeSet, fs, path::Path};

use base64::{Engine, prelude::BASE64_STANDARD};
use metagate::Config;
use rcgen::PublicKeyData;

use crate::harness::*;

const MOUNT: &str = "[[mdq]]\n[[mdq.upstream]]\nurl = 'https://mdq.example/'\n";

fn load(folder: &Folder, contents: impl AsRef<[u8]>) -> Result<String, String> {
    let config = Config::load(&folder.write("a.toml", contents).path().join("a.toml"));
    config
        .map(|config| format!("{config:?}"))
        .map_err(|error| error.to_string())
}

#[test]
fn a_mistake_names_its_file_line_and_key_and_what_was_expected() {
    let folder = Folder::new();
    let authority = Authority::new();
    authority.issue("a").save(&folder, "a");
    authority.issue("b").save(&folder, "b");
    for (text, expected) in [
        (
            "\nlisten = 8080",
            "a.toml:2: listen: expected an address and port",
        ),
        (
            "[cache]\nmemory = 256",
            "a.toml:2: cache.memory: expected a size of at least 1 KiB with its unit",
        ),
        (
            "[cache]\n\nstale_if_error = 60",
            "a.toml:3: cache.stale_if_error: expected a duration with its unit",
        ),
        (
            "[cache]\nmemroy = '1 GB'",
            "a.toml:2: cache.memroy: unknown field `memroy`, expected one of `memory`",
        ),
        ("\n\nlisten = 'a", "a.toml:3: "),
        (
            "[admin]\ntoken = 's3cret'",
            "a.toml:2: admin.token: expected { file = \"PATH\" } or { env = \"VARIABLE\" }",
        ),
        (
            "[admin]\ntoken = { env = 'NO_SUCH_VARIABLE' }",
            "the variable NO_SUCH_VARIABLE is empty or not set",
        ),
        (
            "[[mdq]]\n[[mdq.upstream]]\ntrusted = true",
            "a.toml:2: mdq[0].upstream[0]: expected either url or aggregate",
        ),
        (
            "MOUNT\ncertificate = ['a.pem', 'no.pem']",
            "a.toml:5: mdq[0].upstream[0].certificate[1]: cannot read",
        ),
        (
            "MOUNT\ncertificate = 'a.key'",
            "a.key: expected X.509 certificates",
        ),
        ("MOUNT\ncertificate = []", "expected at least one item"),
        (
            "MOUNT\nidentity = { certificate = 'a.pem', key = 'b.key' }",
            "b.key: the key does not belong to the certificate",
        ),
        ("MOUNT\nbudget = '10'", "budget: expected a rate"),
        (
            "MOUNT[mdq.signing]\ncertificate = 'a.pem'\nkey = 'a.key'",
            "a mount that signs needs a certificate, or trusted = true",
        ),
        (
            "MOUNT[mdq.access]\nclient_ca = 'a.pem'",
            "needs a [tls] section",
        ),
        (
            "[cache]\nmin_lifetime = '1M'",
            "cache.min_lifetime: expected a duration",
        ),
        (
            "[[mdq.upstream]]\nurl = 'https://a/'",
            "a.toml:1: mdq: expected a list of tables",
        ),
        (
            "\nlisten\u{a0}= 'a'",
            "a.toml:2: this line holds a no-break space",
        ),
        (
            "MOUNT[redis]\nurl = 'redis://a'\nca = 'a.pem'",
            "need a rediss URL",
        ),
        (
            "MOUNT\nallow_unchecked_types = true",
            "needs a certificate or a scope",
        ),
        (
            "MOUNT\nproxy = { url = 'http://a', password.file = 'a.key' }",
            "a password needs a username",
        ),
        (
            "MOUNT[admin]\nlisten = '127.0.0.1:8080'",
            "two listeners have the address",
        ),
        ("MOUNTMOUNT", "two mounts stand at /mdq/"),
    ] {
        let error = load(&folder, text.replace("MOUNT", MOUNT)).unwrap_err();
        assert!(
            error.contains(expected) && !error.contains("s3cret"),
            "{text}\n{error}"
        );
    }
}

#[test]
fn a_file_reads_alike_however_it_was_saved() {
    let folder = Folder::new();
    let clean = format!("[cache]\nmemory = '256 MiB'\nstale_if_error = '24h'\n{MOUNT}");
    let expected = load(&folder, &clean);
    assert!(expected.is_ok());
    let loose = clean
        .replace("256 MiB", " 256mib ")
        .replace("24h", "1 day")
        .replace("example/'", "example '  ");
    for saved in [
        format!("\u{feff}{clean}").into_bytes(),
        clean.replace('\n', "\r\n").into(),
        utf16(&clean),
        loose.into(),
    ] {
        assert_eq!(load(&folder, saved), expected);
    }
    assert!(
        load(&folder, clean.replace("256 MiB", "256MB"))
            .unwrap()
            .contains("memory: 256000000,")
    );
    assert!(
        load(&folder, b"# caf\xe9")
            .unwrap_err()
            .contains("save it as UTF-8")
    );
}

#[test]
fn a_certificate_and_its_key_read_alike_however_they_were_saved() {
    let folder = Folder::new();
    let identity = Authority::new().issue("a");
    let toml = format!("{MOUNT}identity = {}", identity.save(&folder, "a"));
    let expected = load(&folder, &toml);
    assert!(expected.is_ok());
    let ways: [fn(&str) -> Vec<u8>; 8] = [
        |pem| pem.replace('\n', " ").into(),
        |pem| pem.replace('\n', "\\n").into(),
        |pem| pem.split("-----").nth(2).unwrap().into(),
        |pem| BASE64_STANDARD.encode(pem).into(),
        |pem| format!("\u{feff}{}", pem.replace('\n', "\r\n")).into(),
        |pem| format!("Bag Attributes\n  {}", pem.replace('\n', " \n\n  ")).into(),
        |pem| pem.trim().into(),
        utf16,
    ];
    for save in ways {
        folder
            .write("a.pem", save(&identity.certificate.pem()))
            .write("a.key", save(&identity.key.serialize_pem()));
        assert_eq!(load(&folder, &toml), expected);
    }
    folder
        .write("a.pem", identity.certificate.der())
        .write("a.key", identity.key.serialize_der());
    assert_eq!(load(&folder, &toml), expected);
    assert!(
        load(
            folder.write("a.pem", &identity.certificate.pem()[..200]),
            &toml
        )
        .unwrap_err()
        .contains("cut short")
    );
}

#[test]
fn a_certificate_or_key_in_a_form_that_is_not_read_is_named() {
    let folder = Folder::new();
    let identity = Authority::new().issue("a");
    let labelled = |label: &str| format!("-----BEGIN {label}-----\nAAAA\n-----END {label}-----\n");
    let pkcs12_start = b"\x30\x82\x09\x81\x02\x01\x03\x30\x82\x09\x37\x06\x09";
    let forms: [(Vec<u8>, &str); 8] = [
        (identity.key.public_key_pem().into(), "a bare public key"),
        (identity.key.subject_public_key_info(), "a bare public key"),
        (pkcs12_start.into(), "PKCS#12"),
        (labelled("PKCS7").into(), "PKCS#7"),
        (
            labelled("CERTIFICATE REQUEST").into(),
            "a request for a certificate",
        ),
        (labelled("ENCRYPTED PRIVATE KEY").into(), "an encrypted key"),
        ("<!DOCTYPE html>".into(), "XML or HTML"),
        (Vec::new(), "nothing"),
    ];
    for (contents, name) in forms {
        for file in ["a.pem", "a.key"] {
            let toml = format!("{MOUNT}identity = {}", identity.save(&folder, "a"));
            let mistake = load(folder.write(file, &contents), &toml).unwrap_err();
            assert!(
                mistake.contains(file) && mistake.contains(name),
                "{mistake}"
            );
        }
    }
}

#[test]
fn a_password_file_with_a_weak_hash_names_the_line_and_not_the_hash() {
    let folder = Folder::new();
    folder.write("users", "\nsp:$apr1$s3cret").write(
        "a.toml",
        format!("trusted_proxies = ['::1']\n{MOUNT}[mdq.access]\nhtpasswd = 'users'"),
    );
    let output = folder.command(&["check", "-c", "a.toml"]).output().unwrap();
    assert_eq!(
        String::from_utf8(output.stderr).unwrap(),
        "metagate: users:2: expected a bcrypt hash, as htpasswd -B makes it\n"
    );
}

/// Makes each file that `toml` names, with contents that suit its name.
fn provide_files(folder: &Folder, toml: &str) {
    let identity = Authority::new().issue("a");
    for name in toml
        .split('"')
        .skip(1)
        .step_by(2)
        .filter(|name| !name.contains('/'))
    {
        match name.rsplit('.').next().unwrap() {
            "pem" => folder.write(name, identity.certificate.pem()),
            "key" => folder.write(name, identity.key.serialize_pem()),
            "jwks" => folder.write(name, anchor::Key::new("a").jwks().to_string()),
            "htpasswd" => folder.write(name, format!("a:{}", bcrypt::hash("a", 4).unwrap())),
            "xml" => folder.write(name, saml::entity(saml::A, "")),
            "secret" => folder.write(name, "a"),
            _ => folder,
        };
    }
}

#[test]
fn every_example_in_config_and_in_the_manual_is_valid() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let files = |folder, extension: &'static str| {
        let paths = fs::read_dir(root.join(folder))
            .unwrap()
            .map(|entry| entry.unwrap().path());
        paths
            .filter(move |path| path.extension().is_some_and(|own| own == extension))
            .map(|path| fs::read_to_string(path).unwrap())
    };
    let blocks = |page: String| {
        page.split("```toml\n")
            .skip(1)
            .map(|rest| rest.split("```").next().unwrap().to_owned())
            .collect::<Vec<_>>()
    };
    let examples: Vec<_> = files("config", "toml")
        .chain(files("docker", "toml"))
        .chain(files("docs", "md").flat_map(blocks))
        // The tests of `mdq::token` have a token.
        .filter(|example| !example.contains("pkcs11:"))
        .collect();
    assert!(examples.len() > 5);
    for example in examples {
        let folder = Folder::new();
        let has_mount = ["[[mdq]]", "[[iiidap]]", "[[federation]]"]
            .iter()
            .any(|mount| example.contains(mount));
        provide_files(&folder, &example);
        folder.write(
            "a.toml",
            format!("{example}\n{}", if has_mount { "" } else { MOUNT }),
        );
        let output = folder
            .command(&["check", "-c", "a.toml"])
            .env("REDIS_PASSWORD", "a")
            .env("METAGATE_ADMIN_TOKEN", "a")
            .output()
            .unwrap();
        assert!(
            output.status.success(),
            "{example}\n{}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}

/// The headings of the manual's tables, and a file in which `KEY` stands in each table.
const TABLES: [(&str, &str); 19] = [
    ("Top level", "KEY\nMOUNT"),
    (
        "`[tls]`",
        "MOUNT[tls]\nidentity = [{ certificate = 'a.pem', key = 'a.key' }]\nKEY",
    ),
    ("`[admin]`", "MOUNT[admin]\nKEY"),
    ("`[log]`", "MOUNT[log]\nKEY"),
    ("`[rate_limit]`", "MOUNT[rate_limit]\nKEY"),
    ("`[cache]`, Lifetimes", "MOUNT[cache]\nKEY"),
    ("`[redis]`", "MOUNT[redis]\nurl = 'redis://a'\nKEY"),
    ("`[limits]`", "MOUNT[limits]\nKEY"),
    ("Every upstream, Lifetimes", "MOUNT[upstream]\nKEY"),
    (
        "`access`",
        "trusted_proxies = ['::1']\nMOUNT[mdq.access]\nhtpasswd = 'a.pem'\nKEY",
    ),
    (
        "`[[mdq]]`, Every mount",
        "[[mdq]]\nKEY\n[[mdq.upstream]]\nurl = 'https://a/'",
    ),
    ("`[[mdq.upstream]]`, Every upstream, Lifetimes", "MOUNTKEY"),
    (
        "`[[mdq.collection]]`",
        "MOUNT[[mdq.collection]]\nname = 'a'\nKEY",
    ),
    (
        "`[[iiidap]]`, Every mount",
        "[[iiidap]]\nbootstrap = 'https://a/'\nKEY",
    ),
    (
        "Every upstream, Lifetimes",
        "[[iiidap]]\nbootstrap = 'https://a/'\n[iiidap.tln]\nKEY",
    ),
    (
        "`[[iiidap.node]]`, Every upstream, Lifetimes",
        "[[iiidap]]\nbootstrap = 'https://a/'\n[[iiidap.node]]\nurl = 'https://a/'\nKEY",
    ),
    (
        "`[[federation]]`, Every mount",
        "[[federation]]\nKEY\n[[federation.upstream]]\nentity_id = 'https://a'",
    ),
    (
        "`[federation.resolver]`",
        "[[federation]]\nupstream = [{ entity_id = 'https://a' }]\n[federation.resolver]\nentity_id = 'https://b'\nkey = 'a.key'\nKEY",
    ),
    (
        "`[[federation.upstream]]`, Every upstream, Lifetimes",
        "[[federation]]\n[[federation.upstream]]\nentity_id = 'https://a'\nKEY",
    ),
];

/// Each key under `heading`, and its default if that is a value.
fn documented(heading: &str) -> Vec<(&'static str, Option<&'static str>)> {
    let section = include_str!("../../docs/configuration.md")
        .split("\n## ")
        .find(|section| section.lines().next() == Some(heading));
    let cell = |text: &'static str| text.trim().strip_prefix('`')?.strip_suffix('`');
    let row = |line: &'static str| {
        Some((
            cell(line.split('|').nth(1)?)?,
            cell(line.split('|').nth(2)?),
        ))
    };
    section
        .unwrap_or_else(|| panic!("no section {heading}"))
        .lines()
        .filter_map(row)
        .collect()
}

#[test]
fn the_manual_has_each_key_with_its_true_default() {
    let folder = Folder::new();
    Authority::new().issue("a").save(&folder, "a");
    for (headings, file) in TABLES {
        let with = |line: &str| load(&folder, file.replace("MOUNT", MOUNT).replace("KEY", line));
        let keys: Vec<_> = headings.split(", ").flat_map(documented).collect();
        let complaint = with("no_such_key = 1").unwrap_err();
        let accepted: BTreeSet<_> = complaint
            .split_once("expected")
            .unwrap()
            .1
            .split('`')
            .skip(1)
            .step_by(2)
            .collect();
        assert_eq!(
            keys.iter().map(|(key, _)| *key).collect::<BTreeSet<_>>(),
            accepted,
            "{headings}"
        );
        // The tables of single upstreams take their defaults from these.
        let own = headings
            .split(", ")
            .next()
            .filter(|_| !file.contains("iiidap.tln"))
            .map(documented)
            .unwrap_or_default();
        let lifetimes = if headings.starts_with("`[cache]`") {
            documented("Lifetimes")
        } else {
            Vec::new()
        };
        for (key, default) in own
            .into_iter()
            .chain(lifetimes)
            .filter_map(|(key, default)| Some((key, default?)))
        {
            assert_eq!(
                with(&format!("{key} = {default}")),
                with(""),
                "{headings}: {key}"
            );
        }
    }
}

#[test]
fn a_byte_from_another_code_page_is_named_by_its_line() {
    let contents = [MOUNT.as_bytes(), b"# Z\xfcrich\n"].concat();
    let error = load(&Folder::new(), contents).unwrap_err();
    assert!(error.contains("a.toml:4: it is not valid UTF-8"), "{error}");
}
