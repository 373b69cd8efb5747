//! Which trust marks a resolve response includes.

use std::time::Duration;

use metagate::Clock;

use crate::harness::{anchor::*, tree::*, *};

const TYP: &str = "trust-mark+jwt";
const NAMED: &str = "https://marks.example/named";
const OPEN: &str = "https://marks.example/open";
const OWNED: &str = "https://marks.example/owned";
const OWNER: &str = "https://owner.example";

/// A federation in which `middle` may issue [`NAMED`] and [`OWNED`], and anyone [`OPEN`].
struct Marked {
    tree: Tree,
    owner: Key,
}

impl Marked {
    fn new() -> Self {
        let tree = Tree::of_three();
        let owner = Key::new("owner");
        let middle = tree.id("middle");
        tree.claim(
            "anchor",
            &json!({
                "trust_mark_issuers": {NAMED: [middle], OWNED: [middle], OPEN: []},
                "trust_mark_owners": {OWNED: {"sub": OWNER, "jwks": owner.jwks()}},
            }),
        );
        Self { tree, owner }
    }

    /// An entry of `trust_marks` for the leaf. `more` are further claims of the mark.
    fn mark(&self, issuer: &str, kind: &str, more: Value) -> Value {
        let mut claims = json!({"sub": self.tree.id("leaf"), "trust_mark_type": kind});
        claims
            .as_object_mut()
            .unwrap()
            .extend(more.as_object().unwrap().clone());
        json!({"trust_mark_type": kind, "trust_mark": self.tree.sign(issuer, TYP, &claims)})
    }

    /// Gives the leaf a mark whose status is asked at `endpoint`.
    fn with_status_at(endpoint: &Upstream) -> Tree {
        let marked = Self::new();
        let mark = marked.mark("middle", NAMED, json!({}));
        marked.tree.claim("leaf", &json!({"trust_marks": [mark]}));
        let endpoints = json!({"federation_trust_mark_status_endpoint": endpoint.url});
        marked.tree.claim(
            "middle",
            &json!({"metadata": {"federation_entity": endpoints}}),
        );
        marked.tree
    }

    fn delegation(&self, key: &Key, to: &str, kind: &str) -> Value {
        let claims =
            json!({"iss": OWNER, "sub": self.tree.id(to), "iat": now(), "trust_mark_type": kind});
        json!({"delegation": key.sign("trust-mark-delegation+jwt", &claims)})
    }
}

#[tokio::test]
async fn only_marks_that_pass_every_check_are_included_and_the_first_to_expire_ends_the_response() {
    let marked = Marked::new();
    let tree = &marked.tree;
    tree.add("outsider", &[]);
    let exp = now() + 500;
    let good = [
        marked.mark("middle", NAMED, json!({"exp": exp})),
        marked.mark("leaf", OPEN, json!({})),
        marked.mark(
            "middle",
            OWNED,
            marked.delegation(&marked.owner, "middle", OWNED),
        ),
    ];
    let mut relabelled = marked.mark("leaf", OPEN, json!({}));
    relabelled["trust_mark_type"] = json!(NAMED);
    let claims = json!({"sub": tree.id("leaf"), "trust_mark_type": NAMED});
    let bad = [
        marked.mark("leaf", NAMED, json!({})),
        marked.mark("leaf", NAMED, json!({"iss": tree.id("middle")})),
        marked.mark("outsider", OPEN, json!({})),
        marked.mark("middle", "https://marks.example/unknown", json!({})),
        marked.mark("middle", NAMED, json!({"sub": tree.id("middle")})),
        marked.mark("middle", NAMED, json!({"exp": 1})),
        marked.mark("middle", NAMED, json!({"iat": now() + 3600})),
        marked.mark(
            "middle",
            NAMED,
            marked.delegation(&marked.owner, "middle", NAMED),
        ),
        marked.mark("middle", OWNED, json!({})),
        marked.mark(
            "middle",
            OWNED,
            marked.delegation(&Key::new("owner"), "middle", OWNED),
        ),
        marked.mark(
            "middle",
            OWNED,
            marked.delegation(&marked.owner, "leaf", OWNED),
        ),
        marked.mark(
            "middle",
            OWNED,
            marked.delegation(&marked.owner, "middle", NAMED),
        ),
        json!({"trust_mark_type": NAMED, "trust_mark": tree.sign("middle", "JWT", &claims)}),
        relabelled,
        json!("nonsense"),
    ];
    tree.claim(
        "leaf",
        &json!({"trust_marks": ([&bad[..], &good].concat())}),
    );
    let proxy = tree.proxy().await;
    let resolved = tree.resolved(&proxy, "leaf").await;
    assert_eq!(resolved["trust_marks"], json!(good));
    assert_eq!(resolved["exp"], exp);
    assert_eq!(tree.requests_to("outsider"), 0);
    proxy.advance(501);
    assert_eq!(
        tree.resolved(&proxy, "leaf").await["trust_marks"],
        json!(good[1..])
    );
}

#[tokio::test]
async fn a_mark_counts_until_its_issuer_reports_it_revoked_and_the_last_report_outlives_an_outage()
{
    let marked = Marked::new();
    let tree = &marked.tree;
    let marks = [NAMED, OPEN].map(|kind| marked.mark("middle", kind, json!({})));
    tree.claim("leaf", &json!({"trust_marks": marks}));
    tree.edit("middle", |node| node.revoked_marks = Some(Vec::new()));
    let proxy = tree.proxy().await;
    assert_eq!(
        tree.resolved(&proxy, "leaf").await["trust_marks"],
        json!(marks)
    );
    let revoked = marks[0]["trust_mark"].as_str().unwrap().into();
    tree.edit("middle", |node| node.revoked_marks = Some(vec![revoked]));
    for _ in ["up", "down"] {
        proxy.advance(101);
        assert_eq!(
            tree.resolved(&proxy, "leaf").await["trust_marks"],
            json!([marks[1]])
        );
        tree.break_down();
    }
    let posts: Vec<_> = tree
        .seen()
        .into_iter()
        .filter(|seen| seen.method == "POST")
        .collect();
    assert!(
        posts
            .iter()
            .all(|seen| seen.header("if-none-match").is_none())
    );
}

#[tokio::test]
async fn a_mark_whose_status_is_unknown_is_left_out_of_an_answer_that_is_not_to_be_kept() {
    let marked = Marked::new();
    let tree = &marked.tree;
    let dead = DeadPort::new();
    tree.claim(
        "leaf",
        &json!({"trust_marks": [marked.mark("middle", NAMED, json!({}))]}),
    );
    tree.claim("middle", &json!({"metadata": {"federation_entity": {"federation_trust_mark_status_endpoint": dead.url}}}));
    let proxy = tree.proxy().await;
    let got = tree.resolve(&proxy, "leaf").await;
    assert_eq!(part(got.text(), 1).get("trust_marks"), None);
    assert!(got.freshness_left() <= 0);
    assert_eq!(
        proxy
            .get("/federation/collection")
            .await
            .header("metagate-partial"),
        tree.id("leaf")
    );
}

#[tokio::test]
async fn a_status_that_hangs_costs_the_collection_the_mark_or_at_the_time_limit_its_holder() {
    let silent = Upstream::always(Answer::never());
    let tree = Marked::with_status_at(&silent);
    for (walk_timeout, listed) in [("40s", 3), ("4s", 2)] {
        let mount = tree.mount(&format!("resolver.walk_timeout = '{walk_timeout}'"));
        let proxy = start_resolver(&(mount + "silence_timeout = '1m'")).await;
        let got = proxy.get("/federation/collection").await;
        assert_eq!(got.json()["entities"].as_array().unwrap().len(), listed);
        assert_eq!(got.header("metagate-partial"), tree.id("leaf"));
        assert!(!got.text().contains(NAMED));
    }
}

#[tokio::test]
async fn a_chain_that_expires_while_a_status_is_asked_for_is_not_signed() {
    let active = Answer::json(200, &json!({"active": true}));
    let status = Upstream::always(active.clone());
    let tree = Marked::with_status_at(&status);
    tree.state("middle", "leaf", &json!({"exp": now() + 5000}));
    let clock = Clock::default();
    let toml = tree.mount("") + "slow_wait = '1m'";
    let proxy = Proxy::start_at(&resolver_folder(), &toml, clock.clone()).await;
    status.script(move |_| {
        clock.advance(Duration::from_secs(5000));
        active.clone()
    });
    proxy.advance(101);
    tree.resolve(&proxy, "leaf")
        .await
        .expect(503, "expired while the chain was being read");
}
