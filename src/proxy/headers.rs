//! What crosses the proxy beside the bodies.

use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName, header};

use super::request::fold;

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

fn end_to_end(headers: &HeaderMap, keep: impl Fn(&str, &[u8]) -> bool) -> HeaderMap {
    let named = headers.get_all(header::CONNECTION).iter().filter_map(|value| value.to_str().ok());
    let named: Vec<&str> = named.flat_map(|list| list.split(',')).map(str::trim).collect();
    let crosses = |name: &HeaderName, value: &[u8]| {
        // CGI and WSGI servers read an underscore as a hyphen, so `x_keyward_group` would pass there
        // for the proxy's own header. Names are compared as those servers see them.
        let name = name.as_str().replace('_', "-");
        let is_hop = HOP_BY_HOP.contains(&name.as_str())
            || named.iter().any(|listed| listed.eq_ignore_ascii_case(&name));
        !is_hop && !name.starts_with("x-keyward-") && keep(&name, value)
    };
    let kept = headers.iter().filter(|(name, value)| crosses(name, value.as_bytes()));
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

/// Nothing that holds the customer's key, or that the proxy sets itself.
pub fn for_upstream(client: &HeaderMap, key: &str) -> HeaderMap {
    end_to_end(client, |name, value| {
        !NOT_UPSTREAM.contains(&name) && !String::from_utf8_lossy(value).contains(key)
    })
}

/// The upstream's rate limit headers describe the operator's account, and a customer would take them
/// for its own. So they are left out.
pub fn for_client(upstream: &HeaderMap) -> HeaderMap {
    end_to_end(upstream, |name, _| {
        !name.starts_with("x-ratelimit-") && !name.starts_with("anthropic-ratelimit-")
    })
}

/// The path and query for the upstream. A parameter is left out if it holds the customer's key, or
/// if a server might let it overrule the `model` or `stream` that the proxy checked in the body.
pub fn target(head: &Parts, key: &str) -> String {
    let is_kept = |pair: &&str| {
        form_urlencoded::parse(pair.as_bytes()).all(|(name, value)| {
            !value.contains(key)
                && !name.contains(key)
                && !["model", "stream"].iter().any(|checked| fold(&name).starts_with(checked))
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
