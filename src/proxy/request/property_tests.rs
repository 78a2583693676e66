//! Property tests that compare the scanner with `serde_json`, on valid and corrupted bodies.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::test_runner::{Config, RngSeed};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::{Value, json};

use super::*;

const NAMES: &[&str] = &[
    "a",
    "",
    "rid",
    "RID",
    r"\u0072id",
    "priority",
    "cache_salt",
    "prompt",
    "messages",
    "input",
    "tools",
    "data",
    "type",
    "n",
    "max_tokens",
    r#"q\":\\"#,
    "中",
];
const SCALARS: &[&str] = &[
    "null",
    "true",
    "false",
    "0",
    "-1.5e+3",
    "18446744073709551616",
    r#""""#,
    r#""text""#,
    r#""\\""#,
    r#""\"}],:{[""#,
    r#""é\u4e2d\ud83d\ude00\n""#,
    r#""data:;base64,QU\/D""#,
];
/// Valid JSON that `serde_json` cannot represent as a `Value`.
const UNREPRESENTABLE: &[&str] = &["1e999", r#""\ud83d""#, r#"{"\udc00":0}"#];
const CORRUPT_BYTES: &[u8] = b"\"\\{}[],: \n\x0c\x00u0-e.t\xff\xe4";

fn spaced(part: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
    let space = || select(&["", "", " ", "\r\n\t"][..]);
    (space(), part, space()).prop_map(|(before, part, after)| format!("{before}{part}{after}"))
}

fn member(value: impl Strategy<Value = String>) -> impl Strategy<Value = String> {
    let name = spaced(select(NAMES).prop_map(|name| format!("\"{name}\"")));
    (name, spaced(value)).prop_map(|(name, value)| format!("{name}:{value}"))
}

fn value(scalars: Vec<&'static str>) -> impl Strategy<Value = String> {
    select(scalars).prop_map(str::to_owned).prop_recursive(4, 24, 4, |inner| {
        let elements = prop::collection::vec(spaced(inner.clone()), 0..4);
        let members = prop::collection::vec(member(inner), 0..4);
        prop_oneof![
            elements.prop_map(|elements| format!("[{}]", elements.join(","))),
            members.prop_map(|members| format!("{{{}}}", members.join(","))),
        ]
    })
}

/// A chat stream's body that the proxy accepts.
fn body(scalars: Vec<&'static str>) -> impl Strategy<Value = String> {
    let model = select(&[r#""model":"lab/m""#, r#""\u006dodel" : "lab\/\u4e2d\"""#][..]);
    let options = select(
        &[
            r#""b":0"#,
            r#""stream_options":null"#,
            r#""stream_options":{ }"#,
            r#""stream_options":{"include_usage":true}"#,
            r#""stream_options":{"include_usage":false , "c":[]}"#,
        ][..],
    );
    let others = prop::collection::vec(member(value(scalars)), 0..6);
    let members = (model, options, others).prop_map(|(model, options, mut members)| {
        members.extend([model, options, r#""stream":true"#].map(str::to_owned));
        members
    });
    spaced(members.prop_shuffle().prop_map(|members| format!("{{{}}}", members.join(","))))
}

fn corrupted_body() -> impl Strategy<Value = Vec<u8>> {
    let changes = prop::collection::vec(
        (any::<Index>(), 0..2_usize, select(CORRUPT_BYTES), 0..2_usize),
        0..3,
    );
    (body([SCALARS, UNREPRESENTABLE].concat()), changes).prop_map(|(body, changes)| {
        let mut body = body.into_bytes();
        for (at, removed, byte, added) in changes {
            let at = at.index(body.len());
            body.splice(at..at + removed, std::iter::repeat_n(byte, added));
        }
        body
    })
}

fn scan(body: &[u8]) -> Result<ScannedRequest, String> {
    let isolation = IsolationPolicy::default().isolated("secret").unwrap();
    ScannedRequest::scan(
        ModelApi::Chat,
        body.to_vec(),
        &RequestRules { reserve_output: 1024, isolation },
    )
}

/// Each value's depth, with a string's length, in the order of a tree whose members are sorted.
fn flatten(value: &Value, depth: usize, found: &mut Vec<(usize, Option<usize>)>) {
    found.push((depth, value.as_str().map(str::len)));
    let members = value.as_object().into_iter().flat_map(|members| members.values());
    for inner in members.chain(value.as_array().into_iter().flatten()) {
        flatten(inner, depth + 1, found);
    }
}

proptest! {
    #![proptest_config(Config {
        cases: 2000,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn scanner_agrees_with_serde_json_on_validity_and_model(body in corrupted_body()) {
        #[derive(Deserialize)]
        struct Named {
            model: String,
        }
        let is_object = str::from_utf8(&body).is_ok_and(|text| {
            serde_json::from_str::<IgnoredAny>(text).is_ok() && text.trim_start().starts_with('{')
        });
        let scanned = scan(&body);
        prop_assert_eq!(scanned.as_ref().err().is_none_or(|error| error != NOT_AN_OBJECT), is_object);
        match (scanned, serde_json::from_slice::<Named>(&body)) {
            (Ok(request), named) => {
                if let Ok(named) = named {
                    prop_assert_eq!(&request.model, &named.model);
                }
                let sent = request.into_body(Some("salt".to_owned()));
                prop_assert!(serde_json::from_slice::<IgnoredAny>(&sent).is_ok());
            }
            (Err(error), named) => prop_assert!(!error.starts_with("model") || named.is_err()),
        }
    }

    #[test]
    fn forwarded_body_differs_only_by_the_intended_edits(body in body(SCALARS.into())) {
        let mut expected: Value = serde_json::from_str(&body).unwrap();
        let members = expected.as_object_mut().unwrap();
        members.retain(|name, _| !["rid", "RID", "priority"].contains(&name.as_str()));
        members.insert("cache_salt".to_owned(), json!("salt"));
        let options = members.entry("stream_options").or_insert(Value::Null);
        *options = Value::Object(options.as_object().cloned().unwrap_or_default());
        options.as_object_mut().unwrap().insert("include_usage".to_owned(), json!(true));

        let request = scan(body.as_bytes()).unwrap();
        prop_assert_eq!(Some(&json!(request.model)), expected.get("model"));
        let sent = request.into_body(Some("salt".to_owned()));
        prop_assert_eq!(serde_json::from_slice::<Value>(&sent).unwrap(), expected);
    }

    #[test]
    fn values_yields_every_value_of_the_parsed_tree(json in value(SCALARS.into())) {
        let tree: Value = serde_json::from_str(&json).unwrap();
        let mut expected = Vec::new();
        flatten(&tree, 0, &mut expected);
        for text in [tree.to_string(), format!("{tree:#}")] {
            let visited = values(&text).map(|value| match value.kind {
                JsonKind::String(string) => (value.depth, Some(string.length)),
                _ => (value.depth, None),
            });
            prop_assert_eq!(&visited.collect::<Vec<_>>(), &expected);
        }
    }
}
