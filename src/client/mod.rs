//! The typed HTTP client of Keyward's API.

mod address;
mod error;
mod feature;
mod operations;
pub mod pagination;
mod private_key;
mod retry;
mod stale_connection;
mod transport;

pub use self::address::{Address, is_secure};
pub use self::error::ClientError;
pub use self::feature::Feature;
pub use self::operations::Client;
pub use self::private_key::PrivateKey;
pub use self::retry::Retry;
pub use self::stale_connection::RESEND_WINDOW;
pub use self::transport::{client_builder, retry_after};
