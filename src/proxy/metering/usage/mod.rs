//! Extracts a call's token usage from its response.
//!
//! `scanner` tokenises a response or one of its events, and `document` summarises it. Each `usage`
//! in it is parsed by `object`, with the spellings in `fields`. `stream` accumulates the summaries
//! of a stream's events, and `answers` tracks which answers they finish. The result is the
//! `observed` usage, from which the bill is computed.

mod answers;
pub mod document;
mod fields;
mod member;
mod object;
pub mod observed;
mod scanner;
pub mod stream;

/// The model APIs, which differ in how they report usage.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModelApi {
    /// Chat completions and plain completions.
    Chat,
    Embeddings,
    Responses,
    Messages,
}
