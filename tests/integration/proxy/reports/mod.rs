//! Every served call is billed once, whatever happens to the proxy, its disk or Keyward.

mod backpressure;
mod crashes;
mod delivery;
mod disconnects;
pub mod fixture;
pub mod interceptor;
pub mod model_server;
pub mod process;
mod shutdown;
mod spool;
