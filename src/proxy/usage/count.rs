//! What is known of a call's tokens so far.

use serde_json::Value;
use serde_json::value::RawValue;

/// About right for English and code. Other scripts take more bytes as well as more tokens.
const BYTES_PER_TOKEN: u64 = 4;

pub fn estimate(bytes: u64) -> u64 {
    bytes.div_ceil(BYTES_PER_TOKEN)
}

pub fn number(usage: &Value, pointer: &str) -> Option<u64> {
    usage.pointer(pointer)?.as_u64()
}

#[derive(Default)]
pub struct Count {
    /// As the server gave them. `input` includes both kinds of cached tokens.
    pub input: u64,
    pub cached: u64,
    pub cache_written: u64,
    pub output: u64,
    /// Whether those numbers cover the whole call, and not just the start of a stream.
    pub is_final: bool,
    /// The server may never give a final count, so the answer's size is kept for an estimate.
    pub text_bytes: u64,
    /// How many pieces of output a stream has had. Each took at least one token.
    pub pieces: u64,
}

/// What an event means for its stream.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Event {
    Ordinary,
    /// Chat's last chunk, which has usage and no choices.
    OnlyUsage,
    /// The answer is whole if the stream now ends cleanly.
    MayEnd,
    /// The server has said that the answer is over, or has failed.
    End,
}

impl Count {
    /// Notes one piece of output. Its parts are JSON strings, whose two quotes are not counted.
    pub fn receive<'a>(&mut self, parts: impl IntoIterator<Item = Option<&'a RawValue>>) {
        let bytes: usize =
            parts.into_iter().flatten().map(|part| part.get().len().saturating_sub(2)).sum();
        self.text_bytes += bytes as u64;
        self.pieces += u64::from(bytes > 0);
    }
}
