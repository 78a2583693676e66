//! Groups. An item is never removed: a deleted group is marked, and its descendants look upward.

pub mod scan;
mod write;
