//! Validates a request body, and works out its model, the tokens to reserve and the edits it needs.
//!
//! Servers disagree about duplicate fields, and those written in Go match names case-insensitively.
//! So a field whose value the proxy relies on must appear at most once, in lower case. Every other
//! rule applies to all duplicates and case variants of its field.

pub(super) mod body;
mod edit;
mod estimate;
mod json;
mod prompt_text;
#[cfg(test)]
mod property_tests;

use self::edit::ObjectEdit;
use self::estimate::EstimateBuilder;
pub use self::estimate::TokenEstimate;
use self::json::{
    JsonKind, JsonMember, JsonValue, folded_name, for_each_member, short_string, values,
};
use super::metering::usage::ModelApi;
use super::upstream::isolation::{CACHE_SALT, FieldAction, IsolationPolicy};
use crate::domain::text::MAX_TEXT_LENGTH;

const NOT_AN_OBJECT: &str = "Request body must be an uncompressed JSON object in UTF-8";

/// The operator's settings for request bodies.
pub struct RequestRules {
    /// The maximum output tokens to reserve per answer, and the amount for a call that states none.
    pub reserve_output: u64,
    pub isolation: IsolationPolicy,
}

pub struct ScannedRequest {
    pub model: String,
    pub estimate: TokenEstimate,
    /// Whether the proxy turned on `include_usage` because the client had not. A chat stream
    /// reports no usage without it.
    pub injected_include_usage: bool,
    body: Vec<u8>,
    edit: ObjectEdit,
}

impl ScannedRequest {
    /// An error is a message for the client, and never quotes a value from the body.
    pub(super) fn scan(api: ModelApi, body: Vec<u8>, rules: &RequestRules) -> Result<Self, String> {
        let object = simdutf8::basic::from_utf8(&body).map_err(|_| NOT_AN_OBJECT)?;
        let mut scan = BodyScan::default();
        if !for_each_member(object, |member| scan.record(object, member, &rules.isolation)) {
            return Err(NOT_AN_OBJECT.to_owned());
        }
        let BodyScan {
            model,
            stream,
            stream_options,
            is_background,
            rejection,
            estimate,
            mut edit,
        } = scan;

        let model = model.unique("model")?.and_then(|model| short_string(model.value));
        let model = model
            .filter(|model| model.chars().count() <= MAX_TEXT_LENGTH)
            .ok_or_else(|| {
                format!(
                    "model is required and must be a string of at most {MAX_TEXT_LENGTH} characters"
                )
            })?
            .into_owned();
        // Some servers coerce "true" or 1 to true, and would stream although the proxy had not
        // asked for usage. So only a boolean is accepted.
        let is_stream = match stream.unique("stream")?.map(|stream| stream.value) {
            Some("true") => true,
            Some("false" | "null") | None => false,
            Some(_) => return Err("stream must be true or false".to_owned()),
        };
        // An unstreamed background call returns before it has run. Its usage would come only with a
        // later request, on a route that the proxy does not forward.
        if api == ModelApi::Responses && is_background && !is_stream {
            return Err("background is supported only with stream".to_owned());
        }
        if let Some(rejection) = rejection {
            return Err(rejection);
        }
        let options = stream_options.unique("stream_options")?;
        let needs_usage =
            api == ModelApi::Chat && is_stream && !rules.isolation.passes_stream_options();
        let with_usage = options_with_usage(options, needs_usage)?;
        let injected_include_usage = with_usage.is_some();
        if let Some(with_usage) = with_usage {
            if let Some(options) = options {
                edit.remove(object, options);
            }
            edit.add("stream_options", with_usage);
        }
        Ok(Self {
            model,
            estimate: estimate.build(api, rules.reserve_output),
            injected_include_usage,
            body,
            edit,
        })
    }

    /// The body to send upstream. With no edits it is the client's, byte for byte.
    pub fn into_body(mut self, cache_salt: Option<String>) -> Vec<u8> {
        if let Some(salt) = cache_salt {
            self.edit.add(CACHE_SALT, serde_json::Value::from(salt).to_string().into_bytes());
        }
        self.edit.apply(self.body)
    }
}

/// The state accumulated in one pass over a body's members.
#[derive(Default)]
struct BodyScan<'a> {
    model: Occurrences<'a>,
    stream: Occurrences<'a>,
    stream_options: Occurrences<'a>,
    is_background: bool,
    /// The error for the first field that is not allowed.
    rejection: Option<String>,
    estimate: EstimateBuilder,
    edit: ObjectEdit,
}

impl<'a> BodyScan<'a> {
    fn record(&mut self, object: &str, member: JsonMember<'a>, isolation: &IsolationPolicy) {
        let name = folded_name(member.name);
        match &*name {
            "model" => return self.model.record(member),
            "stream" => return self.stream.record(member),
            "stream_options" if isolation.passes_stream_options() => return,
            "stream_options" => return self.stream_options.record(member),
            "background" => self.is_background |= !["null", "false"].contains(&member.value),
            _ => {}
        }
        match isolation.field(&name) {
            FieldAction::Strip => self.edit.remove(object, member),
            _ if self.rejection.is_some() => {}
            // Some clients write `null` for each field that is not set.
            FieldAction::Reject(_) if member.value == "null" => {}
            action @ FieldAction::Reject(_) => self.rejection = rejection(&name, action),
            FieldAction::Keep => {
                self.rejection = nested_rejection(&name, member.value, isolation);
                self.estimate.record(&name, member.value);
            }
        }
    }
}

fn rejection(what: &str, action: FieldAction) -> Option<String> {
    let FieldAction::Reject(reason) = action else { return None };
    Some(format!("{what} is not allowed here, because {reason}"))
}

/// Checks the string members of each tool or input item. Anything deeper, such as a function
/// parameter called `model`, means nothing to the server, except for a tool's container id.
fn nested_rejection(field: &str, list: &str, isolation: &IsolationPolicy) -> Option<String> {
    match field {
        "tools" => values(list).find_map(|value| tool_rejection(&value, 0, isolation)),
        "input" => rejection("item_reference", isolation.item_reference())
            .filter(|_| has_reference(list))
            .or_else(|| input_tool_rejection(list, isolation)),
        _ => None,
    }
}

/// Checks one value within a list of tools, which is itself at `list_depth`.
fn tool_rejection(
    value: &JsonValue<'_>,
    list_depth: usize,
    isolation: &IsolationPolicy,
) -> Option<String> {
    let JsonKind::String(string) = &value.kind else { return None };
    let name = folded_name(value.name?);
    let name = match (value.depth.checked_sub(list_depth)?, &*name) {
        (2, "type") => {
            let kind = folded_name(string.raw);
            let action = isolation.tool_type(&kind);
            return rejection(&kind, action);
        }
        (2, name) => name,
        (3, "container_id") => "container",
        _ => return None,
    };
    match isolation.tool_field(name) {
        action @ FieldAction::Reject(_) => rejection(&format!("A tool's own {name}"), action),
        _ => None,
    }
}

/// An input item, such as one of type `additional_tools`, can declare tools too.
fn input_tool_rejection(items: &str, isolation: &IsolationPolicy) -> Option<String> {
    const MEMBER_DEPTH: usize = 2;
    let mut is_in_tools = false;
    values(items).find_map(|value| {
        if value.depth <= MEMBER_DEPTH {
            is_in_tools = value.name.is_some_and(|name| folded_name(name) == "tools");
        }
        if is_in_tools { tool_rejection(&value, MEMBER_DEPTH, isolation) } else { None }
    })
}

/// Whether any input item refers to a stored item. A reference's `type` is optional, so an item
/// with an `id` but no `type` or `role` is one too.
fn has_reference(items: &str) -> bool {
    let (mut has_id, mut has_type_or_role) = (false, false);
    for value in values(items) {
        match (value.depth, value.kind, value.name) {
            (1, ..) if has_id && !has_type_or_role => return true,
            (1, ..) => (has_id, has_type_or_role) = (false, false),
            (2, JsonKind::String(string), Some(name)) => match &*folded_name(name) {
                "type" if short_string(string.raw).as_deref() == Some("item_reference") => {
                    return true;
                }
                "id" => has_id = true,
                _ => has_type_or_role |= ["\"type\"", "\"role\""].contains(&name),
            },
            _ => {}
        }
    }
    has_id && !has_type_or_role
}

/// Validates the client's `stream_options`. If usage is needed and they do not request it, returns
/// replacement options that do.
fn options_with_usage(
    options: Option<JsonMember<'_>>,
    needs_usage: bool,
) -> Result<Option<Vec<u8>>, String> {
    let object = options.map(|options| options.value).filter(|json| *json != "null");
    let object = object.unwrap_or("{}");
    let mut include_usage = Occurrences::default();
    let is_object = for_each_member(object, |member| {
        if folded_name(member.name) == "include_usage" {
            include_usage.record(member);
        }
    });
    if !is_object {
        return Err("stream_options must be an object".to_owned());
    }
    let mut edit = ObjectEdit::default();
    match include_usage.unique("include_usage")? {
        _ if !needs_usage => return Ok(None),
        Some(JsonMember { value: "true", .. }) => return Ok(None),
        Some(off) => edit.remove(object, off),
        None => {}
    }
    edit.add("include_usage", "true".into());
    Ok(Some(edit.apply(object.into())))
}

/// The members that some server would read as the same field.
#[derive(Default)]
struct Occurrences<'a> {
    last: Option<JsonMember<'a>>,
    is_repeated: bool,
}

impl<'a> Occurrences<'a> {
    fn record(&mut self, member: JsonMember<'a>) {
        self.is_repeated |= self.last.replace(member).is_some();
    }

    /// The field's member, if any. Fails if it is duplicated or not in lower case.
    fn unique(self, field: &str) -> Result<Option<JsonMember<'a>>, String> {
        let is_misspelt =
            |member: JsonMember<'_>| short_string(member.name).as_deref() != Some(field);
        if self.is_repeated || self.last.is_some_and(is_misspelt) {
            return Err(format!("{field} must be given once, in lower case"));
        }
        Ok(self.last)
    }
}
