//! The token usage observed in a response so far.

use crate::domain::usage::TokenUsage;

/// About right for English and code. Other scripts take more bytes as well as more tokens.
const BYTES_PER_TOKEN: u64 = 4;

pub fn estimate(bytes: u64) -> u64 {
    bytes.div_ceil(BYTES_PER_TOKEN)
}

/// How much of a call the upstream's counts cover.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Coverage {
    #[default]
    Nothing,
    /// All of the input, but the output only up to some point in the stream.
    Start,
    /// Some of several answers, and so perhaps only some of the prompts.
    SomeAnswers,
    Complete,
}

/// The size of the generated text, for an estimate when the upstream's counts are incomplete.
#[derive(Clone, Copy, Default)]
pub struct OutputText {
    /// In UTF-8, without JSON's quotes and escapes.
    pub bytes: u64,
    /// How many events or choices had output. Each took at least one token.
    pub pieces: u64,
}

impl OutputText {
    pub fn tokens(self) -> u64 {
        estimate(self.bytes).max(self.pieces)
    }
}

#[derive(Default)]
pub struct ObservedUsage {
    pub usage: TokenUsage,
    pub coverage: Coverage,
    pub text: OutputText,
    /// Whether the body contained an error, whatever its status.
    pub has_error: bool,
}

impl ObservedUsage {
    /// Whether the counts cover the whole call, and omit neither its input nor its output.
    pub fn is_complete(&self) -> bool {
        let has_output = self.usage.output > 0 || self.text.bytes == 0;
        self.coverage == Coverage::Complete && self.usage.input > 0 && has_output
    }

    /// Hidden reasoning is output that shows only in the counts. Counts from the start of a stream
    /// are no evidence of output, since Anthropic reports an output token before generating any.
    pub fn failed_before_output(&self) -> bool {
        let counts_output = self.usage.output > 0 && self.coverage != Coverage::Start;
        self.has_error && self.text.bytes == 0 && !counts_output
    }
}
