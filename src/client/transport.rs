//! Sends one request and reads its reply. It knows no operation.
//!
//! Requests carry keys, so they go only to the given address: no redirect is followed.

use std::time::Duration;

use anyhow::{Context, Result};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{ClientBuilder, Method, RequestBuilder, Response, StatusCode, Url, redirect};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tower::util::MapResponseLayer;

use super::address::Address;
use super::failure::Failure;
use super::resend;
use super::signer::PrivateKey;
use crate::domain::workspace::SIGNATURE_HEADER;

pub const JSON: &str = "application/json";

/// Paths are relative to `/v1/gateway/`, unless a method says otherwise.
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
            .context("KEYWARD_API_KEY should hold only the kw_... token, on one line")?;
        authorization.set_sensitive(true);
        let json = HeaderValue::from_static(JSON);

        let headers = HeaderMap::from_iter([(AUTHORIZATION, authorization), (CONTENT_TYPE, json)]);
        let http = || http_for(&url).default_headers(headers.clone());
        Ok(Self {
            http: http().connector_layer(MapResponseLayer::new(resend::note_opened)).build()?,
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

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        send(self.request(Method::GET, path)).await
    }

    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        send(self.request(Method::DELETE, path)).await
    }

    pub async fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Failure> {
        send(self.request(Method::POST, path).body(to_json(body)?)).await
    }

    /// For a request that does little harm if it arrives twice. See [`resend`].
    pub async fn post_resending<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Failure> {
        let body = to_json(body)?;
        let request = self.request(Method::POST, path).body(body.clone());
        read(resend::send(request, || self.unpooled.post(self.url(path)).body(body)).await?).await
    }

    pub async fn patch<T: DeserializeOwned>(
        &self,
        path: &str,
        body: &impl Serialize,
    ) -> Result<T, Failure> {
        send(self.request(Method::PATCH, path).body(to_json(body)?)).await
    }

    /// The signature covers the body's exact bytes, so the body is given as text.
    pub async fn post_signed<T: DeserializeOwned>(
        &self,
        signer: &PrivateKey,
        path: &str,
        body: String,
        content_type: &'static str,
    ) -> Result<T, Failure> {
        let request = self.request(Method::POST, path).header(CONTENT_TYPE, content_type);
        send(request.header(SIGNATURE_HEADER, signer.sign(body.as_bytes())).body(body)).await
    }

    /// For a path outside `/v1/gateway/`.
    pub async fn get_from_root<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        send(self.http.get(format!("{}/{path}", self.base))).await
    }
}

/// A client whose requests go to `url` and nowhere else.
pub fn http_for(url: &Url) -> ClientBuilder {
    let http = reqwest::Client::builder()
        .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .connect_timeout(Duration::from_secs(10))
        .timeout(Duration::from_secs(30));
    // A proxy would carry plain text off this machine, and plain text needs no certificates.
    if url.scheme() == "http" { http.no_proxy().tls_certs_only([]) } else { http }
}

pub fn retry_after(response: &Response) -> Option<Duration> {
    response.headers().get(RETRY_AFTER)?.to_str().ok()?.parse().ok().map(Duration::from_secs)
}

pub fn to_json(body: &impl Serialize) -> Result<String, Failure> {
    serde_json::to_string(body).map_err(|_| Failure::Unwritable)
}

async fn send<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, Failure> {
    read(request.send().await?).await
}

async fn read<T: DeserializeOwned>(response: Response) -> Result<T, Failure> {
    let status = response.status();
    let retry_after = retry_after(&response);
    let body = response.bytes().await?;
    let foreign = |_| Failure::Foreign { status, retry_after };
    if status == StatusCode::OK {
        return serde_json::from_slice(&body).map_err(foreign);
    }
    Err(Failure::Refused {
        status,
        retry_after,
        error: serde_json::from_slice(&body).map_err(foreign)?,
    })
}
