//! `name/…` and `names?name=`, which ask every node.

use crate::harness::{iiidap::*, *};

/// The node at index `n` has the prefix `86.n`.
async fn nodes(keys: &str, answers: Vec<Answer>) -> (Proxy, Vec<Upstream>) {
    let mut nodes: Vec<_> = answers.into_iter().map(Upstream::always).collect();
    let tln = tln(&nodes
        .iter()
        .enumerate()
        .map(|(index, node)| json!([[format!("86.{index}")], [node.url]]))
        .collect());
    let mut toml = mount(&tln);
    if !keys.contains("deadline") {
        toml += "search_deadline = '1m'\n";
    }
    let proxy = Proxy::start(&(toml + keys)).await;
    nodes.push(tln);
    (proxy, nodes)
}

fn has(identifier: &str, name: &str) -> Answer {
    Answer::json(200, &object(identifier, name))
}

fn finds(results: &[(&str, &str)]) -> Answer {
    Answer::json(
        200,
        &json!({"NodeSearchResults": results.iter().map(|(id, name)| object(id, name)).collect::<Vec<_>>()}),
    )
}

fn names(got: &Got) -> Vec<String> {
    got.json()["NodeSearchResults"]
        .as_array()
        .unwrap()
        .iter()
        .map(|result| result["node"]["name"].as_str().unwrap().into())
        .collect()
}

fn is_truncated(got: &Got) -> bool {
    let has_notice = got.text().contains(r#""type":"result set truncated"#);
    assert_eq!(has_notice, got.header("cache-control") == "max-age=0");
    has_notice
}

#[tokio::test]
async fn the_first_node_in_table_order_that_may_speak_for_a_name_wins() {
    let answers = vec![
        Answer::status(404),
        has("86.3/x", "not its own"),
        has("86.2/x", "third"),
        Answer::never(),
    ];
    let (proxy, _nodes) = nodes(
        "search_deadline = '1h'\nnodes.silence_timeout = '1h'\nnodes.document_timeout = '1h'",
        answers,
    )
    .await;
    let got = proxy.get("/iiidap/name/dairy").await;
    got.expect(200, "third");
    assert!(got.freshness_left() > 0);
}

#[tokio::test]
async fn a_name_is_absent_only_if_every_node_says_so() {
    assert_eq!(
        nodes("", vec![Answer::status(404); 2])
            .await
            .0
            .get("/iiidap/name/x")
            .await
            .status,
        404
    );
    let (proxy, nodes) = nodes(
        "search_deadline = '1s'",
        vec![Answer::never(), Answer::status(404)],
    )
    .await;
    proxy
        .get("/iiidap/name/x")
        .await
        .expect(504, "search_deadline");
    nodes[1].answer(has("86.1", "second"));
    eventually(async || {
        let got = proxy.get("/iiidap/name/y").await;
        (got.status, got.header("cache-control")) == (200, "max-age=0")
    })
    .await;
}

#[tokio::test]
async fn names_go_upstream_as_nfc_and_share_an_entry_when_equal_as_folded_nfkc() {
    let (proxy, nodes) = nodes("", vec![has("86.0", "found")]).await;
    let spellings = [
        (
            "Cafe\u{301} 乳业",
            "Caf%C3%A9%20%E4%B9%B3%E4%B8%9A",
            "ＣＡＦÉ\u{3000}乳业",
        ),
        ("Straße", "Stra%C3%9Fe", "STRASSE"),
        (
            "蒙牛（北京）",
            "%E8%92%99%E7%89%9B%EF%BC%88%E5%8C%97%E4%BA%AC%EF%BC%89",
            "蒙牛(北京)",
        ),
    ];
    for (count, (first, sent, equal)) in (1..).zip(spellings) {
        for name in [first, equal] {
            proxy
                .get(&format!("/iiidap/name/{}", encode(name)))
                .await
                .expect(200, "found");
        }
        assert_eq!(
            (nodes[0].count(), nodes[0].last().target()),
            (count, &*format!("/name/{sent}"))
        );
    }
}

#[tokio::test]
async fn a_pattern_keeps_its_asterisk_and_its_combining_characters_whole() {
    let (proxy, nodes) = nodes("", vec![finds(&[("86.0", "x")])]).await;
    proxy
        .get("/iiidap/names?other=1&name=a%26b+%E4%B9%B3%2A")
        .await;
    assert_eq!(nodes[0].last().target(), "/names?name=a%26b%20%E4%B9%B3*");
    proxy
        .get(&format!("/iiidap/names?name={}", encode("a&b 乳＊")))
        .await;
    assert_eq!(nodes[0].count(), 2, "a fullwidth asterisk is no wildcard");
    assert_eq!(
        proxy
            .get(&format!("/iiidap/names?name={}", encode("e*\u{301}")))
            .await
            .status,
        400
    );
}

#[tokio::test]
async fn a_search_merges_in_table_order_and_keeps_the_nodes_notices() {
    let notice = json!({"description": ["terms of use"]});
    let second = json!({"notices": [notice], "domainSearchResults": [object("86.1/a", "three"), object("86.0/a", "copy")]});
    let answers = vec![
        finds(&[
            ("86.0/b", "one"),
            ("86.1/a", "copy"),
            ("86.0/a", "two"),
            ("86.0/b", "again"),
        ]),
        Answer::json(200, &second),
    ];
    let (proxy, nodes) = nodes("", answers).await;
    let got = proxy.get("/iiidap/names?name=x*").await;
    assert_eq!(
        (names(&got), is_truncated(&got)),
        (vec!["one".into(), "two".into(), "three".into()], false)
    );
    assert_eq!(got.json()["notices"], json!([notice]));
    assert_eq!(
        (
            proxy.get("/iiidap/names?name=X*").await.body,
            nodes[0].count()
        ),
        (got.body, 1)
    );
}

#[tokio::test]
async fn a_search_that_lacks_a_node_or_hits_the_cap_says_so() {
    for other in [
        Answer::status(500),
        Answer::status(422),
        Answer::never(),
        finds(&[("86.1/a", "two"), ("86.1/b", "three")]),
    ] {
        let (proxy, _nodes) = nodes(
            "search_deadline = '500ms'\nmax_results = 2",
            vec![finds(&[("86.0/a", "one")]), other],
        )
        .await;
        eventually(async || {
            let got = proxy.get("/iiidap/names?name=x*").await;
            got.status == 200
                && is_truncated(&got)
                && names(&got)[0] == "one"
                && names(&got).len() <= 2
        })
        .await;
    }
}

#[tokio::test]
async fn an_empty_search_tells_absence_refusal_and_outage_apart() {
    for (others, status) in [([404, 404], 404), ([404, 422], 422), ([422, 500], 502)] {
        let answers = [finds(&[])]
            .into_iter()
            .chain(others.map(Answer::status))
            .collect();
        assert_eq!(
            nodes("", answers)
                .await
                .0
                .get("/iiidap/names?name=x*")
                .await
                .status,
            status
        );
    }
}

#[tokio::test]
async fn only_a_new_name_is_paid_for_from_the_budget() {
    let (proxy, nodes) = nodes(
        "search_budget = '2/h'",
        vec![Answer::status(404), Answer::status(500)],
    )
    .await;
    for (target, status) in [
        ("name/a", 502),
        ("names?name=b", 502),
        ("name/a", 502),
        ("name/c", 429),
        ("identifier/86.0", 404),
    ] {
        let got = proxy.get(&format!("/iiidap/{target}")).await;
        assert_eq!(
            (got.status, got.header("retry-after").is_empty()),
            (status, status != 429),
            "{target}"
        );
    }
    assert_eq!(nodes[0].count(), 3);
    proxy.advance(1800);
    assert_eq!(proxy.get("/iiidap/name/c").await.status, 502);
}

#[tokio::test]
async fn among_500_nodes_the_slow_and_the_dead_keep_no_other_from_answering() {
    // The first 100 hang, which is more than are asked at a time. Each tenth of the rest is dead.
    let dead = DeadPort::new();
    let is_dead = |index: &usize| index.is_multiple_of(10);
    let farm =
        Upstream::new(
            |seen| match seen.path().split('/').nth(1).unwrap().parse().unwrap() {
                0..100_usize => Answer::never(),
                index => finds(&[(&format!("86.{index}/x"), &index.to_string())]),
            },
        );
    let url = |index| {
        format!(
            "{}{index}/",
            if index >= 100 && is_dead(&index) {
                &dead.url
            } else {
                &farm.url
            }
        )
    };
    let tln = tln(&(0..500)
        .map(|index| json!([[format!("86.{index}")], [url(index)]]))
        .collect());
    let proxy = Proxy::start(
        &(mount(&tln) + "nodes.silence_timeout = '1h'\nnodes.document_timeout = '1h'"),
    )
    .await;
    let expected: Vec<_> = (100..500)
        .filter(|index| !is_dead(index))
        .map(|index| index.to_string())
        .collect();
    // Answers that miss the deadline on a busy machine are in the cache for the next try.
    eventually(async || {
        let got = proxy.get("/iiidap/names?name=x*").await;
        got.status == 200 && is_truncated(&got) && names(&got) == expected
    })
    .await;
    assert_eq!(farm.count(), 460);
}

#[tokio::test]
async fn a_nodes_failed_or_truncated_search_does_not_pass_for_an_absence() {
    for answer in [
        json!({"errorCode": 500}),
        json!({}),
        json!({"NodeSearchResults": [{"identifier": 86.0}]}),
    ] {
        assert_eq!(
            nodes("", vec![Answer::json(200, &answer)])
                .await
                .0
                .get("/iiidap/names?name=x*")
                .await
                .status,
            502,
            "{answer}"
        );
    }
    let truncated = json!({"NodeSearchResults": [], "notices": [{"type": "result set truncated due to excessive load"}]});
    let got = nodes("", vec![Answer::json(200, &truncated)])
        .await
        .0
        .get("/iiidap/names?name=x*")
        .await;
    assert!(got.status == 200 && is_truncated(&got));
}

#[tokio::test]
async fn no_more_than_search_concurrency_nodes_are_asked_at_a_time() {
    let gate = Gate::new();
    let (proxy, nodes) = nodes(
        "search_concurrency = 2\nsearch_deadline = '1h'",
        vec![Answer::status(404).after(&gate); 5],
    )
    .await;
    let search = tokio::spawn(proxy.get("/iiidap/name/x").into_future());
    eventually(async || nodes[0].count() + nodes[1].count() == 2).await;
    assert_eq!(proxy.status().await["cache"]["fetches_under_way"], 2);
    gate.cancel();
    assert_eq!(search.await.unwrap().status, 404);
}

#[tokio::test]
async fn a_nodes_refusal_stays_a_4xx_and_is_remembered_and_paid_for() {
    for target in ["/iiidap/name/a", "/iiidap/names?name=a*"] {
        for status in [403, 429, 451] {
            let refusal = Answer::json(status, &json!({"description": "by policy"}));
            let answers = vec![
                Answer::status(404).control("max-age=9000"),
                refusal.control("no-store"),
            ];
            let (proxy, nodes) = nodes("search_budget = '2/d'", answers).await;
            for asked in [1, 2] {
                for _ in 0..3 {
                    proxy.get(target).await.expect(status, "by policy");
                }
                assert_eq!(nodes[1].count(), asked);
                proxy.advance(61);
            }
            proxy.get(target).await.expect(429, "search_budget");
        }
    }
}

#[tokio::test]
async fn a_limit_or_failure_on_searches_or_names_stops_no_lookup_by_identifier() {
    for failure in [
        Answer::status(429).with("retry-after", "600"),
        Answer::never(),
    ] {
        let keys =
            "nodes = { failure_threshold = 1, retry_interval = '1h', silence_timeout = '1s' }";
        let (proxy, nodes) = nodes(keys, vec![failure]).await;
        for target in ["names?name=", "name/"] {
            proxy.get(&format!("/iiidap/{target}a")).await;
            assert_eq!(proxy.get(&format!("/iiidap/{target}b")).await.status, 503);
        }
        assert_eq!(nodes[0].count(), 2);
        nodes[0].answer(has("86.0", "found"));
        assert_eq!(proxy.answerer("86.0").await, "found");
    }
}

#[tokio::test]
async fn hanging_searches_leave_permits_for_lookups_by_identifier() {
    let keys = "nodes = { max_concurrent = 4, silence_timeout = '1h', document_timeout = '1h' }";
    let (proxy, nodes) = nodes(keys, vec![Answer::never()]).await;
    for number in 0..6 {
        tokio::spawn(proxy.get(&format!("/iiidap/names?name={number}")).attempt());
    }
    eventually(async || {
        proxy.status().await["cache"]["fetches_under_way"] == 6 && nodes[0].count() >= 3
    })
    .await;
    nodes[0].answer(has("86.0", "found"));
    assert_eq!(proxy.answerer("86.0").await, "found");
}

#[tokio::test]
async fn a_lone_result_or_notice_is_not_lost() {
    let answer = json!({
        "NodeSearchResults": object("86.0", "lone"),
        "notices": {"type": "result set truncated due to authorization"},
    });
    let (proxy, _nodes) = nodes("", vec![Answer::json(200, &answer)]).await;
    let got = proxy.get("/iiidap/names?name=a*").await;
    assert_eq!(names(&got), ["lone"]);
    assert!(is_truncated(&got));
}

#[tokio::test]
async fn a_search_names_the_language_of_the_whole_or_else_of_each_part() {
    let chinese = json!({"lang": "zh", "NodeSearchResults": [{}, {"lang": "bo"}]});
    for (second, whole, parts) in [
        ("zh", json!("zh"), json!([null, "bo", null])),
        ("en", json!(null), json!(["zh", "bo", "en"])),
    ] {
        let other = json!({"lang": second, "NodeSearchResults": [object("86.1", "b")]});
        let answers = vec![Answer::json(200, &chinese), Answer::json(200, &other)];
        let (proxy, _nodes) = nodes("", answers).await;
        let found = proxy.get("/iiidap/names?name=a*").await.json();
        let results = found["NodeSearchResults"].as_array().unwrap();
        let langs: Value = results
            .iter()
            .map(|result| result["lang"].clone())
            .collect();
        assert_eq!((&found["lang"], langs), (&whole, parts));
    }
}
