//! What crosses the proxy beside the bodies.

use axum::http::{HeaderMap, HeaderName, Uri, header};
use secrecy::SecretString;

use super::request::fold;
use super::route::Route;
use super::sharing::Sharing;
use crate::wire::gateway;

/// These describe one connection, and would be untrue of the next.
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
const NOT_UPSTREAM: [&str; 9] = [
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

/// Azure's and LiteLLM's clients have headers of their own for a key. Forward auth does not read
/// those, since a reverse proxy that is not set up to remove them would show the key to its service.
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

/// Whether no flag can let a client's header through: it holds a key, describes one connection, or
/// is the proxy's to set.
pub fn is_reserved(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    is_for_one_hop(&name) || NOT_UPSTREAM.contains(&name.as_str())
}

/// Many model servers allow every origin, so their CORS headers would overrule `--cors-origin`.
fn is_for_one_hop(name: &str) -> bool {
    HOP_BY_HOP.contains(&name)
        || name.starts_with("x-keyward-")
        || name.starts_with("access-control-")
}

fn end_to_end(headers: &HeaderMap, keep: impl Fn(&str, &[u8]) -> bool) -> HeaderMap {
    let named = headers.get_all(header::CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let named: Vec<&str> = named.flat_map(|list| list.split(',')).map(str::trim).collect();
    let crosses = |name: &HeaderName, value: &[u8]| {
        // CGI and WSGI servers read an underscore as a hyphen, so `x_keyward_group` would pass there
        // for the proxy's own header. Names are compared as those servers see them.
        let name = name.as_str().replace('_', "-");
        let is_named = named.iter().any(|listed| listed.eq_ignore_ascii_case(&name));
        !is_for_one_hop(&name) && !is_named && keep(&name, value)
    };
    let kept = headers.iter().filter(|(name, value)| crosses(name, value.as_bytes()));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// Nothing that holds the customer's key, that the proxy sets itself, or that steers the server.
pub fn for_upstream(client: &HeaderMap, key: &str, sharing: &Sharing) -> HeaderMap {
    end_to_end(client, |name, value| {
        !NOT_UPSTREAM.contains(&name)
            && sharing.sends_header(name)
            && !String::from_utf8_lossy(value).contains(key)
    })
}

/// Nothing that describes the operator's account.
pub fn for_client(upstream: &HeaderMap, sharing: &Sharing) -> HeaderMap {
    end_to_end(upstream, |name, _| sharing.shows_header(name))
}

/// Anthropic's SDKs look for a reply's id under another name than OpenAI's do.
pub fn repeat_request_id(reply: &mut HeaderMap) {
    if let Some(id) = reply.get("x-request-id").cloned() {
        reply.insert("request-id", id);
    }
}

/// What follows the upstream's base URL. A parameter is left out if it holds the customer's key, if
/// it steers the server, or if a server might let it overrule the `model` or `stream` that the proxy
/// checked in the body.
pub fn target(route: Route, uri: &Uri, key: &str, sharing: &Sharing) -> String {
    let is_kept = |pair: &&str| {
        form_urlencoded::parse(pair.as_bytes()).all(|(name, value)| {
            let holds_key = name.contains(key) || value.contains(key);
            let name = fold(name);
            !holds_key
                && sharing.sends_parameter(&name)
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
