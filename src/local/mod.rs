//! Runs Keyward without AWS: an embedded DynamoDB, and a sample workspace to seed it with.

pub mod embedded_dynamo;
pub mod sample;
