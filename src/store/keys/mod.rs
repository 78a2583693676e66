//! Customer keys. An item is never removed, so a revoked prefix stays taken.

mod place;
mod write;
