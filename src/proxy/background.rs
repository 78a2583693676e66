//! Tasks that outlive their client's connection and then queue a usage report. Shutdown waits for
//! them, and finally aborts them, so that no report is queued after the outbox has closed.

use std::sync::LazyLock;

use tokio::sync::watch;

use super::metering::outbox::Outbox;

/// Has one receiver per running task.
static IS_ABORTED: LazyLock<watch::Sender<bool>> = LazyLock::new(watch::Sender::default);

pub fn spawn(outbox: &Outbox, task: impl Future<Output = ()> + Send + 'static) {
    let mut is_aborted = IS_ABORTED.subscribe();
    outbox.runtime.spawn(async move {
        tokio::select! {
            () = task => {}
            _ = is_aborted.wait_for(|is_aborted| *is_aborted) => {}
        }
        // Only now, because dropping the task is what queues its report.
        drop(is_aborted);
    });
}

pub fn is_running() -> bool {
    IS_ABORTED.receiver_count() > 0
}

pub async fn abort_all() {
    IS_ABORTED.send_replace(true);
    IS_ABORTED.closed().await;
}
