//! Customers' keys. Revocation writes a tombstone, so a revoked prefix can never be reused.

mod last_use;
mod resolve;
mod write;
