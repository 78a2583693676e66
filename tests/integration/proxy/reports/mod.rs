//! Every served call is billed once, whatever happens to the proxy, its disk or Keyward.

mod backpressure;
mod crashes;
mod delivery;
mod disconnects;
mod fixture;
mod interceptor;
mod model_server;
mod process;
mod shutdown;
mod spool;
