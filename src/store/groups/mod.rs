//! Groups. Deletion writes a tombstone on one item, which descendants see through their ancestors.

pub mod scan;
pub mod write;
