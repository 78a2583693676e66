//! State that all requests share, and the per-request state that a handler shares with the access
//! log.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use super::log::Log;
use crate::domain::id::Id;
use crate::domain::time::Timestamp;
use crate::store::{Store, Timeouts};
use crate::wire::verdict::VerdictCode;

pub struct App {
    pub store: Store,
    pub clock: Box<dyn Fn() -> Timestamp + Send + Sync>,
    pub log: Log,
    /// A request that takes longer gets a 503.
    pub request_timeout: Duration,
}

impl App {
    pub fn new(store: Store, log: Log) -> Self {
        Self {
            store,
            log,
            clock: Box::new(Timestamp::now),
            request_timeout: Timeouts::DEFAULT.request,
        }
    }
}

pub struct RequestState {
    pub app: Arc<App>,
    pub request_id: String,
    pub workspace: OnceLock<Id>,
    pub verdict: OnceLock<VerdictCode>,
}
