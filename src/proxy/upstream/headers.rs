//! Filters the headers and query parameters that the proxy forwards, in both directions.

use axum::http::{HeaderMap, HeaderName, Uri, header};
use secrecy::SecretString;

use super::isolation::{IsolationPolicy, fold_case};
use crate::proxy::route::Route;
use crate::wire::gateway;

/// These apply to a single connection, so a proxy must not forward them.
const HOP_BY_HOP: [&str; 9] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
];
/// Request headers that carry a key, or that the proxy handles or sets itself.
const NEVER_FORWARDED: [&str; 9] = [
    "authorization",
    "x-api-key",
    "api-key",
    "x-litellm-api-key",
    "host",
    "expect",
    "content-length",
    "content-encoding",
    "x-request-id",
];

/// Finds the customer's key, including in the headers that Azure's and LiteLLM's clients use.
/// Forward auth does not accept those, since a reverse proxy that is not configured to strip them
/// would leak the key to its backend.
pub fn customer_key(client: &HeaderMap) -> Option<SecretString> {
    let key_in = |name| {
        let value = client.get(name)?;
        let key = gateway::strip_auth_scheme(value).or(str::from_utf8(value.as_bytes()).ok())?;
        (!key.is_empty()).then(|| key.into())
    };
    gateway::customer_key(client)
        .or_else(|| key_in("api-key"))
        .or_else(|| key_in("x-litellm-api-key"))
}

/// Whether a request header is never forwarded, even with `--pass`: it carries a key, is
/// hop-by-hop, or is set by the proxy.
pub fn is_reserved(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    is_hop_by_hop(&name) || NEVER_FORWARDED.contains(&name.as_str())
}

/// Includes the proxy's own headers and CORS headers. Many model servers allow every origin, which
/// would override `--cors-origin`.
fn is_hop_by_hop(name: &str) -> bool {
    HOP_BY_HOP.contains(&name)
        || name.starts_with("x-keyward-")
        || name.starts_with("access-control-")
}

fn end_to_end(headers: &HeaderMap, keep: impl Fn(&str, &[u8]) -> bool) -> HeaderMap {
    let named = headers.get_all(header::CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let named: Vec<&str> = named.flat_map(|list| list.split(',')).map(str::trim).collect();
    let is_forwarded = |name: &HeaderName, value: &[u8]| {
        // CGI and WSGI servers treat an underscore as a hyphen, so `x_keyward_group` would spoof
        // the proxy's own header. Names are compared as those servers see them.
        let name = name.as_str().replace('_', "-");
        let is_named = named.iter().any(|listed| listed.eq_ignore_ascii_case(&name));
        !is_hop_by_hop(&name) && !is_named && keep(&name, value)
    };
    let kept = headers.iter().filter(|(name, value)| is_forwarded(name, value.as_bytes()));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// The request headers to forward: none that contains the customer's key, is set by the proxy, or
/// controls the server.
pub fn for_upstream(client: &HeaderMap, key: &str, isolation: &IsolationPolicy) -> HeaderMap {
    end_to_end(client, |name, value| {
        !NEVER_FORWARDED.contains(&name)
            && isolation.allows_request_header(name)
            && !String::from_utf8_lossy(value).contains(key)
    })
}

/// The response headers to forward: none that describes the operator's account.
pub fn for_client(upstream: &HeaderMap, isolation: &IsolationPolicy) -> HeaderMap {
    end_to_end(upstream, |name, _| isolation.allows_response_header(name))
}

/// Copies `x-request-id`, which OpenAI's SDKs read, to `request-id`, which Anthropic's read.
pub fn alias_request_id(reply: &mut HeaderMap) {
    if let Some(id) = reply.get("x-request-id").cloned() {
        reply.insert("request-id", id);
    }
}

/// The path and query to append to the upstream's base URL. A parameter is stripped if it contains
/// the customer's key, controls the server, or might override the `model` or `stream` that the
/// proxy validated in the body.
pub fn target(route: Route, uri: &Uri, key: &str, isolation: &IsolationPolicy) -> String {
    let is_kept = |pair: &&str| {
        form_urlencoded::parse(pair.as_bytes()).all(|(name, value)| {
            let contains_key = name.contains(key) || value.contains(key);
            let name = fold_case(name);
            !contains_key
                && isolation.allows_parameter(&name)
                && !["model", "stream"].iter().any(|checked| name.starts_with(checked))
        })
    };
    let pairs: Vec<&str> =
        uri.query().into_iter().flat_map(|query| query.split('&')).filter(is_kept).collect();
    if pairs.is_empty() {
        route.upstream_path().to_owned()
    } else {
        format!("{}?{}", route.upstream_path(), pairs.join("&"))
    }
}
