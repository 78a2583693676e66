//! Parses one `usage` object, with the `iterations` in which Anthropic lists each inference of a
//! call.

use super::ModelApi;
use super::fields::UsageFields;
use super::member::MemberName;
use super::scanner::JsonToken;
use crate::domain::usage::TokenUsage;

/// What one `usage` object counts.
pub struct ParsedUsage {
    pub answer: TokenUsage,
    /// The inferences that served the answer without being part of it.
    pub auxiliary: TokenUsage,
    /// Whether `iterations` covers the call's first inference, which a stream also counts at its
    /// start.
    pub supersedes_start: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum IterationKind {
    Message,
    /// Summarises the prompt, before the answer begins.
    Compaction,
    Advisor,
    /// Such as a fallback model's answer.
    #[default]
    Other,
}

#[derive(Default)]
pub struct UsageParser {
    fields: UsageFields,
    iteration: UsageFields,
    kind: IterationKind,
    /// The sum of the iterations that are not auxiliary.
    listed: TokenUsage,
    auxiliary: TokenUsage,
    has_compaction: bool,
}

impl UsageParser {
    /// `path` is relative to the object. Returns its counts when it closes.
    pub fn visit(
        &mut self,
        api: ModelApi,
        path: &[MemberName],
        token: JsonToken,
    ) -> Option<ParsedUsage> {
        use MemberName::{Item, Iterations, Type};
        match (path, token) {
            ([], JsonToken::Close) => return Some(std::mem::take(self).finish(api)),
            // A gateway that translates to another API has already added them up.
            ([Iterations, ..], _) if api != ModelApi::Messages => {}
            ([Iterations, Item], JsonToken::Close) => self.end_iteration(api),
            ([Iterations, Item, Type], JsonToken::String { start, .. }) => {
                self.kind = match start {
                    b"message" => IterationKind::Message,
                    b"compaction" => IterationKind::Compaction,
                    b"advisor_message" => IterationKind::Advisor,
                    _ => IterationKind::Other,
                };
            }
            ([Iterations, Item, inner @ ..], _) => self.iteration.visit(api, inner, token),
            _ => self.fields.visit(api, path, token),
        }
        None
    }

    fn end_iteration(&mut self, api: ModelApi) {
        let usage = std::mem::take(&mut self.iteration).usage(api);
        match std::mem::take(&mut self.kind) {
            // Anthropic does not charge for an attempt that a model declined before any output.
            IterationKind::Message if usage.output == 0 => {}
            IterationKind::Message | IterationKind::Other => self.listed = self.listed + usage,
            kind @ (IterationKind::Compaction | IterationKind::Advisor) => {
                self.auxiliary = self.auxiliary + usage;
                self.has_compaction |= kind == IterationKind::Compaction;
            }
        }
    }

    /// The object's own fields never include the auxiliary iterations, and may cover only some of
    /// the others. Taking the larger count charges each once.
    fn finish(self, api: ModelApi) -> ParsedUsage {
        let (own, listed) = (self.fields.usage(api), self.listed);
        let prompt = if listed.input > own.input { listed } else { own };
        ParsedUsage {
            answer: TokenUsage { output: own.output.max(listed.output), ..prompt },
            auxiliary: self.auxiliary,
            supersedes_start: self.has_compaction || listed.input > 0,
        }
    }
}
