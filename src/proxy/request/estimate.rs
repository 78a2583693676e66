//! Estimates a call's size: the tokens to reserve under limits, and the most that it can produce.

use super::json::{JsonKind, short_string, values};
use super::prompt_text::text_bytes;
use crate::domain::money::CallSize;
use crate::proxy::metering::usage::ModelApi;
use crate::proxy::metering::usage::observed::estimate;

/// Servers differ in which of these they obey, so the largest value is used.
const MAX_OUTPUT_FIELDS: [&str; 5] =
    ["max_tokens", "max_completion_tokens", "max_output_tokens", "max_new_tokens", "n_predict"];
const ANSWER_COUNT_FIELDS: [&str; 3] = ["n", "n_cmpl", "best_of"];
/// A larger maximum means "no limit", and is more than any model produces in one answer.
const MAX_OUTPUT_PER_ANSWER: u64 = 131_072;

/// Accumulates the estimate from a body's members.
#[derive(Default)]
pub struct EstimateBuilder {
    text_bytes: u64,
    /// The largest output maximum, and its field.
    maximum: Option<(u64, &'static str)>,
    answers_per_prompt: u64,
    prompts: u64,
}

impl EstimateBuilder {
    pub fn record(&mut self, name: &str, json: &str) {
        if let Some(field) = MAX_OUTPUT_FIELDS.into_iter().find(|field| *field == name) {
            self.maximum = self.maximum.max(number(json).map(|tokens| (tokens, field)));
        } else if ANSWER_COUNT_FIELDS.contains(&name) {
            self.answers_per_prompt = self.answers_per_prompt.max(number(json).unwrap_or(0));
        } else if name == "prompt" && json.starts_with('[') {
            self.prompts = self.prompts.max(prompts_in(json));
        }
        self.text_bytes += text_bytes(name, json) as u64;
    }

    /// Caps each answer at `max_output`, because coding agents ask for a maximum far above what
    /// they use, and often above a customer's entire limit. An answer with no maximum gets
    /// the whole cap.
    pub fn build(&self, api: ModelApi, max_output: u64) -> TokenEstimate {
        let output = match self.maximum {
            Some((maximum, _)) => maximum.min(max_output),
            None if api == ModelApi::Embeddings => 0,
            None => max_output,
        };
        TokenEstimate {
            prompt: estimate(self.text_bytes).max(1),
            answers: self.answers_per_prompt.max(1).saturating_mul(self.prompts.max(1)),
            output,
            maximum: self.maximum.map_or(output, |(maximum, _)| maximum.min(MAX_OUTPUT_PER_ANSWER)),
            maximum_field: self.maximum.map(|(_, field)| field),
        }
    }
}

/// Some servers accept a number in a string. A negative number or any other value gives `None`.
fn number(json: &str) -> Option<u64> {
    let number: f64 = short_string(json).as_deref().unwrap_or(json).trim().parse().ok()?;
    (number >= 0.0).then_some(number as u64)
}

/// An array that contains a token id is one prompt. Any other array is a batch of prompts.
fn prompts_in(array: &str) -> u64 {
    let mut elements = values(array).filter(|value| value.depth == 1);
    let batch = elements.try_fold(0, |count, element| {
        (!matches!(element.kind, JsonKind::Number)).then_some(count + 1)
    });
    batch.unwrap_or(1)
}

/// The estimated size of a call, in tokens.
#[derive(Clone, Copy)]
pub struct TokenEstimate {
    /// The estimate for all of the call's prompts.
    pub prompt: u64,
    pub answers: u64,
    /// The output reserved per answer.
    output: u64,
    /// The output per answer whose cost a budget holds.
    maximum: u64,
    /// The field that states the call's output maximum, if any does.
    maximum_field: Option<&'static str>,
}

impl TokenEstimate {
    pub fn reserved(&self) -> u64 {
        self.output.saturating_mul(self.answers).saturating_add(self.prompt)
    }

    pub fn call_size(&self) -> CallSize {
        CallSize {
            tokens: Some(self.reserved()),
            input_tokens: Some(self.prompt),
            max_output_tokens: Some(self.maximum.saturating_mul(self.answers)),
        }
    }

    /// The estimate without its reserved output, if the call did not ask for that amount.
    pub fn without_default_output(&self) -> Option<Self> {
        (self.maximum_field.is_none() && self.output > 0).then_some(Self { output: 0, ..*self })
    }

    /// Tells a client whose call exceeds `threshold` how large the call is and what to reduce.
    pub fn advice(&self, threshold: u64) -> String {
        let Self { prompt, answers, output, maximum_field, .. } = *self;
        let maximum_field = maximum_field.unwrap_or("the output maximum");
        let parts = match (output, answers) {
            (0, _) => ", all for its prompt".to_owned(),
            (_, 1) => format!(": {prompt} for its prompt and {output} for its answer"),
            _ => format!(": {prompt} for its prompt and {output} for each of {answers} answers"),
        };
        let available = threshold.saturating_sub(prompt);
        let remedy = match (available / answers, answers) {
            _ if threshold == 0 => "No call fits until the limit is raised".to_owned(),
            _ if available == 0 => "Shorten the prompt".to_owned(),
            (0, _) => "Ask for fewer answers".to_owned(),
            (max, 1) => format!("Lower {maximum_field} to {max}, or shorten the prompt"),
            (max, _) => format!("Lower {maximum_field} to {max}, or ask for fewer answers"),
        };
        format!("It needs {} tokens{parts}. {remedy}", self.reserved())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_budget_holds_the_full_stated_maximum_of_every_answer() {
        let cases: [(&[(&str, &str)], _, _); 4] = [
            (&[("max_tokens", "32000"), ("n", "2")], ModelApi::Chat, (2001, 64_000)),
            (&[("max_tokens", "1e9")], ModelApi::Chat, (1001, 131_072)),
            (&[], ModelApi::Messages, (1001, 1000)),
            (&[], ModelApi::Embeddings, (1, 0)),
        ];
        for (members, api, (tokens, max_output_tokens)) in cases {
            let mut builder = EstimateBuilder::default();
            members.iter().for_each(|(name, json)| builder.record(name, json));
            let size = builder.build(api, 1000).call_size();
            assert_eq!(
                (size.tokens, size.max_output_tokens),
                (Some(tokens), Some(max_output_tokens))
            );
        }
    }

    #[test]
    fn advice_says_how_to_fit_within_the_limit() {
        let advice = |prompt, answers, output, threshold| {
            TokenEstimate {
                prompt,
                answers,
                output,
                maximum: output,
                maximum_field: Some("n_predict"),
            }
            .advice(threshold)
        };
        assert_eq!(
            advice(10, 3, 50, 100),
            "It needs 160 tokens: 10 for its prompt and 50 for each of 3 answers. \
             Lower n_predict to 30, or ask for fewer answers"
        );
        assert_eq!(
            advice(101, 1, 0, 100),
            "It needs 101 tokens, all for its prompt. Shorten the prompt"
        );
        assert!(advice(100, 1, 5, 100).ends_with(". Shorten the prompt"));
        assert!(advice(10, 91, 5, 100).ends_with(". Ask for fewer answers"));
        assert!(advice(1, 1, 5, 0).ends_with("until the limit is raised"));
    }
}
