//! A folder of files as one upstream.

use std::fs;

use crate::harness::{saml::*, *};

const LOCAL: &str = "aggregate = 'local', trusted = true";

fn with_files(files: &[(&str, &str)]) -> Folder {
    let folder = Folder::new();
    fs::create_dir(folder.path().join("local")).unwrap();
    for (name, contents) in files {
        folder.write(&format!("local/{name}"), contents);
    }
    folder
}

async fn last_error(proxy: &Proxy) -> String {
    proxy.status().await["mounts"][0]["holdings"][0]["last_error"].to_string()
}

#[tokio::test]
async fn only_visible_xml_files_count_and_the_first_by_name_wins() {
    let folder = with_files(&[
        ("2.xml", &aggregate("", &[entity(A, "2"), entity(B, "2")])),
        ("1.XML", &entity(A, "1")),
        (".hidden.xml", &entity(C, "")),
        ("old.xml.bak", &entity(C, "")),
    ]);
    fs::create_dir(folder.path().join("local/sub.xml")).unwrap();
    let proxy = Proxy::start_in(&folder, &mount_of("", &[LOCAL])).await;
    assert_eq!(
        contents(proxy.entity(&hashed(A)).await.text()),
        marked(&[(A, "1")])
    );
    assert_eq!(proxy.entity(C).await.status, 404);
    assert_eq!(listed(&proxy, "").await, marked(&[(A, "1"), (B, "2")]));
    assert_eq!(last_error(&proxy).await, "null");
}

#[tokio::test]
async fn files_that_come_change_and_go_are_taken_up() {
    let folder = with_files(&[]);
    let proxy = Proxy::start_in(&folder, &mount_of("", &[LOCAL])).await;
    assert_eq!(proxy.get("/mdq/entities").await.status, 404);
    folder.write("local/a.xml", entity(A, "v1"));
    eventually(async || proxy.entity(A).await.status == 200).await;
    folder.write("local/a.xml", entity(B, "v2"));
    eventually(async || proxy.entity(B).await.status == 200).await;
    assert_eq!(proxy.entity(A).await.status, 404);
    assert_eq!(listed(&proxy, "").await, marked(&[(B, "v2")]));
    fs::remove_file(folder.path().join("local/a.xml")).unwrap();
    eventually(async || proxy.entity(B).await.status == 404).await;
}

#[tokio::test]
async fn each_file_stands_and_falls_alone() {
    let folder = with_files(&[
        ("a.xml", &entity(A, "own")),
        ("b.xml", &entity_with(B, "own", &valid_for(50))),
        ("never-good.xml", "<EntityDescriptor"),
    ]);
    let lower = responder(&[B, C], "lower");
    let toml = mount_of(&signing(&folder).1, &[LOCAL, &trusted(&lower)]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    assert_eq!(proxy.get("/readyz").await.status, 200);
    assert!(last_error(&proxy).await.contains("never-good.xml"));

    folder.write("local/a.xml", "<EntityDescriptor");
    proxy.advance(51);
    eventually(async || last_error(&proxy).await.contains("2 more")).await;
    proxy.entity(A).await.expect(200, "own");
    proxy.entity(B).await.expect(502, "expired");
    proxy.entity(C).await.expect(200, "lower");
    assert_eq!(
        listed(&proxy, "").await,
        marked(&[(A, "own"), (C, "lower")])
    );

    folder.write("local/renewed.xml", entity(B, "renewed"));
    eventually(async || proxy.entity(B).await.status == 200).await;
    assert!(listed(&proxy, "").await.contains(&format!("{B} renewed")));
}

#[tokio::test]
async fn a_broken_file_keeps_its_last_good_copy_across_a_reload_and_a_restart() {
    let folder = with_files(&[("a.xml", &entity(A, "good"))]);
    let toml = mount_of("", &[LOCAL]) + "[cache]\ndir = 'cache'";
    let proxy = Proxy::start_in(&folder, &toml).await;
    folder.write("local/a.xml", "<EntityDescriptor");
    proxy.reload(&toml);
    proxy.entity(A).await.expect(200, "good");
    let proxy = Proxy::start_at(&folder, &toml, proxy.stop().await).await;
    proxy.entity(A).await.expect(200, "good");
}

#[tokio::test]
async fn a_folder_that_goes_missing_keeps_its_entities() {
    let folder = with_files(&[("a.xml", &entity(A, "good"))]);
    let proxy = Proxy::start_in(&folder, &mount_of("", &[LOCAL])).await;
    fs::rename(folder.path().join("local"), folder.path().join("gone")).unwrap();
    eventually(async || last_error(&proxy).await.contains("cannot read the folder")).await;
    proxy.advance(1000);
    proxy.entity(A).await.expect(200, "good");
}

#[test]
fn check_names_a_broken_file_without_refusing_the_folder() {
    let folder = with_files(&[("a.xml", &entity(A, "")), ("b.xml", "<")]);
    folder.write("a.toml", mount_of("", &[LOCAL]));
    let output = folder
        .command(&["check", "--config", "a.toml"])
        .output()
        .unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{text}");
    assert!(
        text.contains("1 entity in 1 of") && text.contains("b.xml"),
        "{text}"
    );
}

#[tokio::test]
async fn a_later_file_does_not_hide_an_earlier_ones_fault() {
    let expired = entity_with(A, "", "validUntil='2001-01-01T00:00:00Z'");
    let folder = with_files(&[
        ("1.xml", &entity_with(A, "", "validUntil='x'")),
        ("2.xml", &aggregate("", &[expired, entity(B, "")])),
    ]);
    let lower = responder(&[A], "lower");
    let toml = mount_of(&signing(&folder).1, &[LOCAL, &trusted(&lower)]);
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.entity(A).await.expect(404, "malformed");
}

#[tokio::test]
async fn explain_names_the_broken_file_behind_an_old_or_missing_entity() {
    for upstream in [LOCAL, "aggregate = 'local/a.xml'"] {
        let folder = with_files(&[("a.xml", &entity(A, "good"))]);
        let proxy = Proxy::start_in(&folder, &mount_of("", &[upstream])).await;
        folder.write("local/a.xml", "<EntityDescriptor");
        eventually(async || last_error(&proxy).await.contains("a.xml")).await;
        for (id, expected) in [(A, "copy stands in"), (B, "cannot be loaded")] {
            let got = proxy
                .admin(&format!("/explain?identifier={}", encode(id)))
                .await;
            let reason = got.json()["mounts"][0]["upstreams"][0]["reason"].to_string();
            assert!(
                reason.contains(expected) && reason.contains("a.xml"),
                "{reason}"
            );
        }
    }
}

#[tokio::test]
async fn an_entity_that_moves_to_another_file_is_never_missing() {
    let folder = Folder::new();
    for (version, holder, other) in [("one", "a", "z"), ("two", "z", "a")] {
        fs::create_dir(folder.path().join(version)).unwrap();
        folder.write(&format!("{version}/{holder}.xml"), entity(A, version));
        folder.write(&format!("{version}/{other}.xml"), entity(B, version));
        for number in 0..200 {
            let filler = entity(&format!("urn:{number}"), "");
            folder.write(&format!("{version}/m{number}.xml"), filler);
        }
    }
    let point_at = |version| {
        std::os::unix::fs::symlink(version, folder.path().join("next")).unwrap();
        fs::rename(folder.path().join("next"), folder.path().join("local")).unwrap();
    };
    point_at("one");
    let proxy = Proxy::start_in(&folder, &mount_of("", &[LOCAL])).await;
    point_at("two");
    eventually(async || {
        let got = proxy.entity(A).await;
        got.expect(200, A);
        got.text().contains("two")
    })
    .await;
}

#[tokio::test]
async fn a_deleted_file_does_not_come_back_from_the_store() {
    for is_deleted_while_running in [true, false] {
        let folder = with_files(&[("a.xml", &entity(A, "withdrawn"))]);
        let toml = format!("cache.dir = 'cache'\n{}", mount_of("", &[LOCAL]));
        let delete = || fs::remove_file(folder.path().join("local/a.xml")).unwrap();
        let add_broken = || folder.write("local/a.xml", "<EntityDescriptor");
        let first = Proxy::start_in(&folder, &toml).await;
        if is_deleted_while_running {
            delete();
            eventually(async || first.entity(A).await.status == 404).await;
            first.stop().await;
            add_broken();
        } else {
            first.stop().await;
            delete();
        }
        let second = Proxy::start_in(&folder, &toml).await;
        add_broken();
        eventually(async || last_error(&second).await.contains("a.xml")).await;
        assert_eq!(second.entity(A).await.status, 404);
    }
}
