//! Tests of LambdaRuntime event conversion and of the function binary.

mod authorizer;
mod events;
mod function;
