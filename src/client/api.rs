//! Calls to the API. Requests carry keys, so they go only where they were told to: over
//! TLS or to loopback, and after no redirect.

use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use reqwest::header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Method, RequestBuilder, StatusCode, Url, redirect};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::failure::Failure;
use super::signer::PrivateKey;
use crate::domain::id::GroupId;
use crate::domain::key::Prefix;
use crate::domain::signature::SIGNATURE_HEADER;
use crate::wire::group::GroupView;
use crate::wire::key::{FoundKey, KeyPrefix};
use crate::wire::page::Page;
use crate::wire::verdict::Verdict;

pub struct Client {
    http: reqwest::Client,
    base: String,
}

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
}

/// An address that keys may be sent to.
pub struct Address(Url);

impl Address {
    pub fn parse(url: &str) -> Result<Self> {
        let url = Url::parse(url.trim()).ok().filter(|it| ["http", "https"].contains(&it.scheme()));
        let url = url.context("KEYWARD_URL must start with https://, or http:// for loopback")?;
        ensure!(
            url.scheme() == "https" || is_loopback(&url),
            "KEYWARD_URL must use https: keys are sent over plain HTTP to loopback only"
        );
        let is_bare = url.username().is_empty() && url.query().or(url.fragment()).is_none();
        ensure!(is_bare, "KEYWARD_URL must have no user name, query or fragment");
        Ok(Self(url))
    }
}

impl Client {
    pub fn new(Address(url): Address, credential: &str) -> Result<Self> {
        let mut authorization = HeaderValue::from_str(&format!("Api-Key {}", credential.trim()))
            .ok()
            .context("KEYWARD_API_KEY should hold only the kw_... token, on one line")?;
        authorization.set_sensitive(true);
        let json = HeaderValue::from_static("application/json");

        let mut http = reqwest::Client::builder()
            .default_headers(HeaderMap::from_iter([
                (AUTHORIZATION, authorization),
                (CONTENT_TYPE, json),
            ]))
            .user_agent(concat!("keyward/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10))
            .timeout(Duration::from_secs(30));
        if url.scheme() == "http" {
            // A proxy would carry the plain text off this machine. No certificates are needed.
            http = http.no_proxy().tls_certs_only([]);
        }
        Ok(Self { http: http.build()?, base: url.as_str().trim_end_matches('/').to_owned() })
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.request(method, format!("{}/v1/gateway/{path}", self.base))
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        send(self.request(Method::GET, path)).await
    }

    pub async fn delete<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        send(self.request(Method::DELETE, path)).await
    }

    pub async fn post<T: DeserializeOwned>(&self, path: &str, body: &Value) -> Result<T, Failure> {
        send(self.request(Method::POST, path).body(body.to_string())).await
    }

    pub async fn patch<T: DeserializeOwned>(&self, path: &str, body: &Value) -> Result<T, Failure> {
        send(self.request(Method::PATCH, path).body(body.to_string())).await
    }

    pub async fn find_key(&self, prefix: &Prefix) -> Result<FoundKey, Failure> {
        let found: FoundKey = self.get(&key_path(prefix)).await?;
        if found.key.prefix == *prefix { Ok(found) } else { Err(Failure::QueryLost) }
    }

    /// Without its query the request lists every group, so the reply is never taken on trust.
    pub async fn find_group(&self, external_id: &str) -> Result<Option<GroupId>, Failure> {
        let page: Page<GroupView> =
            self.get(&format!("groups?external_entity_id={}", escape(external_id))).await?;
        if page.items.iter().any(|group| group.metadata.external_entity_id != external_id) {
            return Err(Failure::QueryLost);
        }
        Ok(page.items.into_iter().next().map(|group| group.id))
    }

    pub async fn update_key(&self, prefix: &Prefix, change: &Value) -> Result<FoundKey, Failure> {
        self.patch(&key_path(prefix), change).await
    }

    pub async fn revoke_key(&self, prefix: &Prefix) -> Result<(), Failure> {
        self.post::<Value>("api_keys/revoke", &json!({ "prefix": prefix })).await.map(drop)
    }

    /// Says whose a key is and whether it works, and spends nothing.
    pub async fn identify(&self, key: &SecretString) -> Result<Verdict, Failure> {
        self.post("verify", &json!({ "key": key.expose_secret() })).await
    }

    pub async fn all_pages<T: DeserializeOwned>(&self, path: &str) -> Result<Vec<T>, Failure> {
        let (mut items, mut cursor) = (Vec::new(), Some(String::new()));
        while let Some(at) = cursor {
            let page: Page<T> = self.get(&format!("{path}?limit=1000&cursor={at}")).await?;
            items.extend(page.items);
            cursor = page.pagination.cursor;
            if cursor.as_ref() == Some(&at) {
                return Err(Failure::QueryLost);
            }
        }
        Ok(items)
    }

    async fn post_signed<T: DeserializeOwned>(
        &self,
        signer: &PrivateKey,
        path: &str,
        body: &Value,
    ) -> Result<T, Failure> {
        self.post_signed_text(signer, path, body.to_string(), "application/json").await
    }

    pub async fn post_signed_text<T: DeserializeOwned>(
        &self,
        signer: &PrivateKey,
        path: &str,
        body: String,
        content_type: &'static str,
    ) -> Result<T, Failure> {
        let request = self.request(Method::POST, path).header(CONTENT_TYPE, content_type);
        send(request.header(SIGNATURE_HEADER, signer.sign(body.as_bytes())).body(body)).await
    }

    pub async fn health(&self) -> Result<(), Failure> {
        send::<Value>(self.http.get(format!("{}/healthz", self.base))).await.map(drop)
    }

    pub async fn adopt(
        &self,
        signer: &PrivateKey,
        group: &GroupId,
        body: &Value,
    ) -> Result<Prefix, Failure> {
        let KeyPrefix { prefix } =
            self.post_signed(signer, &format!("groups/{group}/api_keys/adopt"), body).await?;
        Ok(prefix)
    }

    pub async fn register(
        &self,
        signer: &PrivateKey,
        group: &GroupId,
        body: &Value,
    ) -> Result<(), Failure> {
        #[derive(Deserialize)]
        struct Done {
            ok: bool,
        }
        let Done { ok } =
            self.post_signed(signer, &format!("groups/{group}/api_keys/register"), body).await?;
        if ok {
            Ok(())
        } else {
            Err(Failure::Foreign { status: StatusCode::OK, retry_after: None })
        }
    }
}

/// For a query's value or one segment of a path.
pub fn escape(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

fn key_path(prefix: &Prefix) -> String {
    format!("api_keys?prefix={}", escape(prefix.as_str()))
}

async fn send<T: DeserializeOwned>(request: RequestBuilder) -> Result<T, Failure> {
    let response = request.send().await?;
    let status = response.status();
    let seconds = response.headers().get(RETRY_AFTER).and_then(|it| it.to_str().ok()?.parse().ok());
    let retry_after = seconds.map(Duration::from_secs);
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
