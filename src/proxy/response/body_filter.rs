//! What the two kinds of reply, streamed and not, have in common.

use std::io;
use std::ops::ControlFlow;

use axum::body::Bytes;

use crate::proxy::metering::usage::observed::Count;

pub trait Reader {
    /// What the client gets for one chunk. `Break` gives the reply up, with its last bytes.
    fn pass(&mut self, chunk: Bytes) -> ControlFlow<Bytes, Bytes>;

    /// What the client gets once the upstream has ended its reply, or has failed to. An error cuts
    /// the client's connection.
    fn end(&mut self, failure: Option<String>) -> io::Result<Bytes>;

    /// What the client gets when the proxy itself gives the reply up, because it is stopping.
    fn abandon(&mut self, cause: String) -> io::Result<Bytes> {
        self.end(Some(cause))
    }

    /// What has been read, and the cause if the reply was broken off.
    fn outcome(&mut self) -> (Count, Option<String>);
}
