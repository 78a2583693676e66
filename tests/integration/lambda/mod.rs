//! Lambda events, and the built function.

mod events;
mod function;
