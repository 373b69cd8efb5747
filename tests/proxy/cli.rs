//! The command line.

use std::time::Duration;

use tokio::net::UnixDatagram;

use crate::harness::{
    anchor::{Anchor, Dialect},
    saml::*,
    *,
};

const FREE_PORTS: [&str; 2] = ["--listen=127.0.0.1:0", "--admin-listen=127.0.0.1:0"];

#[tokio::test]
async fn a_flag_beats_a_variable_which_beats_the_file() {
    let folder = Folder::new();
    let upstreams = ["file", "variable", "flag"].map(|mark| responder(&[A], mark));
    folder.write("metagate.toml", mount(&[&upstreams[0].url]));
    for (level, mark) in ["file", "variable", "flag"].into_iter().enumerate() {
        let mut command = folder.command(&["serve", FREE_PORTS[0], FREE_PORTS[1]]);
        command.env("METAGATE_CONFIG", "metagate.toml").env(
            "METAGATE_MDQ",
            if level > 0 { &upstreams[1].url } else { "" },
        );
        command
            .env("METAGATE_CACHE_MEMORY", "")
            .env("METAGATE_LOG_LEVEL", "");
        command.args((level > 1).then(|| format!("--mdq={}", upstreams[2].url)));
        let proxy = Binary::spawn(&folder, command).await;
        proxy.entity(A).await.expect(200, mark);
        assert!(folder.read("stdout").contains(&format!(
            "http://{}/mdq/\n             ← {}",
            proxy.address, upstreams[level].url
        )));
    }
}

#[tokio::test]
async fn a_wrong_start_gives_one_message_that_names_the_cause() {
    let folder = Folder::new();
    let taken = responder(&[], "");
    folder
        .write(
            "signed.toml",
            mount(&[&taken.url]) + "certificate = 'ca.pem'",
        )
        .write("ca.pem", Authority::new().pem());
    let mdq = format!("--mdq={}", taken.url);
    let listen = format!("--listen={}", taken.address);
    for (arguments, cause) in [
        (vec![], "nothing to serve"),
        (
            vec![&*mdq, &listen],
            &*format!("cannot listen on {}: Address already in use", taken.address),
        ),
        (
            vec!["--config=missing.toml"],
            "cannot read missing.toml: No such file",
        ),
        (
            vec!["--iiidap-bootstrap=missing.json"],
            "--iiidap-bootstrap: cannot read missing.json",
        ),
        (
            vec!["--mdq=mdq.example"],
            "--mdq: expected a URL that starts with http",
        ),
        (
            vec!["--mdq=https://user:s3cret@mdq.example/"],
            "must not hold a user name or password",
        ),
        (
            vec![&mdq, "--redis=redis://:s3cret@host:port"],
            "--redis: expected redis://",
        ),
        (vec![&mdq, "--admin-listen=0.0.0.0:0"], "needs admin.token"),
        (
            vec![&mdq, FREE_PORTS[0], "--cache-dir=ca.pem"],
            "cannot use ca.pem as cache.dir",
        ),
        (
            vec![&mdq, "--config=signed.toml"],
            "drop its keys, scopes or access rules",
        ),
    ] {
        let (success, output) = run(folder.command(&[&["serve"], &arguments[..]].concat())).await;
        assert!(
            !success
                && output.lines().count() == 1
                && output.contains(cause)
                && !output.contains("s3cret"),
            "{arguments:?}: {output}"
        );
    }
    let (success, output) = run(folder.command(&["serve", "--cache-memory=lots"])).await;
    assert!(
        !success && output.contains("such as \"256 MiB\""),
        "{output}"
    );
}

#[tokio::test]
async fn help_version_and_completions_work() {
    for (arguments, part) in [
        (&["--help"][..], "metagate serve --mdq https://"),
        (&["serve", "--help"], "METAGATE_CACHE_DIR"),
        (
            &["--version"],
            concat!(env!("CARGO_PKG_VERSION"), " (store format 3)"),
        ),
        (&["completions", "bash"], "--iiidap-bootstrap"),
    ] {
        let (success, output) = run(Folder::new().command(arguments)).await;
        assert!(success && output.contains(part), "{output}");
    }
}

#[tokio::test]
async fn healthcheck_succeeds_only_against_a_healthy_proxy() {
    let (proxy, _upstream) = before(Answer::status(404)).await;
    let dead = DeadPort::new();
    for (url, expected) in [
        (format!("http://{}/readyz", proxy.address), true),
        (format!("http://{}/x", proxy.address), false),
        (dead.url.clone(), false),
    ] {
        assert_eq!(
            run(proxy.folder.command(&["healthcheck", &url])).await.0,
            expected,
            "{url}"
        );
    }
}

#[tokio::test]
async fn healthcheck_follows_the_listen_variable() {
    let (proxy, _upstream) = before(Answer::status(404)).await;
    let dead = DeadPort::new();
    let wildcard = format!("0.0.0.0:{}", proxy.address.port());
    for (listen, expected) in [(&*wildcard, true), (dead.host(), false)] {
        let mut command = proxy.folder.command(&["healthcheck"]);
        command.env("METAGATE_LISTEN", listen);
        assert_eq!(run(command).await.0, expected, "{listen}");
    }
}

#[tokio::test]
async fn an_anchor_may_be_given_by_the_url_of_its_configuration() {
    let anchor = Anchor::new(0..5, Dialect::Opaque);
    let flag = format!("--federation={}/.well-known/openid-federation", anchor.id);
    let (success, output) = run(Folder::new().command(&["check", "--probe", &flag])).await;
    assert!(success && output.contains("5 subordinates"), "{output}");
}

async fn next_notice(systemd: &UnixDatagram) -> String {
    let mut buffer = [0; 256];
    let received = tokio::time::timeout(Duration::from_secs(60), systemd.recv(&mut buffer));
    let length = received.await.unwrap().unwrap();
    String::from_utf8_lossy(&buffer[..length]).into()
}

#[tokio::test]
async fn systemd_is_told_of_readiness_after_the_first_loads_and_of_reloads_and_the_stop() {
    let gate = Gate::new();
    let tln = Upstream::always(Answer::status(500).after(&gate));
    let folder = Folder::new();
    let systemd = UnixDatagram::bind(folder.path().join("notify")).unwrap();
    let table = format!("--iiidap-bootstrap={}", tln.url);
    let mut command = folder.command(&["serve", FREE_PORTS[0], FREE_PORTS[1], &table]);
    command.env("NOTIFY_SOCKET", folder.path().join("notify"));
    let loading = async {
        eventually(async || tln.count() == 1).await;
        assert!(systemd.try_recv(&mut [0; 256]).is_err());
        gate.cancel();
    };
    let (proxy, ()) = tokio::join!(Binary::spawn(&folder, command), loading);

    assert_eq!(next_notice(&systemd).await, "READY=1\n");
    proxy.signal("HUP");
    assert!(
        next_notice(&systemd)
            .await
            .starts_with("RELOADING=1\nMONOTONIC_USEC=")
    );
    assert_eq!(next_notice(&systemd).await, "READY=1\n");
    proxy.signal("TERM");
    assert_eq!(next_notice(&systemd).await, "STOPPING=1\n");
}

#[tokio::test]
async fn the_demos_commands_show_what_they_promise() {
    let folder = Folder::new();
    let demo = Binary::spawn(
        &folder,
        folder.command(&["demo", FREE_PORTS[0], FREE_PORTS[1]]),
    )
    .await;
    demo.await_log("the discovery index is built").await;
    let mut shown = Vec::new();
    for line in folder
        .read("stdout")
        .lines()
        .filter(|line| line.contains("curl -i"))
    {
        let mut ask = demo.get(line.rsplit(' ').next().unwrap().trim_matches('\''));
        if let Some((_, rest)) = line.split_once("If-None-Match: ") {
            ask = ask.with("if-none-match", rest.split('\'').next().unwrap());
        }
        shown.push(ask.await);
    }
    let outcomes: Vec<_> = shown
        .iter()
        .map(|got| (got.status, got.header("cache-status").contains("hit")))
        .collect();
    assert_eq!(
        outcomes,
        [
            (200, false),
            (200, true),
            (304, true),
            (404, false),
            (404, true),
            (200, true),
            (200, true),
            (200, false),
            (200, true),
            (200, true)
        ]
    );
    assert_eq!(shown[5].json()[0]["title"], "Université du Sud");
    assert_eq!(shown[6].json()[0]["scope"], "north.example");
    shown[7].expect(200, "node-b");
    assert_eq!(shown[8].json()["next_entity_id"], "https://elm.example");
    assert_eq!(demo.walk("claims=metadata").await.len(), 8);

    let tour = folder.read("stdout");
    let resolve = tour
        .split('\'')
        .find(|url| url.contains("/resolve?"))
        .unwrap();
    let resolved = anchor::part(demo.get(resolve).await.text(), 1);
    assert_eq!(
        resolved["metadata"]["openid_relying_party"]["grant_types"],
        json!(["authorization_code"])
    );
}

#[tokio::test]
async fn check_contacts_nothing_unless_it_probes_and_then_says_what_works() {
    let upstream = responder(&[A], "v1");
    let anchor = Anchor::new(0..5, Dialect::Opaque);
    let node = iiidap::node("a");
    let tln = iiidap::tln(&json!([[["86"], [node.url]]]));
    let folder = Folder::new();
    folder.write(
        "metagate.toml",
        mount(&[&upstream.url]) + &anchor::mount("", &[&anchor]) + &iiidap::mount(&tln),
    );
    assert!(
        run(folder.command(&["check", "-c", "metagate.toml"]))
            .await
            .0
    );
    assert_eq!(upstream.count() + anchor.count() + tln.count(), 0);
    let (success, output) = run(folder.command(&["check", "-c", "metagate.toml", "--probe"])).await;
    for part in [
        &format!("{A} by hash: 1 entity"),
        "signatures are not checked",
        "5 subordinates, extended, paged by from\n",
        "it answers help",
    ] {
        assert!(success && output.contains(part), "{part} in {output}");
    }
}

#[tokio::test]
async fn a_probe_says_what_to_fix() {
    let dead = DeadPort::new();
    let folder = Folder::new()
        .write("signer.pem", Authority::new().pem())
        .clone();
    let lost = Upstream::always(Answer::status(404));
    let unknown_ca = Upstream::with_tls(Authority::new().server("localhost"), knowing(&[A], ""));
    let serving = |answer: Answer| {
        Upstream::new(move |seen| {
            if seen.path().contains("0000") {
                Answer::status(404)
            } else {
                answer.clone()
            }
        })
    };
    let expired = serving(metadata(entity_with(
        A,
        "",
        "validUntil='2001-01-01T00:00:00Z'",
    )));
    let unsigned = responder(&[A], "");
    let headerless = serving(
        metadata(entity(A, ""))
            .without("etag")
            .without("cache-control"),
    );
    for (url, keys, expected_success, problem, remedy) in [
        (&dead.url, "", false, "cannot connect", "firewall"),
        (
            &unknown_ca.url,
            "ca = 'signer.pem'",
            false,
            "TLS failed",
            "set ca",
        ),
        (
            &unsigned.url,
            "certificate = 'signer.pem'",
            false,
            "not signed",
            "compare certificate",
        ),
        (&expired.url, "", false, "expired at 2001", "clock"),
        (
            &format!("{}wrong/", lost.url),
            "",
            false,
            "not found by name or by hash",
            "check the base URL",
        ),
        (
            &headerless.url,
            "",
            true,
            "neither max-age nor Expires",
            "default_lifetime",
        ),
    ] {
        folder.write("metagate.toml", mount(&[url]) + keys);
        let (success, output) =
            run(folder.command(&["check", "-c", "metagate.toml", "--probe", "--entity", A])).await;
        assert!(
            success == expected_success && output.contains(problem) && output.contains(remedy),
            "{output}"
        );
    }
}

#[tokio::test]
async fn a_responders_url_that_cannot_be_its_base_is_warned_of() {
    let dead = DeadPort::new();
    for (path, warning) in [
        ("entities", "end the URL before"),
        ("mdq/entities/urn:a", "end the URL before"),
        ("federation-metadata.xml", "looks like an aggregate"),
    ] {
        let url = format!("{}{path}", dead.url);
        let proxy = Binary::run(&mount(&[&url])).await;
        proxy.await_log(warning).await;
        let (success, output) = run(proxy.folder.command(&["check", "--mdq", &url])).await;
        assert!(success && output.contains(warning), "{output}");
    }
}

#[tokio::test]
async fn a_probe_tries_redis_and_mentions_an_ignored_proxy_variable() {
    let upstream = responder(&[A], "v1");
    let dead = DeadPort::new();
    let redis = format!("--redis=redis://{}", dead.host());
    let folder = Folder::new();
    let mut command = folder.command(&["check", "--probe", "--mdq", &upstream.url, &redis]);
    command.env("HTTPS_PROXY", format!("http://gate:s3cret@{}", dead.host()));
    let (success, output) = run(command).await;
    assert!(
        !success && output.contains(&format!("redis\n  {}\n    FAILED", dead.host())),
        "{output}"
    );
    assert!(
        output.contains("HTTPS_PROXY") && !output.contains("s3cret"),
        "{output}"
    );
}

#[tokio::test]
async fn a_probe_recognises_an_aggregate_that_was_given_as_a_responder() {
    let upstream = Upstream::new(|seen| match seen.target() {
        "/feed" => metadata(aggregate("", &[entity(A, "v1")])),
        _ => Answer::status(404),
    });
    let flag = format!("--mdq={}feed", upstream.url);
    let (success, output) = run(Folder::new().command(&["check", "--probe", &flag])).await;
    assert!(
        !success && output.contains("give it as aggregate"),
        "{output}"
    );
}

/// Runs `check` with these further `arguments` on the configuration `toml`.
async fn check_file(toml: &str, arguments: &[&str]) -> (bool, String) {
    let folder = Folder::new();
    folder.write("a.toml", toml);
    let mut command = folder.command(&["check", "--config", "a.toml"]);
    command.args(arguments);
    run(command).await
}

#[tokio::test]
async fn the_check_before_a_reload_passes_what_serve_would_run_with() {
    let folder = Folder::new();
    let expired = entity_with(A, "", "validUntil='2001-01-01T00:00:00Z'");
    folder
        .write("a.xml", expired)
        .write("a.toml", mount_of("", &["aggregate = 'a.xml'"]));
    let check =
        |more: &[&str]| run(folder.command(&[&["check", "--config", "a.toml"], more].concat()));
    assert!(!check(&[]).await.0);
    assert!(check(&["--settings-only"]).await.0);
    folder.write("a.toml", "unknown = 1");
    assert!(!check(&["--settings-only"]).await.0);
}

#[tokio::test]
async fn a_probe_fails_if_discovery_or_a_collection_has_no_entities_to_choose_from() {
    let upstream = Upstream::always(Answer::status(404));
    for keys in ["discovery = true", "collection = [{ name = 'all' }]"] {
        let toml = mount_of(keys, &[&trusted(&upstream)]);
        let (success, output) = check_file(&toml, &["--probe"]).await;
        assert!(!success && output.contains("are made from it"), "{output}");
    }
}

#[tokio::test]
async fn settings_that_leave_nothing_to_serve_are_warned_of() {
    let dead = DeadPort::new();
    for (keys, warning) in [
        ("scope = 'urn:a, urn:b'", "looks like several"),
        ("preload = 'urn:a,urn:b'", "looks like several"),
        ("omit_from_entities = true", "discovery lists are empty"),
    ] {
        let upstream = format!("url = '{}', {keys}", dead.url);
        let (success, output) = check_file(&mount_of("discovery = true", &[&upstream]), &[]).await;
        assert!(success && output.contains(warning), "{output}");
    }
}

#[tokio::test]
async fn a_probe_warns_of_what_preload_would_not_find() {
    let upstream = responder(&[A], "");
    let keys = format!("preload = ['{A}', 'entities.txt', '*', 'urn:none:*']");
    let (success, output) = check_file(&(mount(&[&upstream.url]) + &keys), &["--probe"]).await;
    assert!(success, "{output}");
    assert!(
        output.contains("entities.txt cannot be preloaded"),
        "{output}"
    );
    assert_eq!(output.matches("cannot be preloaded").count(), 1);
    let unused = "no entity matches preload = \"urn:none:*\"\n";
    assert!(output.contains(unused), "{output}");
}
