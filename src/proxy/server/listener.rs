//! Opens and closes the listening socket.

use anyhow::{Context, Result};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

pub async fn bind(address: &str) -> Result<TcpListener> {
    let address = tokio::net::lookup_host(address)
        .await?
        .next()
        .context("the host resolves to no address")?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // With the default backlog of 128, clients in a burst would wait a second to reconnect.
    Ok(socket.listen(4096)?)
}

/// Closes the listener and returns the connections in its backlog. Closing would otherwise reset
/// them, although their clients may already have sent requests.
pub(super) fn close(listener: TcpListener) -> Vec<TcpStream> {
    let Ok(listener) = listener.into_std() else { return Vec::new() };
    let backlog = listener.incoming().map_while(Result::ok);
    let into_tokio = |socket: std::net::TcpStream| {
        socket.set_nonblocking(true).and_then(|()| TcpStream::from_std(socket)).ok()
    };
    backlog.filter_map(into_tokio).collect()
}
