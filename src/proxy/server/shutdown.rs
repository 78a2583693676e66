//! How far a proxy has got with stopping, for its connections and calls to watch.

use std::pin::Pin;
use std::task::{Context, Poll};

use tokio::sync::watch;

use crate::proxy::error::Stop;

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Phase {
    Serving,
    /// The proxy no longer listens, and open calls may finish.
    Draining,
    /// `--drain-timeout` has passed, and open calls are to end.
    Overdue,
}

#[derive(Clone)]
pub struct Shutdown {
    phase: watch::Sender<Phase>,
    has_deadline: bool,
}

/// A wait for some moment, which a hand-written `poll` can keep in a field.
pub struct Moment(Pin<Box<dyn Future<Output = ()> + Send + Sync>>);

impl Moment {
    pub fn new(wait: impl Future<Output = ()> + Send + Sync + 'static) -> Self {
        Self(Box::pin(wait))
    }
}

impl Future for Moment {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        self.0.as_mut().poll(context)
    }
}

impl Shutdown {
    pub fn new(has_deadline: bool) -> Self {
        Self { phase: watch::Sender::new(Phase::Serving), has_deadline }
    }

    pub fn enter(&self, phase: Phase) {
        self.phase.send_replace(phase);
    }

    pub fn has_begun(&self) -> bool {
        *self.phase.borrow() > Phase::Serving
    }

    pub fn reached(&self, phase: Phase) -> impl Future<Output = ()> + use<> {
        let mut current = self.phase.subscribe();
        async move { drop(current.wait_for(|current| *current >= phase).await) }
    }

    /// `None` without `--drain-timeout`, so that calls then have nothing to watch.
    pub fn deadline(&self) -> Option<Moment> {
        self.has_deadline.then(|| Moment::new(self.reached(Phase::Overdue)))
    }

    /// Gives a call's steps up at the deadline.
    pub async fn bound<T>(&self, steps: impl Future<Output = Result<T, Stop>>) -> Result<T, Stop> {
        tokio::select! {
            biased;
            () = self.reached(Phase::Overdue), if self.has_deadline => Err(Stop::Overdue),
            outcome = steps => outcome,
        }
    }
}
