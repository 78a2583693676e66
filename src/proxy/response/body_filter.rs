//! The interface shared by the filters for streamed and unstreamed response bodies.

use std::io;
use std::ops::ControlFlow;

use axum::body::Bytes;

use crate::proxy::metering::usage::observed::ObservedUsage;

pub trait BodyFilter: Send + Unpin + 'static {
    /// Returns the bytes to forward for one chunk. `Break` ends the response with those bytes.
    fn on_chunk(&mut self, chunk: Bytes) -> ControlFlow<Bytes, Bytes>;

    /// Returns the last bytes to forward once the upstream's body has ended or failed. An error
    /// aborts the client's connection.
    fn on_end(&mut self, failure: Option<String>) -> io::Result<Bytes>;

    /// Returns the last bytes to forward when the proxy aborts the response to shut down.
    fn on_shutdown(&mut self, cause: String) -> io::Result<Bytes> {
        self.on_end(Some(cause))
    }

    /// Whether the bytes forwarded so far complete the answer, so that a client may stop reading.
    fn is_answer_complete(&self) -> bool;

    /// Whether the answer is complete, but the upstream has yet to send its usage.
    fn awaits_usage(&self) -> bool {
        false
    }

    /// The usage so far. It is only meaningful once the answer is complete or the body has ended.
    fn usage(&mut self) -> ObservedUsage;

    /// Returns the usage observed, and the cause if the response was interrupted.
    fn finish(&mut self) -> (ObservedUsage, Option<String>);
}
