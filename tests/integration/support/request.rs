//! Builds an API request, and converts it to the event that a gateway would send to LambdaRuntime.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_STANDARD, Engine};
use ed25519_dalek::{Signer, SigningKey};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde_json::{Value, json};

/// The AWS front end that delivers a request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Gateway {
    Rest,
    Http,
    /// An HTTP API with its reported quirks: it merges slashes, and truncates the path at a decoded
    /// `?`.
    LossyHttp,
    FunctionUrl,
}

#[derive(Clone, Debug)]
pub struct ApiRequest {
    pub method: String,
    /// The path and query, encoded as on the wire.
    pub target: String,
    pub headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
    pub gateway: Gateway,
    pub base64: bool,
}

pub fn percent_encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

impl ApiRequest {
    /// A path without a leading slash is relative to `/v1/gateway/`.
    pub fn new(method: &str, path: &str) -> Self {
        let target =
            if path.starts_with('/') { path.to_owned() } else { format!("/v1/gateway/{path}") };
        let (headers, body) = Default::default();
        Self {
            method: method.to_owned(),
            target,
            headers,
            body,
            gateway: Gateway::Http,
            base64: false,
        }
    }

    pub fn header(mut self, name: &str, value: &str) -> Self {
        self.headers.insert(name.to_owned(), value.to_owned());
        self
    }

    pub fn with_credential(self, credential: &str) -> Self {
        self.header("authorization", &format!("Api-Key {credential}"))
    }

    pub fn without_header(mut self, header: &str) -> Self {
        self.headers.remove(header);
        self
    }

    pub fn bytes(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self
    }

    pub fn json(self, body: Value) -> Self {
        self.bytes(body.to_string())
    }

    pub fn signed(self, signer: &SigningKey) -> Self {
        let signature = BASE64_STANDARD.encode(signer.sign(&self.body).to_bytes());
        self.header("x-baseten-signature", &signature)
    }

    pub fn through(self, gateway: Gateway) -> Self {
        Self { gateway, ..self }
    }

    pub fn event(&self) -> Value {
        let (path, query) = self.target.split_once('?').unwrap_or((&self.target, ""));
        let mut event = match self.gateway {
            Gateway::Http => json!({
                "version": "2.0",
                "rawPath": percent_decode_str(path).decode_utf8_lossy(),
                "rawQueryString": query,
                "requestContext": {"stage": "$default", "requestId": "req-1", "http": {"method": self.method}},
            }),
            Gateway::LossyHttp => {
                let mut event = self.clone().through(Gateway::Http).event();
                let mut path: Vec<char> = event["rawPath"]
                    .as_str()
                    .unwrap()
                    .chars()
                    .take_while(|&ch| ch != '?')
                    .collect();
                path.dedup_by(|a, b| (*a, *b) == ('/', '/'));
                event["rawPath"] = json!(String::from_iter(path));
                event
            }
            Gateway::FunctionUrl => {
                let mut event = self.clone().through(Gateway::Http).event();
                event["rawPath"] = json!(path);
                event["requestContext"]["domainName"] = json!("id.lambda-url.us-east-1.on.aws");
                event
            }
            Gateway::Rest => {
                let mut parameters = BTreeMap::<_, Vec<_>>::new();
                for (name, value) in form_urlencoded::parse(query.as_bytes()) {
                    parameters.entry(name).or_default().push(value);
                }
                json!({
                    "path": path,
                    "httpMethod": self.method,
                    "multiValueQueryStringParameters": parameters,
                    "requestContext": {"stage": "prod", "requestId": "req-1", "httpMethod": self.method},
                })
            }
        };
        let text = std::str::from_utf8(&self.body).ok().filter(|_| !self.base64);
        event["headers"] = json!(self.headers);
        event["isBase64Encoded"] = json!(text.is_none());
        event["body"] =
            json!(text.map_or_else(|| BASE64_STANDARD.encode(&self.body), str::to_owned));
        event
    }
}
