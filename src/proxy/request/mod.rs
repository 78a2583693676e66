//! A call's body: which model it names, and how many tokens it may take.
//!
//! Servers disagree on a field that is given twice, and Go's match names in any letter case. So the
//! fields that are checked here may appear only once, and only as they are spelt.

use std::fmt;

use serde::de::{MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::usage::Api;
use super::usage::count::estimate;
use crate::domain::group::MAX_TEXT_LENGTH;

const OUTPUT_LIMITS: [&str; 4] =
    ["max_tokens", "max_completion_tokens", "max_output_tokens", "n_predict"];

pub struct Request {
    pub model: String,
    /// In tokens.
    pub prompt_estimate: u64,
    /// The prompt's estimate, plus the stated output maximum for each answer.
    pub reserved_tokens: u64,
    /// A chat stream has a token count only if `include_usage` is on. If the client left it off,
    /// this is the body with it turned on.
    pub rewritten: Option<Vec<u8>>,
}

/// An object's members as they were written, repeats included.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Members<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some(entry) = entries.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

/// A name without its letter case. Go takes `ſ` for `s`, which lower-casing alone would miss, so
/// the name goes through upper case first.
pub fn fold(name: &str) -> String {
    name.to_uppercase().to_lowercase()
}

impl<'a> Members<'a> {
    /// The member's JSON, which is `null` if it is absent.
    fn only(&self, wanted: &str) -> Result<&'a str, String> {
        let mut alike = self.0.iter().filter(|(name, _)| fold(name) == wanted);
        match (alike.next(), alike.next()) {
            (None, _) => Ok("null"),
            (Some((name, value)), None) if name == wanted => Ok(value.get()),
            _ => Err(format!("{wanted} must be given once, in lower case")),
        }
    }

    fn with(&self, replaced: &str, value: &str) -> String {
        let kept = self
            .0
            .iter()
            .filter(|(name, _)| name != replaced)
            .map(|(name, value)| (name.as_str(), value.get()));
        let members: Vec<String> = kept
            .chain([(replaced, value)])
            .map(|(name, value)| format!("{}:{value}", json!(name)))
            .collect();
        format!("{{{}}}", members.join(","))
    }
}

impl Request {
    /// An error is a message for the client, and quotes nothing.
    pub fn parse(api: Api, body: &[u8]) -> Result<Self, String> {
        let members: Members = serde_json::from_slice(body)
            .map_err(|_| "The body must be a JSON object, in UTF-8 and not compressed")?;
        let model = serde_json::from_str::<String>(members.only("model")?).ok();
        let model = model.filter(|model| model.chars().count() <= MAX_TEXT_LENGTH);
        let model = model
            .ok_or(format!("model must be a string of at most {MAX_TEXT_LENGTH} characters"))?;
        // Some servers take "true" or 1 for true, and would stream while the proxy had not asked for
        // a token count. So only a boolean passes.
        let stream: Option<bool> = serde_json::from_str(members.only("stream")?)
            .map_err(|_| "stream must be true or false")?;
        // An unstreamed background call returns before it has run. Its token count would come only
        // with a later request, on a route that the proxy does not pass on.
        if api == Api::Responses
            && stream != Some(true)
            && !["null", "false"].contains(&members.only("background")?)
        {
            return Err("background is supported only with stream".to_owned());
        }
        let options: Option<Members> = serde_json::from_str(members.only("stream_options")?)
            .map_err(|_| "stream_options must be an object")?;
        let options = options.unwrap_or(Members(Vec::new()));
        let lacks_usage =
            options.only("include_usage")? != "true" && api == Api::Chat && stream == Some(true);
        let rewritten = lacks_usage.then(|| {
            members.with("stream_options", &options.with("include_usage", "true")).into_bytes()
        });

        let (mut text_bytes, mut output, mut answers, mut prompts) = (0, 0, 1, 1);
        for (name, value) in &members.0 {
            // JavaScript can write half a surrogate pair, which servers take and Rust's strings do not.
            let value =
                serde_json::from_str(value.get()).unwrap_or_else(|_| Value::from(value.get()));
            // Some servers take a number in a string.
            let number = || {
                value.as_f64().or_else(|| value.as_str()?.trim().parse().ok()).unwrap_or(0.0) as u64
            };
            match (fold(name).as_str(), &value) {
                ("model", _) => continue,
                (name, _) if OUTPUT_LIMITS.contains(&name) => output = number().max(output),
                ("n" | "best_of", _) => answers = number().max(answers),
                ("prompt", Value::Array(batch)) if !batch.iter().any(Value::is_number) => {
                    prompts = batch.len() as u64
                }
                _ => {}
            }
            text_bytes += text_in(name, &value);
        }
        let prompt_estimate = estimate(text_bytes).max(1);
        let reserved_tokens =
            output.saturating_mul(answers).saturating_mul(prompts).saturating_add(prompt_estimate);
        Ok(Self { model, prompt_estimate, reserved_tokens, rewritten })
    }
}

/// In bytes. Images, sound and files are long in base64 but cheap in tokens, and are left out.
fn text_in(name: &str, value: &Value) -> u64 {
    let is_media = |text: &str| match name {
        "data" | "file_data" | "url" | "image_url" => {
            text.starts_with("data:") || !text.contains(' ')
        }
        _ => false,
    };
    match value {
        Value::String(text) if !is_media(text) => text.len() as u64,
        // A prompt may be given as token ids.
        Value::Array(values) => values
            .iter()
            .map(|value| if value.is_number() { 4 } else { text_in(name, value) })
            .sum(),
        Value::Object(object) => object.iter().map(|(name, value)| text_in(name, value)).sum(),
        _ => 0,
    }
}
