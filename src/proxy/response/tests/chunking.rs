//! How a reply is cut into chunks is up to the network, and must change nothing.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::{Ending, KEY, Reply, usage_formats};

fn sizes() -> impl Strategy<Value = Vec<usize>> {
    prop_oneof![vec(0..4_usize, 0..600), vec(0..200_usize, 0..12)]
}

/// A sample with any line ending, whose events have comments and other fields between them.
fn reframed() -> impl Strategy<Value = (Reply, super::Charge)> {
    let between = select(vec!["", ": ping\n\n", ":\n", "\n", "id: 1\n", "retry: 5\n\n"]);
    let framing = (select(vec!["\n", "\r\n", "\r"]), select(vec!["data:", "data: "]), between);
    (select(usage_formats::all()), framing).prop_map(
        |((_, mut reply, charge), (ending, data, between))| {
            let body = String::from_utf8(reply.body).unwrap();
            reply.body =
                body.replace("data: ", &format!("{between}{data}")).replace('\n', ending).into();
            (reply, charge)
        },
    )
}

/// A sample that may be garbled anywhere, and may stop anywhere and in any way.
fn damaged() -> impl Strategy<Value = Reply> {
    let noise =
        select(vec!["\n", "\r", "\r\n\r\n", "\"", "\\", "\\u", "{", "]", ":", "é", "up", KEY]);
    let ending = select(vec![Ending::Clean, Ending::Broken, Ending::HangUp]);
    (reframed(), vec((any::<Index>(), noise), 0..4), any::<(Option<Index>, bool)>(), ending)
        .prop_map(
            |(
                (Reply { mut body, api, is_stream, answers, .. }, _),
                noise,
                (cut, hides_usage),
                ending,
            )| {
                for (place, noise) in noise {
                    let at = place.index(body.len() + 1);
                    body.splice(at..at, noise.bytes());
                }
                body.truncate(cut.map_or(usize::MAX, |cut| cut.index(body.len())));
                Reply { api, is_stream, answers, hides_usage, body, ending }
            },
        )
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_reply_passes_byte_for_byte_at_its_right_charge((reply, right) in reframed(), sizes in sizes()) {
        let (got, charge) = reply.relayed(sizes);
        let sent = String::from_utf8(reply.body).unwrap().replace(KEY, &"*".repeat(KEY.len()));
        let got = String::from_utf8(got).unwrap();
        let added = got.strip_prefix(&sent);
        prop_assert!(added.is_some_and(|added| added.is_empty() || added.contains("UPSTREAM_FAILED")));
        prop_assert_eq!(charge, right);
    }

    #[test]
    fn any_reply_gives_the_same_bytes_and_bill_however_it_is_cut(reply in damaged(), sizes in sizes()) {
        let (got, charge) = reply.relayed(sizes);
        prop_assert!(!String::from_utf8_lossy(&got).contains(KEY));
        prop_assert_eq!((got, charge), reply.relayed([]));
    }
}
