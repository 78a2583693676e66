//! What became of a write that storage answered.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CreateOutcome {
    Created,
    /// Something else already holds its address.
    AlreadyExists,
}

#[must_use]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommitOutcome {
    Committed,
    /// What it relied on may have changed, so the caller reads again and starts over.
    Conflict,
}

#[must_use]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TombstoneOutcome {
    Tombstoned,
    /// It is missing, or something else ended it first.
    NotLive,
}
