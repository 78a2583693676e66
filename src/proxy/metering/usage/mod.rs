//! Reads a call's tokens out of its reply.
//!
//! `json` scans a reply or one of its events, and `facts` notes what that says. `stream` adds up the
//! facts of a stream's events. The outcome is a `count`, from which the bill is made.

pub mod document;
pub mod observed;
mod scanner;
pub mod stream;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ModelApi {
    /// Chat completions and plain completions.
    Chat,
    Embeddings,
    Responses,
    Messages,
}
