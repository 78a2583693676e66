//! What became of a write that storage answered.

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Creation {
    Created,
    /// Something else already holds its address.
    Taken,
}

#[must_use]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Commit {
    Landed,
    /// What it relied on may have changed, so the caller reads again and starts over.
    Stale,
}

#[must_use]
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Ended,
    /// It is missing, or something else ended it first.
    NotLive,
}
