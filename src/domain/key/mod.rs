//! Customers' API keys: validation, hashing, the stored record and its state.

mod api_key;
mod digest;
mod fingerprint;
mod record;
mod resolved;
mod restrictions;

pub use self::api_key::*;
pub use self::digest::*;
pub use self::fingerprint::*;
pub use self::record::*;
pub use self::resolved::*;
pub use self::restrictions::*;
