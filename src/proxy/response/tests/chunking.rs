//! Property tests: how the network splits a response into chunks must not affect the result.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::RngSeed;

use super::{Ending, KEY, SampleResponse, usage_formats};

fn sizes() -> impl Strategy<Value = Vec<usize>> {
    prop_oneof![vec(0..4_usize, 0..600), vec(0..200_usize, 0..12)]
}

/// A sample with any line ending, whose events have comments and other fields between them.
fn reframed_sample() -> impl Strategy<Value = (SampleResponse, super::BilledTokens)> {
    let between = select(vec!["", ": ping\n\n", ":\n", "\n", "id: 1\n", "retry: 5\n\n"]);
    let framing = (select(vec!["\n", "\r\n", "\r"]), select(vec!["data:", "data: "]), between);
    (select(usage_formats::all()), framing).prop_map(
        |((_, mut sample, charge), (ending, data, between))| {
            let body = String::from_utf8(sample.body).unwrap();
            sample.body =
                body.replace("data: ", &format!("{between}{data}")).replace('\n', ending).into();
            (sample, charge)
        },
    )
}

/// A sample that may be corrupted or truncated anywhere, and may end in any way.
fn corrupted_sample() -> impl Strategy<Value = SampleResponse> {
    let noise =
        select(vec!["\n", "\r", "\r\n\r\n", "\"", "\\", "\\u", "{", "]", ":", "é", "up", KEY]);
    let ending = select(vec![Ending::Clean, Ending::Broken, Ending::ClientDisconnect]);
    (reframed_sample(), vec((any::<Index>(), noise), 0..4), any::<(Option<Index>, bool)>(), ending)
        .prop_map(
            |(
                (SampleResponse { mut body, api, is_stream, answers, .. }, _),
                noise,
                (cut, strips_usage_chunk),
                ending,
            )| {
                for (index, noise) in noise {
                    let at = index.index(body.len() + 1);
                    body.splice(at..at, noise.bytes());
                }
                body.truncate(cut.map_or(usize::MAX, |cut| cut.index(body.len())));
                SampleResponse { api, is_stream, answers, strips_usage_chunk, body, ending }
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
    fn response_is_relayed_byte_for_byte_and_charged_correctly((sample, expected) in reframed_sample(), sizes in sizes()) {
        let (output, charge) = sample.relayed(sizes);
        let sent = String::from_utf8(sample.body).unwrap().replace(KEY, &"*".repeat(KEY.len()));
        let output = String::from_utf8(output).unwrap();
        let added = output.strip_prefix(&sent);
        prop_assert!(added.is_some_and(|added| added.is_empty() || added.contains("UPSTREAM_FAILED")));
        prop_assert_eq!(charge, expected);
    }

    #[test]
    fn chunking_changes_neither_the_output_nor_the_charge(sample in corrupted_sample(), sizes in sizes()) {
        let (output, charge) = sample.relayed(sizes);
        prop_assert!(!String::from_utf8_lossy(&output).contains(KEY));
        prop_assert_eq!((output, charge), sample.relayed([]));
    }
}
