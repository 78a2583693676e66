//! The HTTP API. The function and the dev server run this one router.

mod app;
mod body;
mod call;
mod error;
mod judge;
mod log;
mod numbers;
mod page;
mod routes;
mod serve;

pub use self::app::App;
pub use self::log::Log;
pub use self::routes::router;
pub use self::serve::Invocation;
