//! Keyward without AWS: an embedded DynamoDB, and a sample workspace to put in it.

pub mod embedded_dynamo;
pub mod sample;
