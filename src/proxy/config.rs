//! The proxy's configuration, which the CLI builds from its flags.

use std::sync::Arc;
use std::time::Duration;

use axum::http::HeaderValue;

use super::metering::outbox::Outbox;
use super::overload::Overload;
use super::request::RequestRules;
use super::upstream::client::UpstreamClient;

pub struct ProxyConfig {
    pub outbox: Arc<Outbox>,
    pub overload: Arc<Overload>,
    pub upstreams: UpstreamClient,
    pub rules: RequestRules,
    /// The origins that browsers may call from, or `*` for any. Empty disables CORS.
    pub cors_origins: Vec<HeaderValue>,
    /// How long a stream may be idle before the proxy sends a keep-alive comment.
    pub heartbeat: Option<Duration>,
    pub timeouts: ClientTimeouts,
}

/// How long the proxy waits for its clients.
#[derive(Clone, Copy)]
pub struct ClientTimeouts {
    /// How long a client may read none of a pending response.
    pub write: Duration,
    /// How long a connection may wait for its next request.
    pub idle: Duration,
    /// How long open calls may continue after shutdown begins. `None` lets them all finish.
    pub drain: Option<Duration>,
}

impl Default for ClientTimeouts {
    fn default() -> Self {
        Self {
            write: Duration::from_secs(60),
            // Load balancers commonly keep an idle connection for a minute. If the proxy closed it
            // first, a request sent at that moment would fail.
            idle: Duration::from_secs(120),
            drain: None,
        }
    }
}
