//! A seeded property of the merged listing, over real sockets.

use std::collections::BTreeSet;

use proptest::{prelude::*, sample, test_runner::RngSeed};

use crate::harness::{anchor::*, *};

/// An upstream's members in its own order, with repeats where the dialect can page past them.
fn upstream() -> impl Strategy<Value = (Vec<usize>, Dialect, usize)> {
    let dialect = sample::select(&[Dialect::EntityId, Dialect::Opaque, Dialect::Plain][..]);
    (
        prop::collection::vec(0..30_usize, 0..25),
        dialect,
        1..12_usize,
    )
        .prop_map(|(mut numbers, dialect, page_size)| {
            let mut seen = BTreeSet::new();
            numbers.retain(|number| seen.insert(*number) || dialect != Dialect::EntityId);
            (numbers, dialect, page_size)
        })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn a_walk_yields_each_entity_exactly_once(upstreams in prop::collection::vec(upstream(), 1..5), limit in 1..35_usize) {
        let everyone: BTreeSet<_> = upstreams.iter().flat_map(|upstream| upstream.0.clone()).collect();
        tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
            let anchors: Vec<_> = upstreams.iter().map(|(numbers, dialect, page_size)| {
                let anchor = Anchor::new(numbers.clone(), *dialect);
                anchor.state().page_size = *page_size;
                anchor
            }).collect();
            let proxy = Proxy::start(&mount("", &anchors.iter().collect::<Vec<_>>())).await;
            for cursor in [("from_entity_id", "next_entity_id"), ("from", "next")] {
                assert_eq!(ids(&proxy.walk_by(&format!("limit={limit}"), cursor).await), members(everyone.clone()));
            }
            let providers = everyone.iter().copied().filter(|number| number % 2 == 1);
            assert_eq!(ids(&proxy.walk(&format!("limit={limit}&entity_type=op")).await), members(providers));
        });
    }
}
