//! The commands that access DynamoDB directly, with the operator's AWS permissions.

pub mod credential;
pub mod erase;
pub mod table;
pub mod workspace;
