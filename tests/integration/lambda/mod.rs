//! Tests of LambdaRuntime event conversion and of the function binary.

mod events;
mod function;
