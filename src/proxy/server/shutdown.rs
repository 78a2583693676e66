//! The phase of graceful shutdown, which connections and calls can watch.

use tokio::sync::watch;

use crate::proxy::response::DrainDeadline;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum ShutdownPhase {
    Serving,
    /// The listener is closed, and open calls may finish.
    Draining,
    /// `--drain-timeout` has expired, and open calls must be aborted.
    DrainTimedOut,
}

#[derive(Clone)]
pub struct Shutdown {
    phase: watch::Sender<ShutdownPhase>,
    has_deadline: bool,
}

impl Shutdown {
    pub fn new(has_deadline: bool) -> Self {
        Self { phase: watch::Sender::new(ShutdownPhase::Serving), has_deadline }
    }

    pub fn enter(&self, phase: ShutdownPhase) {
        self.phase.send_replace(phase);
    }

    pub fn has_begun(&self) -> bool {
        *self.phase.borrow() > ShutdownPhase::Serving
    }

    pub fn reached(&self, phase: ShutdownPhase) -> impl Future<Output = ()> + use<> {
        let mut current = self.phase.subscribe();
        async move { drop(current.wait_for(|current| *current >= phase).await) }
    }

    /// `None` without `--drain-timeout`, which spares calls the cost of watching for it.
    pub fn deadline(&self) -> Option<DrainDeadline> {
        self.has_deadline
            .then(|| Box::pin(self.reached(ShutdownPhase::DrainTimedOut)) as DrainDeadline)
    }
}
