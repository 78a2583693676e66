//! The configured model servers, and the pooled HTTP client that sends requests to them.

use std::time::Duration;

use anyhow::Result;
use axum::body::Bytes;
use axum::http::{HeaderMap, HeaderValue, Method, Request, Response, Uri, header};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder, MaybeHttpsStream};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::crypto::aws_lc_rs;
use rustls::{ClientConfig, RootCertStore};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tower::util::MapResponse;

use super::retry::{TrackedStream, is_safe_to_retry};
use crate::client::RESEND_WINDOW;
use crate::proxy::metering::usage::ModelApi;

/// Caps each connection's buffer in each direction, since a slow reader makes data back up in the
/// proxy.
pub const MAX_BUFFER_BYTES: usize = 32 * 1024;
/// Model servers commonly close an idle connection after 5 seconds, which fails a request sent at
/// that moment. The proxy closes its idle connections sooner.
const POOL_IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

type Stream = MaybeHttpsStream<TokioIo<TcpStream>>;
type Connector =
    MapResponse<HttpsConnector<HttpConnector>, fn(Stream) -> TokioIo<TrackedStream<Stream>>>;

#[derive(Clone)]
pub struct Upstream {
    /// `None` serves every slug that has no upstream of its own.
    pub slug: Option<String>,
    /// The base URL. It ends in the API version, as in OpenAI's SDKs.
    base: String,
}

impl Upstream {
    /// Parses `[SLUG=]URL`. The error never quotes the input.
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let (slug, url) = match text.split_once('=') {
            Some((slug, url)) if !slug.contains("://") => (Some(slug.to_owned()), url),
            _ => (None, text),
        };
        let root = url.trim_end_matches('/');
        let uri = root
            .parse::<Uri>()
            .ok()
            .filter(|uri| matches!(uri.scheme_str(), Some("http" | "https")));
        let uri =
            uri.ok_or("invalid URL; expected a value like http://127.0.0.1:8000 or lab/model=http://127.0.0.1:8000")?;
        if root.contains(['@', '?', '#']) {
            return Err(
                "the URL must have no user name, query or fragment. Put the key in KEYWARD_UPSTREAM_KEY",
            );
        }
        let has_version = uri.path().rsplit('/').next().is_some_and(is_version);
        Ok(Self { slug, base: if has_version { root.to_owned() } else { format!("{root}/v1") } })
    }
}

/// Whether a path segment is an API version, such as `v4`, `v1beta` or `v2alpha1`.
fn is_version(segment: &str) -> bool {
    let is_digit = |character: char| character.is_ascii_digit();
    let number = segment.strip_prefix('v').filter(|number| number.starts_with(is_digit));
    number.is_some_and(|number| ["", "alpha", "beta"].contains(&number.trim_matches(is_digit)))
}

pub struct UpstreamClient {
    servers: Vec<Upstream>,
    /// The operator's key, as the values of `Authorization` and `X-Api-Key`.
    key: Option<[HeaderValue; 2]>,
    client: Client<Connector, Full<Bytes>>,
    /// Opens a new connection for each request. Used for retries.
    unpooled: Client<Connector, Full<Bytes>>,
}

impl UpstreamClient {
    pub fn new(servers: Vec<Upstream>, key: Option<&str>) -> Result<Self> {
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIMEOUT));
        tcp.set_keepalive(Some(Duration::from_secs(60)));
        let provider = aws_lc_rs::default_provider();
        let tls = if servers.iter().any(|server| server.base.starts_with("https")) {
            HttpsConnectorBuilder::new().with_provider_and_platform_verifier(provider)?
        } else {
            let versions = ClientConfig::builder_with_provider(provider.into())
                .with_safe_default_protocol_versions()?;
            HttpsConnectorBuilder::new().with_tls_config(
                versions.with_root_certificates(RootCertStore::empty()).with_no_client_auth(),
            )
        };
        let https = tls.https_or_http().enable_http1().wrap_connector(tcp);
        let connector: Connector = MapResponse::new(https, TrackedStream::wrap);
        let mut builder = Client::builder(TokioExecutor::new());
        builder.pool_timer(TokioTimer::new()).pool_idle_timeout(POOL_IDLE_TIMEOUT);
        let client = builder.http1_max_buf_size(MAX_BUFFER_BYTES).build(connector.clone());
        let unpooled = builder.pool_max_idle_per_host(0).build(connector);

        let secret = |text: &str| {
            let mut value = HeaderValue::from_str(text).map_err(|_| {
                anyhow::anyhow!("KEYWARD_UPSTREAM_KEY must contain only the key, on one line")
            })?;
            value.set_sensitive(true);
            anyhow::Ok(value)
        };
        let key = key
            .map(|key| anyhow::Ok([secret(&format!("Bearer {key}"))?, secret(key)?]))
            .transpose()?;
        Ok(Self { servers, key, client, unpooled })
    }

    /// The operator's key, without the `Bearer` scheme.
    pub fn key(&self) -> Option<HeaderValue> {
        self.key.as_ref().map(|[_, bare]| bare.clone())
    }

    pub fn server_for(&self, slug: &str) -> Option<&Upstream> {
        let named = self.servers.iter().find(|server| server.slug.as_deref() == Some(slug));
        named.or_else(|| self.servers.iter().find(|server| server.slug.is_none()))
    }

    /// Has no timeout, since a model may take any time. Dropping the future or the response cancels
    /// the request.
    pub async fn send(
        &self,
        server: &Upstream,
        api: ModelApi,
        target: &str,
        mut headers: HeaderMap,
        body: Bytes,
    ) -> Result<Response<Incoming>> {
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
        if let Some([bearer, bare]) = &self.key {
            headers.insert(header::AUTHORIZATION, bearer.clone());
            if api == ModelApi::Messages {
                headers.insert("x-api-key", bare.clone());
            }
        }
        let mut request = Request::builder()
            .method(Method::POST)
            .uri(format!("{}{target}", server.base))
            .body(Full::new(body))?;
        *request.headers_mut() = headers;
        self.send_with_retry(request).await
    }

    async fn send_with_retry(&self, request: Request<Full<Bytes>>) -> Result<Response<Incoming>> {
        let mut first = self.client.request(request.clone());
        match timeout(CONNECT_TIMEOUT + RESEND_WINDOW, &mut first).await {
            Ok(Err(error)) if is_safe_to_retry(&error) => {
                Ok(self.unpooled.request(request).await?)
            }
            Ok(response) => Ok(response?),
            Err(_) => {
                // It is too late to retry, so free the copy: it may be large, and the model may
                // take minutes.
                drop(request);
                Ok(first.await?)
            }
        }
    }
}
