//! Tests of the DynamoDB store: fault handling, races, consistency and stored formats.

mod consistency;
mod counter_size;
mod faults;
mod formats;
mod races;
