//! `metagate export`.

use std::{collections::BTreeMap, fs};

use crate::harness::{saml::*, *};

async fn export(folder: &Folder, toml: &str, more: &[&str]) -> (bool, String) {
    folder.write("export.toml", toml);
    let mut command = folder.command(&["export", "--config", "export.toml", "--to", "out"]);
    command.args(more);
    run(command).await
}

/// The contents of each file that is there, by name.
fn files(folder: &Folder) -> BTreeMap<String, String> {
    let mut files = BTreeMap::new();
    for place in ["out", "out/entities"] {
        for entry in fs::read_dir(folder.path().join(place))
            .into_iter()
            .flatten()
        {
            let path = entry.unwrap().path();
            if let Ok(text) = fs::read_to_string(&path) {
                let name = path.strip_prefix(folder.path().join("out")).unwrap();
                files.insert(name.display().to_string(), text);
            }
        }
    }
    files
}

fn file_of(id: &str) -> String {
    hashed(id).replace("{sha1}", "entities/") + ".xml"
}

#[tokio::test]
async fn it_writes_what_the_mount_serves_and_removes_only_its_own_files() {
    let folder = Folder::new();
    let idp = Idp::new("a.example", "A");
    folder.write("feed.xml", aggregate("", &[idp.xml(), valid_entity(B)]));
    let keys = "discovery = true\ncollection = [{ name = 'all/idps', select.role = 'idp' }]";
    let toml = mount_of(keys, &["aggregate = 'feed.xml'"]);
    let (is_done, said) = export(&folder, &toml, &["--per-entity"]).await;
    assert!(is_done && said.contains("Entities: 2 added"), "{said}");

    let proxy = Proxy::start_in(&folder, &toml).await;
    for (name, path) in [
        ("entities.xml", "entities"),
        ("all/idps.xml", "entities/all/idps"),
        ("discofeed.json", "discofeed"),
        (&file_of(B), &format!("entities/{}", encode(B))),
    ] {
        assert_eq!(
            folder.read(&format!("out/{name}")),
            proxy.get(&format!("/mdq/{path}")).await.text()
        );
    }

    folder
        .write("out/entities/mine.xml", "mine")
        .write("feed.xml", idp.xml());
    let (_, said) = export(&folder, &toml, &["--per-entity"]).await;
    assert!(said.contains("1 removed"), "{said}");
    let left = files(&folder);
    assert!(left.contains_key("entities/mine.xml") && left.contains_key(&file_of(&idp.id())));
    assert!(!left.contains_key(&file_of(B)));
}

#[tokio::test]
async fn a_failed_input_changes_nothing_unless_it_is_optional() {
    let folder = Folder::new();
    folder.write("own.xml", valid_entity(A));
    let feed = Upstream::always(metadata(aggregate("", &[valid_entity(B)])));
    let toml = |keys: &str| {
        let remote = format!("aggregate = '{}'{keys}", feed.url);
        let mount = mount_of("", &["aggregate = 'own.xml', schema = 'enforce'", &remote]);
        format!("cache.dir = 'cache'\n{mount}")
    };
    assert!(export(&folder, &toml(""), &[]).await.0);
    let before = files(&folder);

    folder.write("own.xml", entity(A, "invalid"));
    let (is_done, said) = export(&folder, &toml(""), &[]).await;
    assert!(!is_done && said.contains(A), "{said}");

    folder.write("own.xml", valid_entity(C));
    feed.break_down();
    let (is_done, said) = export(&folder, &toml(""), &[]).await;
    assert!(!is_done && said.contains(&feed.url), "{said}");
    assert_eq!(files(&folder), before);

    assert!(export(&folder, &toml(", optional = true"), &[]).await.0);
    assert!(folder.read("out/entities.xml").contains(C));
}

#[tokio::test]
async fn a_feed_that_has_shrunk_since_the_last_run_fails_it_until_it_is_accepted() {
    let folder = Folder::new();
    let feed = responder(&[A, B, C], "");
    let upstream = format!(
        "aggregate = '{}', max_shrink = '20%', stale_if_error = '0s'",
        feed.url
    );
    let toml = format!(
        "cache = {{ dir = 'cache', max_lifetime = '0s' }}\n{}",
        mount_of("", &[&upstream])
    );
    assert!(export(&folder, &toml, &[]).await.0);

    feed.break_down();
    assert!(!export(&folder, &toml, &["--accept", &feed.url]).await.0);
    feed.script(knowing(&[A], ""));
    let (is_done, said) = export(&folder, &toml, &[]).await;
    assert!(!is_done && said.contains("--accept"), "{said}");
    assert_eq!(entity_ids(&folder.read("out/entities.xml")).len(), 3);

    let (is_done, said) = export(&folder, &toml, &["--accept", &feed.url]).await;
    assert!(is_done, "{said}");
    assert_eq!(entity_ids(&folder.read("out/entities.xml")), [A]);
}

#[tokio::test]
async fn it_does_not_write_where_it_reads() {
    let folder = Folder::new();
    fs::create_dir(folder.path().join("out")).unwrap();
    folder.write("out/entities.xml", valid_entity(A));
    for input in ["aggregate = 'out'", "aggregate = 'out/entities.xml'"] {
        let (is_done, said) = export(&folder, &mount_of("", &[input]), &[]).await;
        assert!(!is_done && said.contains("a folder of its own"), "{said}");
    }
}

#[tokio::test]
async fn it_goes_on_without_an_optional_upstream_whose_copy_is_only_kept_for_its_guard() {
    let folder = Folder::new();
    folder.write("own.xml", valid_entity(A));
    let vendor = responder(&[B], "");
    let remote = format!(
        "aggregate = '{}', optional = true, max_shrink = '20%'",
        vendor.url
    );
    let theirs = format!("collection = [{{ name = 'theirs', select.entity_id = '{B}' }}]");
    let toml = format!(
        "cache = {{ dir = 'cache', max_lifetime = '0s', stale_if_error = '0s' }}\n{}",
        mount_of(&theirs, &["aggregate = 'own.xml'", &remote])
    );
    assert!(export(&folder, &toml, &[]).await.0);
    assert!(files(&folder).contains_key("theirs.xml"));
    vendor.break_down();
    let (is_done, said) = export(&folder, &toml, &[]).await;
    assert!(is_done, "{said}");
    assert_eq!(entity_ids(&folder.read("out/entities.xml")), [A]);
    assert!(!files(&folder).contains_key("theirs.xml"));
}

#[tokio::test]
async fn an_entitys_own_file_has_the_version_that_a_lookup_gives() {
    let folder = Folder::new();
    folder
        .write("own.xml", entity(A, "ours"))
        .write("feed.xml", entity(A, "theirs"));
    let own = "aggregate = 'own.xml', omit_from_entities = true";
    let toml = mount_of("", &[own, "aggregate = 'feed.xml'"]);
    assert!(export(&folder, &toml, &["--per-entity"]).await.0);
    assert_eq!(
        contents(&files(&folder)[&file_of(A)]),
        marked(&[(A, "ours")])
    );
}

#[tokio::test]
async fn it_warns_of_an_empty_file_and_of_one_that_ends_the_feed_soon() {
    let folder = Folder::new();
    fs::create_dir(folder.path().join("members")).unwrap();
    folder.write("members/cut.xml", "");
    folder.write(
        "members/short.xml",
        aggregate(&valid_for(600), &[valid_entity(A)]),
    );
    let (is_done, said) = export(&folder, &mount_of("", &["aggregate = 'members'"]), &[]).await;
    assert!(is_done, "{said}");
    for part in ["cut.xml", "holds no entity", "short.xml", "expire with it"] {
        assert!(said.contains(part), "{said}");
    }
}

#[tokio::test]
async fn guards_whose_store_is_down_fail_it() {
    let folder = Folder::new();
    folder.write("feed.xml", valid_entity(A));
    let mount = mount_of("", &["aggregate = 'feed.xml', max_shrink = '20%'"]);
    let toml = format!(
        "redis.url = 'redis://127.0.0.1:{}'\n{mount}",
        redis::free_port()
    );
    let (is_done, said) = export(&folder, &toml, &[]).await;
    assert!(!is_done && said.contains("cannot compare"), "{said}");
}
