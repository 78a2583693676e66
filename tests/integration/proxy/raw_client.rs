//! Helpers for tests that control the client's TCP connection themselves.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::fixture::*;

/// Shorter than any of the proxy's default client timeouts.
pub const TEST_TIMEOUT: Duration = Duration::from_secs(20);

pub async fn connect(proxy: &ProxyFixture) -> TcpStream {
    TcpStream::connect(proxy.url.replace("http://", "")).await.unwrap()
}

/// Sends a streaming request, and reads none of the response.
pub async fn send_without_reading(proxy: &ProxyFixture) -> TcpStream {
    let (key, body, mut client) = (&proxy.key, stream_request().to_string(), connect(proxy).await);
    let request = format!(
        "POST {CHAT} HTTP/1.1\r\nhost: proxy\r\nx-api-key: {key}\r\ncontent-length: {}\r\n\r\n{body}",
        body.len()
    );
    client.write_all(request.as_bytes()).await.unwrap();
    client
}

pub async fn probe(client: &mut TcpStream) -> String {
    client.write_all(b"GET /healthz HTTP/1.1\r\nhost: proxy\r\n\r\n").await.unwrap();
    let mut reply = Vec::new();
    while !reply.ends_with(b"}") {
        reply.push(client.read_u8().await.expect("the connection is open"));
    }
    String::from_utf8(reply).unwrap()
}

/// Scripts 3 tokens of output, followed by more comments than the sockets can buffer.
pub fn script_flood(proxy: &ProxyFixture) {
    let comments = format!(": {}\n\n", "y".repeat(4000)).repeat(4000);
    proxy.stream(&[&text_event("twelve bytes"), &comments, WAIT]);
}
