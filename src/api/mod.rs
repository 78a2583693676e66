//! The HTTP API. The function and the dev server run this one router.

mod app;
mod auth;
mod context;
mod error;
mod log;
mod middleware;
mod pagination;
mod routes;

pub use self::app::App;
pub use self::log::{AuthorizationRecord, Log};
pub use self::middleware::Invocation;
pub use self::routes::router;
