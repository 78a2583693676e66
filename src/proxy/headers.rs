//! What crosses the proxy beside the bodies.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, header};

use super::request::fold;
use super::sharing::Sharing;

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
const NOT_UPSTREAM: [&str; 8] = [
    "authorization",
    "x-api-key",
    "api-key",
    "host",
    "expect",
    "content-length",
    "content-encoding",
    "x-request-id",
];

/// Whether no flag can let a client's header through: it holds a key, describes one connection, or
/// is the proxy's to set.
pub fn is_reserved(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    is_for_one_hop(&name) || NOT_UPSTREAM.contains(&name.as_str())
}

fn is_for_one_hop(name: &str) -> bool {
    HOP_BY_HOP.contains(&name) || name.starts_with("x-keyward-")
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

/// The path and query for the upstream. A parameter is left out if it holds the customer's key, if
/// it steers the server, or if a server might let it overrule the `model` or `stream` that the proxy
/// checked in the body.
pub fn target(head: &Parts, key: &str, sharing: &Sharing) -> String {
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
        head.uri.query().into_iter().flat_map(|query| query.split('&')).filter(is_kept).collect();
    if pairs.is_empty() {
        head.uri.path().to_owned()
    } else {
        format!("{}?{}", head.uri.path(), pairs.join("&"))
    }
}
