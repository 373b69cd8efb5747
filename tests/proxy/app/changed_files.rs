//! Certificates, keys and passwords are taken up when their files change, without a signal.

use std::{fs, os::unix::fs::symlink};

use crate::harness::{redis::Redis, saml::*, *};

const LOGIN: &str = "credentials = { username = 'gate', password = { file = 'password' } }\n";

/// Gives `ca.pem` new contents as Kubernetes does: it swaps a link to the folder that holds them.
fn swap_in(folder: &Folder, version: &str, contents: &str) {
    let root = folder.path();
    fs::create_dir(root.join(version)).unwrap();
    fs::write(root.join(version).join("ca.pem"), contents).unwrap();
    symlink(version, root.join("..next")).unwrap();
    fs::rename(root.join("..next"), root.join("..data")).unwrap();
    let _ = symlink("..data/ca.pem", root.join("ca.pem"));
}

/// Whether the proxy now logs in at `upstream` with the password "new".
async fn sends_new_password<P>(proxy: &Proxy<P>, upstream: &Upstream) -> bool {
    proxy.entity(A).await;
    upstream.last().header("authorization") == Some("Basic Z2F0ZTpuZXc=")
}

fn uncacheable() -> Upstream {
    Upstream::always(metadata(entity(A, "v1")).control("no-store"))
}

#[tokio::test]
async fn a_certificate_is_taken_up_through_a_swapped_link() {
    let authority = Authority::new();
    let upstream = Upstream::with_tls(authority.server("localhost"), knowing(&[A], "v1"));
    let folder = Folder::new();
    swap_in(&folder, "v1", &Authority::new().pem());
    let toml = mount(&[&upstream.url]) + "ca = 'ca.pem'\nretry_interval = '10ms'";
    let proxy = Proxy::start_in(&folder, &toml).await;
    proxy.entity(A).await.expect(502, "TLS failed");
    swap_in(&folder, "v2", &authority.pem());
    eventually(async || proxy.entity(A).await.status == 200).await;
}

#[tokio::test]
async fn a_changed_password_brings_no_edit_of_the_configuration_with_it() {
    let upstream = uncacheable();
    let folder = Folder::new();
    folder.write("password", "old");
    let proxy = Proxy::start_in(&folder, &(mount(&[&upstream.url]) + LOGIN)).await;
    folder
        .write("metagate.toml", "half an edit")
        .write("password", "new");
    eventually(async || sends_new_password(&proxy, &upstream).await).await;
}

#[tokio::test]
async fn a_local_aggregate_that_is_missing_keeps_no_new_password_out() {
    let upstream = uncacheable();
    let folder = Folder::new();
    folder
        .write("password", "old")
        .write("local.xml", entity(B, "own"));
    let local = "[[mdq.upstream]]\naggregate = 'local.xml'";
    let proxy = Proxy::start_in(&folder, &(mount(&[&upstream.url]) + LOGIN + local)).await;
    fs::remove_file(folder.path().join("local.xml")).unwrap();
    folder.write("password", "new");
    eventually(async || sends_new_password(&proxy, &upstream).await).await;
}

#[tokio::test]
async fn a_broken_file_is_a_problem_until_it_is_mended_and_holds_back_no_other() {
    let upstream = uncacheable();
    let authority = Authority::new();
    let folder = Folder::new();
    folder
        .write("password", "old")
        .write("ca.pem", authority.pem());
    let toml = mount(&[&upstream.url]) + LOGIN + "ca = 'ca.pem'";
    let proxy = Proxy::start_in(&folder, &toml).await;
    let is_reported = async || {
        proxy.status().await["problems"]
            .to_string()
            .contains("cut short")
    };

    folder
        .write("ca.pem", &authority.pem()[..100])
        .write("password", "new");
    eventually(async || sends_new_password(&proxy, &upstream).await).await;
    eventually(is_reported).await;
    folder.write("ca.pem", authority.pem());
    eventually(async || !is_reported().await).await;
}

#[tokio::test]
async fn a_user_who_is_taken_out_of_the_password_file_is_refused() {
    let line = |user| format!("{user}:{}\n", bcrypt::hash("s3cret", 4).unwrap());
    let upstream = responder(&[A], "v1");
    let folder = Folder::new();
    folder.write("users", line("stays") + &line("leaves"));
    let toml = format!(
        "trusted_proxies = ['127.0.0.1']\n[[mdq]]\naccess.htpasswd = 'users'\n\
         upstream = [{{ url = '{}' }}]",
        upstream.url
    );
    let proxy = Proxy::start_in(&folder, &toml).await;
    let ask_as = |login| {
        proxy
            .entity(A)
            .with("x-forwarded-proto", "https")
            .login(login)
    };
    assert_eq!(ask_as("leaves:s3cret").await.status, 200);
    folder.write("users", line("stays"));
    eventually(async || ask_as("leaves:s3cret").await.status == 401).await;
    assert_eq!(
        (ask_as("stays:s3cret").await.status, upstream.count()),
        (200, 1)
    );
}

#[tokio::test]
#[ignore = "needs redis-server"]
async fn a_new_redis_password_needs_no_restart() {
    let redis = Redis::start("requirepass new").await;
    let upstream = responder(&[A], "v1");
    let folder = Folder::new();
    folder.write("password", "old");
    let store = format!(
        "redis = {{ url = 'redis://{}', password.file = 'password' }}\n",
        redis.host()
    );
    let proxy = Proxy::start_in(&folder, &(store + &mount(&[&upstream.url]))).await;
    assert_eq!(proxy.status().await["cache"]["stores"][0]["up"], false);
    folder.write("password", "new");
    eventually(async || proxy.status().await["cache"]["stores"][0]["up"] == true).await;
    assert_eq!(proxy.status().await["problems"], json!([]));
}
