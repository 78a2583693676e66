//! The API's base URL. Requests contain keys, so it must use TLS or be a loopback address.

use std::net::IpAddr;

use anyhow::{Context, Result, ensure};
use reqwest::Url;

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// Whether traffic to `url` is safe from eavesdropping: HTTPS, or HTTP to loopback.
pub fn is_secure(url: &Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url))
}

/// A validated base URL that is safe to send keys to.
pub struct Address(pub(super) Url);

impl Address {
    pub fn parse(url: &str) -> Result<Self> {
        let url =
            Url::parse(url.trim()).ok().filter(|url| ["http", "https"].contains(&url.scheme()));
        let url = url.context("KEYWARD_URL must start with https://, or http:// for loopback")?;
        ensure!(
            is_secure(&url),
            "KEYWARD_URL must use https: plain HTTP is allowed only for loopback"
        );
        let is_bare = url.username().is_empty() && url.query().or(url.fragment()).is_none();
        ensure!(is_bare, "KEYWARD_URL must have no user name, query or fragment");
        Ok(Self(url))
    }
}
