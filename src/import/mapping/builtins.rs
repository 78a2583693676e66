//! Native implementations of the jq functions that filters call for nearly every cell. Written in
//! jq, they would dominate the time taken to read a file. The other helpers are in
//! `systems/helpers.jq`.

use jaq_core::data::JustLut;
use jaq_core::native::{Fun, bome, unary, v};
use jaq_core::{Error, Native, RunPtr, ValR};
use jaq_json::Val;

use crate::import::heuristics::MISSING;

type Data = JustLut<Val>;

/// These override jaq's functions of the same name, most of which it defines in jq: its `null` is
/// `[][0]`.
pub fn all() -> Vec<Fun<Data>> {
    let nullary: [(&str, RunPtr<Data>); 9] = [
        ("given", |(_, cell)| bome(Ok(if is_given(&cell) { cell } else { Val::Null }))),
        ("is_set", |(_, cell)| bome(Ok(is_set(&cell).into()))),
        ("list", |(_, cell)| bome(list(cell))),
        ("fromjson", |(_, text)| bome(from_json(text))),
        ("null", |_| bome(Ok(Val::Null))),
        ("true", |_| bome(Ok(true.into()))),
        ("false", |_| bome(Ok(false.into()))),
        ("not", |(_, value)| bome(Ok(matches!(value, Val::Null | Val::Bool(false)).into()))),
        ("type", |(_, value)| bome(Ok(Val::utf8_str(type_of(&value))))),
    ];
    // `select` calls `empty`, so `empty` must also work in a path and on the left of `|=`.
    let empty = Native::<Data>::new(|_| Box::new(std::iter::empty()))
        .with_paths(|_| Box::new(std::iter::empty()))
        .with_update(|(_, value), _| bome(Ok(value)));
    let nullary = nullary.into_iter().map(|(name, run)| (name, v(0), Native::<Data>::new(run)));
    let any_set = Native::<Data>::new(|cv| unary(cv, |row, names| any_set(&row, names)));
    nullary.chain([("empty", v(0), empty), ("any_set", v(1), any_set)]).collect()
}

/// Parses exactly one value, as jq does. jaq's `fromjson`, and hence its `tonumber`, yields every
/// value in the text, so an empty cell would silently drop its row and `1,000` would be 1.
fn from_json(text: Val) -> ValR<Val> {
    let Val::TStr(bytes) = &text else { return Err(Error::typ(text, "string")) };
    jaq_json::read::parse_single(bytes).map_err(|_| Error::str("cannot parse as JSON"))
}

fn type_of(value: &Val) -> &'static str {
    match value {
        Val::Null => "null",
        Val::Bool(_) => "boolean",
        Val::Num(_) => "number",
        Val::TStr(_) | Val::BStr(_) => "string",
        Val::Arr(_) => "array",
        Val::Obj(_) => "object",
    }
}

fn is_given(cell: &Val) -> bool {
    match cell {
        Val::Null => false,
        Val::TStr(text) => !MISSING.iter().any(|missing| **text == *missing),
        _ => true,
    }
}

/// Whether a cell has a value other than an empty array or object.
fn is_set(cell: &Val) -> bool {
    match cell {
        Val::Arr(elements) => !elements.is_empty(),
        Val::Obj(members) => !members.is_empty(),
        Val::TStr(text) if **text == "{}" || **text == "[]" => false,
        _ => is_given(cell),
    }
}

/// Whether any of the whitespace-separated fields in `names` is set to something other than false.
fn any_set(row: &Val, names: Val) -> ValR<Val> {
    let (Val::Obj(row), Val::TStr(list)) = (row, &names) else {
        return Err(Error::typ(names, "a row's field names"));
    };
    let names = list.split(u8::is_ascii_whitespace).filter(|name| !name.is_empty());
    let mut cells = names.filter_map(|name| row.get(&Val::utf8_str(list.slice_ref(name))));
    let is_false = |cell: &Val| match cell {
        Val::TStr(text) => [&b"f"[..], b"false"].iter().any(|no| text.eq_ignore_ascii_case(no)),
        other => matches!(other, Val::Bool(false)),
    };
    Ok(cells.any(|cell| is_set(cell) && !is_false(cell)).into())
}

/// Parses a cell as a JSON array, a Postgres array or a comma-separated list.
fn list(cell: Val) -> ValR<Val> {
    let text = match &cell {
        _ if !is_set(&cell) => return Ok(Val::from_iter([])),
        Val::Arr(_) => return Ok(cell),
        Val::TStr(text) => String::from_utf8_lossy(text),
        _ => return Err(Error::typ(cell, "list")),
    };
    if text.starts_with('[') {
        from_json(cell)
    } else if text.starts_with('{') {
        let elements = postgres_array(&text).ok_or_else(|| Error::str("cannot parse as a list"))?;
        Ok(elements.into_iter().map(Val::from).collect())
    } else {
        let names = text.split(',').map(str::trim).filter(|name| !name.is_empty());
        Ok(names.map(|name| Val::from(name.to_owned())).collect())
    }
}

/// Parses `{a,"b c"}`. Returns `None` if it is truncated.
fn postgres_array(text: &str) -> Option<Vec<String>> {
    let mut characters = text.strip_prefix('{')?.strip_suffix('}')?.chars();
    let (mut elements, mut element, mut is_quoted) = (Vec::new(), String::new(), false);
    while let Some(character) = characters.next() {
        match character {
            '"' => is_quoted = !is_quoted,
            '\\' => element.push(characters.next()?),
            ',' if !is_quoted => elements.push(std::mem::take(&mut element)),
            _ => element.push(character),
        }
    }
    elements.push(element);
    (!is_quoted).then_some(elements)
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use crate::import::mapping::filter::{FilterFlags, JqFilter};

    fn run(filter: &str, input: &Value) -> Result<Vec<Value>, String> {
        JqFilter::compile(filter, FilterFlags::default()).unwrap().run(input.into()).collect()
    }

    #[test]
    fn overridden_jq_builtins_behave_as_in_jq() {
        let input = json!([null, false, true, 0, 1.5, "", [], {"a": 1}]);
        let types = ["null", "boolean", "boolean", "number", "number", "string", "array", "object"];
        for (filter, expected) in [
            ("map(type)", json!(types)),
            ("map(not)", json!([true, true, false, false, false, false, false, false])),
            ("[null, true, false, empty]", json!([null, true, false])),
            ("[path(.[] | select(. == 0))]", json!([[3]])),
            ("del(.[] | select(type != \"number\"))", json!([0, 1.5])),
            ("(.[] | select(type == \"object\") | .a) += 1 | last", json!({"a": 2})),
            ("def empty: 7; def list: 8; [empty, list]", json!([7, 8])),
        ] {
            assert_eq!(run(filter, &input), Ok(vec![expected]), "{filter}");
        }
    }

    #[test]
    fn given_and_is_set_distinguish_missing_empty_and_zero() {
        for (cells, is_given, is_set) in [
            (json!([null, "", "NULL", "null", "\\N"]), false, false),
            (json!([[], {}, "[]", "{}"]), true, false),
            (json!([0, "0", false, "f", " ", [null], {"a": null}, "{a}"]), true, true),
        ] {
            for cell in cells.as_array().unwrap() {
                let given = if is_given { cell.clone() } else { Value::Null };
                assert_eq!(run("given, is_set", cell), Ok(vec![given, is_set.into()]), "{cell}");
            }
        }
    }

    #[test]
    fn any_set_ignores_empty_false_and_unlisted_fields() {
        let row =
            json!({"a": "", "b": "f", "c": false, "d": "{}", "e": "0", "f": "t", "g": "FALSE"});
        for (names, expected) in [("a b c d g absent", false), ("a\n  e", true), ("f", true)] {
            assert_eq!(run(&format!("any_set({names:?})"), &row), Ok(vec![expected.into()]));
        }
    }

    #[test]
    fn list_parses_json_postgres_and_comma_separated_cells() {
        for (cell, expected) in [
            (json!("NULL"), json!([])),
            (json!("{}"), json!([])),
            (json!(["a", 1]), json!(["a", 1])),
            (json!(r#"["a", "b,c"]"#), json!(["a", "b,c"])),
            (json!(" a , b,,"), json!(["a", "b"])),
            (json!("{a,b/*}"), json!(["a", "b/*"])),
            (json!(r#"{"a b","c,\"d\\",é,""}"#), json!(["a b", "c,\"d\\", "é", ""])),
        ] {
            assert_eq!(run("list", &cell), Ok(vec![expected]), "{cell}");
        }
        for damaged in [json!("{a,b"), json!("{\"a}"), json!("[\"a\""), json!(7), json!({"a": 1})] {
            assert!(run("list", &damaged).is_err(), "{damaged}");
        }
    }
}
