//! One request to the proxy, from its key to the start of its answer.

use std::sync::Arc;

use axum::body::Bytes;
use axum::http::request::Parts;
use axum::http::{HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

use super::ask::{Refused, admit, close};
use super::call::Tab;
use super::relay::relay;
use super::reports::Reports;
use super::request::Request;
use super::upstream::Upstreams;
use super::usage::Api;
use super::{body, headers};
use crate::wire::gate::{self, refuse};
use crate::wire::verdict::{Verdict, VerdictCode};

pub struct Proxy {
    pub reports: Arc<Reports>,
    pub upstreams: Upstreams,
}

fn json_reply(value: &Value) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], value.to_string()).into_response()
}

impl Proxy {
    pub async fn handle(&self, request: hyper::Request<Incoming>) -> Response {
        let (head, body) = request.into_parts();
        let api = match (&head.method, head.uri.path(), Api::at(head.uri.path())) {
            (&Method::GET | &Method::HEAD, "/healthz", _) => {
                return json_reply(&json!({ "ok": true }));
            }
            (&Method::GET, "/v1/models", _) => None,
            (&Method::POST, _, Some(api)) => Some(api),
            _ => return refuse(StatusCode::NOT_FOUND, "ROUTE_NOT_FOUND", "No such route"),
        };
        let tab = Tab::open(&self.reports);
        let request_id = HeaderValue::from_str(&tab.subject.request_id);
        let answered = match (gate::customer_key(&head.headers), api) {
            (None, _) => Err(close(tab, gate::refusal(&Verdict::NOT_FOUND))),
            (Some(key), None) => self.list_models(key, tab).await,
            (Some(key), Some(api)) => self.forward(api, key, head, body, tab).await,
        };
        let mut response = answered.unwrap_or_else(|refused| *refused);
        if let Ok(id) = request_id {
            response.headers_mut().insert("x-request-id", id);
        }
        response
    }

    async fn list_models(&self, key: SecretString, tab: Tab) -> Result<Response, Refused> {
        let (verdict, tab) = admit(&self.reports, key, None, tab).await?;
        let models = verdict.grant.iter().flat_map(|grant| &grant.effective_models);
        let models = models.map(|model| json!({ "id": model.slug, "object": "model", "created": 0, "owned_by": "keyward" }));
        Ok(*close(tab, json_reply(&json!({ "object": "list", "data": models.collect::<Value>() }))))
    }

    async fn forward(
        &self,
        api: Api,
        key: SecretString,
        head: Parts,
        body: Incoming,
        tab: Tab,
    ) -> Result<Response, Refused> {
        let (body, room) = match body::read(body).await {
            Ok(read) => read,
            Err(refused) => return Err(close(tab, *refused)),
        };
        let request = match Request::parse(api, &body) {
            Ok(request) => request,
            Err(message) => {
                return Err(close(
                    tab,
                    refuse(StatusCode::BAD_REQUEST, "INVALID_REQUEST", message),
                ));
            }
        };
        let Some(server) = self.upstreams.serving(&request.model) else {
            return Err(self.refuse_unserved(key, &request.model, tab).await);
        };

        let mut upstream_headers = headers::for_upstream(&head.headers, key.expose_secret());
        let target = headers::target(&head, key.expose_secret());
        let (verdict, mut tab) = admit(&self.reports, key, Some(&request), tab).await?;
        drop((room, head));
        upstream_headers
            .extend(verdict.holder.as_ref().map(gate::identity_headers).unwrap_or_default());
        upstream_headers.extend(
            HeaderValue::from_str(&tab.subject.request_id)
                .map(|id| (header::HeaderName::from_static("x-request-id"), id)),
        );
        let limits = verdict.grant.as_ref().map(gate::limit_headers).unwrap_or_default();

        let hides_usage = request.rewritten.is_some();
        let body = Bytes::from(request.rewritten.unwrap_or(body));
        tab.is_charged = true;
        let mut response =
            match self.upstreams.send(server, api, &target, upstream_headers, body).await {
                Ok(reply) => relay(reply, api, hides_usage, self.upstreams.key(), tab),
                Err(error) => {
                    (tab.is_charged, tab.cause) = (false, Some(error.root_cause().to_string()));
                    *close(
                        tab,
                        refuse(
                            StatusCode::BAD_GATEWAY,
                            "UPSTREAM_FAILED",
                            "The model server cannot be reached",
                        ),
                    )
                }
            };
        response.headers_mut().extend(limits);
        Ok(response)
    }

    /// Only a key that may call the model learns that nothing serves it, and spends nothing on that.
    async fn refuse_unserved(&self, key: SecretString, slug: &str, tab: Tab) -> Refused {
        let (verdict, mut tab) = match admit(&self.reports, key, None, tab).await {
            Ok(admitted) => admitted,
            Err(refused) => return refused,
        };
        if verdict
            .grant
            .iter()
            .flat_map(|grant| &grant.effective_models)
            .any(|model| model.slug == slug)
        {
            tab.subject.model = Some(slug.to_owned());
            close(
                tab,
                refuse(
                    StatusCode::NOT_FOUND,
                    "MODEL_NOT_SERVED",
                    "No server is set up for this model",
                ),
            )
        } else {
            close(
                tab,
                gate::refusal(&Verdict {
                    code: VerdictCode::ModelNotAllowed,
                    ..Verdict::NOT_FOUND
                }),
            )
        }
    }
}
