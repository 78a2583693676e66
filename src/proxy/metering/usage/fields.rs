//! The fields of a `usage` object: how each server spells them, and how they add up.

use super::ModelApi::{self, Chat, Embeddings, Messages, Responses};
use super::member::MemberName::{self, *};
use super::scanner::JsonToken;
use crate::domain::usage::TokenUsage;

#[derive(Clone, Copy)]
enum Quantity {
    Input,
    Output,
    Total,
    CacheRead,
    CacheWrite,
    Media,
    AudioSeconds,
}

/// A field's path within `usage`.
type FieldPath = &'static [MemberName];

/// Every field that is read. `docs/reference/proxy.md` repeats this table.
#[rustfmt::skip]
const SPELLINGS: &[(Quantity, &[ModelApi], &[FieldPath])] = &[
    (Quantity::Input, &[Chat, Embeddings], &[&[PromptTokens]]),
    (Quantity::Input, &[Responses, Messages], &[&[InputTokens]]),
    (Quantity::Output, &[Chat, Embeddings], &[&[CompletionTokens]]),
    (Quantity::Output, &[Responses, Messages], &[&[OutputTokens]]),
    (Quantity::Total, &[Chat, Embeddings], &[&[TotalTokens]]),
    (Quantity::CacheRead, &[Chat, Embeddings], &[
        &[PromptTokensDetails, CachedTokens],
        &[PromptTokenDetails, CachedTokens], // Mistral
        &[NumCachedTokens], // Mistral
        &[CachedTokens], // Moonshot
        &[PromptCacheHitTokens], // DeepSeek
        &[CacheReadInputTokens], // Gateways to Anthropic
    ]),
    (Quantity::CacheRead, &[Responses], &[&[InputTokensDetails, CachedTokens]]),
    (Quantity::CacheRead, &[Messages], &[&[CacheReadInputTokens]]),
    (Quantity::CacheWrite, &[Chat, Embeddings], &[
        &[PromptTokensDetails, CacheWriteTokens],
        &[PromptTokensDetails, CacheCreationTokens], // LiteLLM
        &[PromptTokensDetails, CacheCreationInputTokens], // Qwen
        &[CacheWriteTokens],
        &[CacheCreationInputTokens], // Gateways to Anthropic
    ]),
    (Quantity::CacheWrite, &[Responses], &[&[InputTokensDetails, CacheWriteTokens]]),
    (Quantity::CacheWrite, &[Messages], &[&[CacheCreationInputTokens]]),
    (Quantity::Media, &[Chat, Embeddings], &[
        &[PromptTokensDetails, AudioTokens],
        &[PromptTokensDetails, ImageTokens],
        &[PromptTokensDetails, VideoTokens],
    ]),
    (Quantity::AudioSeconds, &[Chat], &[&[PromptAudioSeconds]]), // Mistral
];

/// The fields of one `usage`, or of one of its `iterations`.
#[derive(Default)]
pub struct UsageFields {
    input: u64,
    output: u64,
    total: u64,
    cached: u64,
    cache_write: u64,
    media: u64,
    audio_seconds: u64,
}

impl UsageFields {
    pub fn visit(&mut self, api: ModelApi, path: &[MemberName], token: JsonToken) {
        let number = token.number();
        if number == 0 {
            return;
        }
        let mut rows = SPELLINGS.iter();
        let row = rows.find(|(_, apis, paths)| apis.contains(&api) && paths.contains(&path));
        let Some((quantity, ..)) = row else { return };
        let field = match quantity {
            Quantity::Input => &mut self.input,
            Quantity::Output => &mut self.output,
            Quantity::Total => &mut self.total,
            Quantity::CacheRead => &mut self.cached,
            Quantity::CacheWrite => &mut self.cache_write,
            Quantity::AudioSeconds => &mut self.audio_seconds,
            Quantity::Media => {
                self.media = self.media.saturating_add(number);
                return;
            }
        };
        // A server may give one number under several spellings.
        *field = number.max(*field);
    }

    pub fn usage(self, api: ModelApi) -> TokenUsage {
        let input = match api {
            // Only this API excludes cache tokens from its input count.
            Messages => self.input.saturating_add(self.cached).saturating_add(self.cache_write),
            Chat | Embeddings | Responses => self.whole_input(),
        };
        let cached = self.cached.min(input);
        TokenUsage {
            input,
            cached,
            cache_write: self.cache_write.min(input - cached),
            // Some servers count reasoning only in the total. So all of the total that is not input
            // counts as output.
            output: self.output.max(self.total.saturating_sub(input)),
            estimated: false,
        }
    }

    /// The input, with any part of it that the server counts only in its total.
    fn whole_input(&self) -> u64 {
        let most = self.total.saturating_sub(self.output).max(self.input);
        // Some embedding servers give only a total, and Mistral may give only its audio's length.
        if self.input == 0 || (self.audio_seconds > 0 && self.media == 0) {
            return most;
        }
        // A part is normally within the input count. It is not if it is too large for that, or is
        // exactly what the total has in addition.
        let parts = [self.media, self.cached.saturating_add(self.cache_write)];
        parts.into_iter().fold(self.input, |input, part| {
            let excess = most - input;
            if part > input || part == excess { input + part.min(excess) } else { input }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::metering::usage::document::DocumentParser;

    fn names(path: FieldPath) -> Vec<&'static str> {
        path.iter().map(|name| (*name).into()).collect()
    }

    #[test]
    fn docs_repeat_the_table_of_spellings() {
        let mut table = "| Quantity | API | Fields of `usage` |\n| --- | --- | --- |\n".to_owned();
        for (quantity, apis, paths) in SPELLINGS {
            let quantity = match quantity {
                Quantity::Input => "Input",
                Quantity::Output => "Output",
                Quantity::Total => "Total",
                Quantity::CacheRead => "Cache reads",
                Quantity::CacheWrite => "Cache writes",
                Quantity::Media => "Media input",
                Quantity::AudioSeconds => "Audio length",
            };
            let apis = Vec::from_iter(apis.iter().map(|api| format!("{api:?}"))).join(", ");
            let paths = paths.iter().map(|path| format!("`{}`", names(path).join(".")));
            table += &format!("| {quantity} | {apis} | {} |\n", Vec::from_iter(paths).join(", "));
        }
        let docs = include_str!("../../../../docs/reference/proxy.md");
        assert!(docs.contains(&format!("\n{table}\n")), "the docs should have:\n{table}");
    }

    #[test]
    fn largest_counts_saturate() {
        let paths = SPELLINGS.iter().flat_map(|(_, _, paths)| paths.iter());
        let members = Vec::from_iter(paths.map(|path| {
            let opening = names(path).join(r#"":{""#);
            format!(r#""{opening}":1e30{}"#, "}".repeat(path.len() - 1))
        }));
        for api in [Chat, Embeddings, Responses, Messages] {
            let mut parser = DocumentParser::new(api);
            parser.feed(format!(r#"{{"usage":{{{}}}}}"#, members.join(",")).as_bytes());
            let usage = parser.count().usage;
            assert_eq!((usage.input, usage.cached, usage.cache_write), (u64::MAX, u64::MAX, 0));
        }
    }
}
