//! Customer keys. An item is never removed, so a revoked prefix stays taken.

mod last_use;
mod resolve;
mod write;
