//! What the two kinds of reply, streamed and not, have in common.

use std::io;
use std::ops::ControlFlow;

use axum::body::Bytes;

use crate::proxy::metering::usage::observed::ObservedUsage;

pub trait BodyFilter {
    /// What the client gets for one chunk. `Break` gives the reply up, with its last bytes.
    fn on_chunk(&mut self, chunk: Bytes) -> ControlFlow<Bytes, Bytes>;

    /// What the client gets once the upstream has ended its reply, or has failed to. An error cuts
    /// the client's connection.
    fn on_end(&mut self, failure: Option<String>) -> io::Result<Bytes>;

    /// What the client gets when the proxy itself gives the reply up, because it is stopping.
    fn on_shutdown(&mut self, cause: String) -> io::Result<Bytes> {
        self.on_end(Some(cause))
    }

    /// What has been read, and the cause if the reply was broken off.
    fn finish(&mut self) -> (ObservedUsage, Option<String>);
}
