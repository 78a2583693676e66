//! The results of conditional writes.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CreateOutcome {
    Created,
    /// Another item already has this key.
    AlreadyExists,
}

#[must_use]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CommitOutcome {
    Committed,
    /// A condition failed or a transaction conflicted. The caller must read again and retry.
    Conflict,
}

#[must_use]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TombstoneOutcome {
    Tombstoned,
    /// The item is missing, or already has a tombstone.
    NotLive,
}
