//! CORS (`--cors-origin`), which lets web pages on other origins call the proxy.
//!
//! Keys are sent in a header and never in a cookie, so no response allows credentials.

use std::convert::Infallible;
use std::time::Duration;

use axum::http::{HeaderName, HeaderValue, Method, Request};
use axum::response::Response;
use futures_util::FutureExt;
use tower::{Layer, ServiceExt, service_fn};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

/// Browsers hide response headers from scripts unless they are listed.
const EXPOSED_HEADERS: [&str; 9] = [
    "request-id",
    "retry-after",
    "retry-after-ms",
    "x-ratelimit-limit-requests",
    "x-ratelimit-limit-tokens",
    "x-ratelimit-remaining-requests",
    "x-ratelimit-remaining-tokens",
    "x-request-id",
    "x-should-retry",
];
/// By default a browser caches a preflight for 5 seconds, and so would send one before most calls.
const PREFLIGHT_MAX_AGE: Duration = Duration::from_secs(600);

pub struct Cors(Option<CorsLayer>);

impl Cors {
    pub fn new(origins: Vec<HeaderValue>) -> Self {
        let allowed = match origins.as_slice() {
            [] => return Self(None),
            listed if listed.iter().any(|origin| origin == "*") => AllowOrigin::any(),
            _ => AllowOrigin::list(origins),
        };
        let layer = CorsLayer::new()
            .allow_origin(allowed)
            .allow_methods([Method::GET, Method::POST])
            // Each SDK sends headers of its own, and `*` would not cover `Authorization`.
            .allow_headers(AllowHeaders::mirror_request())
            .expose_headers(EXPOSED_HEADERS.map(HeaderName::from_static))
            .max_age(PREFLIGHT_MAX_AGE);
        Self(Some(layer))
    }

    /// Whether a request with this method is handled as a preflight.
    pub fn is_preflight(&self, method: &Method) -> bool {
        self.0.is_some() && method == Method::OPTIONS
    }

    /// Responds to a preflight directly. Passes any other request to `inner`, and adds the CORS
    /// headers to its response.
    pub async fn apply<B, F: Future<Output = Response>>(
        &self,
        request: Request<B>,
        inner: impl Fn(Request<B>) -> F,
    ) -> Response {
        let Some(layer) = &self.0 else { return inner(request).await };
        let service = service_fn(|request| inner(request).map(Ok::<_, Infallible>));
        let Ok(response) = layer.layer(service).oneshot(request).await;
        response
    }
}
