//! The client's HTTP layer: sends one request and parses its response, whatever the operation.
//!
//! Requests contain keys, so they go only to the configured address: redirects are never followed.

use std::time::Duration;

use anyhow::{Context, Result};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{ClientBuilder, Method, RequestBuilder, Response, StatusCode, Url, redirect};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tower::util::MapResponseLayer;

use super::address::Address;
use super::error::ClientError;
use super::private_key::PrivateKey;
use super::stale_connection;
use crate::domain::workspace::SIGNATURE_HEADER;

pub const JSON: &str = "application/json";

/// An authenticated HTTP client. Paths are relative to `/v1/gateway/`, unless documented otherwise.
pub struct Transport {
    http: reqwest::Client,
    /// Opens a new connection for each request.
    unpooled: reqwest::Client,
    base: String,
}

impl Transport {
    pub fn new(Address(url): Address, credential: &str) -> Result<Self> {
        let mut authorization = HeaderValue::from_str(&format!("Api-Key {}", credential.trim()))
            .ok()
            .context("KEYWARD_API_KEY must contain only the kw_... token, on one line")?;
        authorization.set_sensitive(true);
        let json = HeaderValue::from_static(JSON);

        let headers = HeaderMap::from_iter([(AUTHORIZATION, authorization), (CONTENT_TYPE, json)]);
        let http = || client_builder(&url).default_headers(headers.clone());
        Ok(Self {
            http: http()
                .connector_layer(MapResponseLayer::new(stale_connection::record_new_connection))
                .build()?,
            unpooled: http().pool_max_idle_per_host(0).build()?,
            base: url.as_str().trim_end_matches('/').to_owned(),
        })
    }

    pub fn base(&self) -> &str {
        &self.base
    }

    fn url(&self, path: &str) -> String {
        format!("{}/v1/gateway/{path}", self.base)
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, self.url(path))
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, ClientError> {
        send(self.request(Method::GET, path)).await
    }

    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T, ClientError> {
        send(self.request(Method::DELETE, path)).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, ClientError> {
        send(self.request(Method::POST, path).body(to_json(body)?)).await
    }

    /// Like [`Self::post`], but resends once on a stale connection, so a duplicate of the request
    /// must be tolerable. See [`stale_connection`].
    pub async fn post_with_resend<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, ClientError> {
        let body = to_json(body)?;
        let request = self.request(Method::POST, path).body(body.clone());
        parse_response(
            stale_connection::send(request, || self.unpooled.post(self.url(path)).body(body))
                .await?,
        )
        .await
    }

    pub async fn patch<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, ClientError> {
        send(self.request(Method::PATCH, path).body(to_json(body)?)).await
    }

    /// Signs and posts `body`, which is pre-serialized because the signature covers its exact
    /// bytes.
    pub async fn post_signed<T: DeserializeOwned>(
        &self,
        signer: &PrivateKey,
        path: &str,
        body: String,
        content_type: &'static str,
    ) -> Result<T, ClientError> {
        let request = self.request(Method::POST, path).header(CONTENT_TYPE, content_type);
        send(request.header(SIGNATURE_HEADER, signer.sign(body.as_bytes())).body(body)).await
    }

    /// Like [`Self::get`], for a path outside `/v1/gateway/`.
    pub async fn get_from_root<T: DeserializeOwned>(&self, path: &str) -> Result<T, ClientError> {
        send(self.http.get(format!("{}/{path}", self.base))).await
    }
}

/// Returns a builder for an HTTP client that sends only to `url` and follows no redirects.
pub fn client_builder(url: &Url) -> ClientBuilder {
    let http = reqwest::Client::builder()
        .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .connect_timeout(Duration::from_secs(10))
        .timeout(Duration::from_secs(30));
    // Plain HTTP is for loopback only. Ignore proxy settings, which would send it off this machine,
    // and skip loading root certificates.
    if url.scheme() == "http" { http.no_proxy().tls_certs_only([]) } else { http }
}

/// Parses a `Retry-After` header that is given in seconds.
pub fn retry_after(response: &Response) -> Option<Duration> {
    response.headers().get(RETRY_AFTER)?.to_str().ok()?.parse().ok().map(Duration::from_secs)
}

pub fn to_json(body: &impl Serialize) -> Result<String, ClientError> {
    serde_json::to_string(body).map_err(|_| ClientError::Serialization)
}

async fn send<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, ClientError> {
    parse_response(request.send().await?).await
}

async fn parse_response<T: DeserializeOwned>(response: Response) -> Result<T, ClientError> {
    let status = response.status();
    let retry_after = retry_after(&response);
    let body = response.bytes().await?;
    let unexpected = |_| ClientError::UnexpectedResponse { status, retry_after };
    if status == StatusCode::OK {
        return serde_json::from_slice(&body).map_err(unexpected);
    }
    Err(ClientError::Api {
        status,
        retry_after,
        error: serde_json::from_slice(&body).map_err(unexpected)?,
    })
}
