//! Being asked to stop: each call of what `stop` gives waits for the next SIGTERM or Ctrl-C.

use anyhow::Result;

pub use self::shutdown_listener as stop; // TEMP-ALIAS

#[cfg(unix)]
pub fn shutdown_listener() -> Result<impl AsyncFnMut()> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
pub fn shutdown_listener() -> Result<impl AsyncFnMut()> {
    Ok(async || drop(tokio::signal::ctrl_c().await))
}
