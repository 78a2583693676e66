//! Tests of Lambda event conversion and of the function binary.

mod events;
mod function;
