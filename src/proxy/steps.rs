//! The steps of one request, from its route to the start of its reply.
//!
//! Each step borrows the [`Call`], and ends it early by returning a [`Stop`]. Only `respond` turns
//! the outcome into a reply.

use std::sync::Arc;

use axum::body::Bytes;
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

use super::bill::Bill;
use super::call::Call;
use super::cors::Cors;
use super::readiness::Readiness;
use super::relay::{Answer, relay};
use super::reports::Reports;
use super::request::{Request, Rules};
use super::route::{Route, model_id};
use super::shutdown::Shutdown;
use super::stop::Stop;
use super::timing::Timing;
use super::upstream::Upstreams;
use super::usage::Api;
use super::{body, headers, models};
use crate::wire::gateway;
use crate::wire::verdict::VerifyRequest;

pub struct Proxy {
    pub reports: Arc<Reports>,
    pub upstreams: Upstreams,
    pub rules: Rules,
    pub readiness: Readiness,
    pub cors: Cors,
    pub timing: Timing,
    pub shutdown: Shutdown,
}

enum Reply {
    Own(Response),
    Upstream(Answer),
}

impl Proxy {
    pub async fn handle(&self, request: hyper::Request<Incoming>) -> Response {
        if self.cors.answers(request.method()) {
            // A preflight never reaches `respond`, so it is logged here.
            Call::new(&self.reports, None).status = StatusCode::OK.as_u16();
        }
        self.cors.around(request, |request| self.respond(request)).await
    }

    async fn respond(&self, request: hyper::Request<Incoming>) -> Response {
        let (head, body) = request.into_parts();
        let route = match Route::of(&head.method, head.uri.path()) {
            Some(Route::Health) => return json_reply(&json!({ "ok": true })),
            Some(Route::Ready) => return self.readiness.reply(&self.reports).await,
            route => route,
        };

        let mut call = Call::new(&self.reports, route);
        let outcome = self.shutdown.bound(self.run(&mut call, route, head, body)).await;

        let mut own_headers = std::mem::take(&mut call.limit_headers);
        call.add_request_id(&mut own_headers);
        headers::repeat_request_id(&mut own_headers);
        let mut response = match outcome {
            Err(stop) => call.stop(&stop),
            Ok(Reply::Own(response)) => {
                call.status = response.status().as_u16();
                response
            }
            // An answer is still passing long after this function returns, so it keeps the call.
            Ok(Reply::Upstream(answer)) => relay(call, answer, self.upstreams.key()),
        };
        response.headers_mut().extend(own_headers);
        response
    }

    async fn run(
        &self,
        call: &mut Call,
        route: Option<Route>,
        head: Parts,
        body: Incoming,
    ) -> Result<Reply, Stop> {
        let route = route.ok_or(Stop::NoRoute)?;
        let key = headers::customer_key(&head.headers).ok_or(Stop::NoKey)?;
        Ok(match route.api() {
            None if route == Route::Model => {
                Reply::Own(show_model(call, key, head.uri.path()).await?)
            }
            None => Reply::Own(json_reply(&models::list(&allowed_slugs(call, key).await?))),
            Some(api) => Reply::Upstream(self.forward(call, route, api, key, head, body).await?),
        })
    }

    async fn forward(
        &self,
        call: &mut Call,
        route: Route,
        api: Api,
        key: SecretString,
        head: Parts,
        body: Incoming,
    ) -> Result<Answer, Stop> {
        // 1. Read the body, which names the model and so the upstream.
        let (body, room) = body::read(body).await?;
        let request = Request::scan(api, body, &self.rules)
            .map_err(|message| Stop::InvalidBody { message })?;
        let (model, size, sharing) = (request.model.clone(), request.size, &self.rules.sharing);
        let Some(server) = self.upstreams.serving(&model) else {
            return refuse_unserved(call, key, model).await;
        };
        let mut upstream_headers =
            headers::for_upstream(&head.headers, key.expose_secret(), sharing);
        let target = headers::target(route, &head.uri, key.expose_secret(), sharing);

        // 2. Verify the key, and reserve the call's tokens. A call that only counts reserves none, so
        // it is neither settled nor recorded.
        let only_counts = route == Route::CountTokens;
        let tokens = (!only_counts).then(|| size.reserved());
        let admitted = call.admit(VerifyRequest { key, model: Some(model), tokens }).await;
        let verdict =
            admitted.map_err(|stop| if only_counts { stop } else { stop.of_call(size) })?;
        // The model may take minutes, and other calls need the room for unverified bodies.
        drop((room, head));
        let mut cache_salt = None;
        if let Some((holder, grant)) = verdict.admitted() {
            upstream_headers.extend(gateway::identity_headers(holder));
            call.limit_headers = gateway::limit_headers(grant);
            cache_salt = sharing.cache_salt(holder.group_id.as_str());
        }
        call.add_request_id(&mut upstream_headers);

        // 3. Send it on, and wait for the head of the reply.
        let (hides_usage, prompt_estimate) = (request.adds_usage, size.prompt);
        let body = Bytes::from(request.into_body(cache_salt));
        call.bill = if only_counts { Bill::OnlyCounting } else { Bill::Sent { prompt_estimate } };
        let sent = self.upstreams.send(server, api, &target, upstream_headers, body).await;
        call.bill = match &sent {
            _ if only_counts => Bill::OnlyCounting,
            Ok(reply) if reply.status().is_success() => Bill::Answered { prompt_estimate },
            _ => Bill::UpstreamFailed,
        };
        let mut reply = sent
            .map_err(|error| Stop::UpstreamUnreachable { cause: error.root_cause().to_string() })?;
        if reply.status() == StatusCode::UNAUTHORIZED {
            return Err(Stop::UpstreamRefusedProxy);
        }
        *reply.headers_mut() = headers::for_client(reply.headers(), sharing);
        let (heartbeat, deadline) = (self.timing.heartbeat, self.shutdown.deadline());
        Ok(Answer { reply, api, answers: size.answers, hides_usage, heartbeat, deadline })
    }
}

async fn show_model(call: &mut Call, key: SecretString, path: &str) -> Result<Response, Stop> {
    let slugs = allowed_slugs(call, key).await?;
    let slug = model_id(path).filter(|id| slugs.contains(id)).ok_or(Stop::ModelNotListed)?;
    Ok(json_reply(&models::entry(&slug)))
}

/// An immediate 404 would let anybody find out which models are served. So the key is verified
/// first, and only one that may call the model is told that nothing serves it.
async fn refuse_unserved(call: &mut Call, key: SecretString, slug: String) -> Result<Answer, Stop> {
    if !allowed_slugs(call, key).await?.contains(&slug) {
        return Err(Stop::ModelNotAllowed);
    }
    call.subject.model = Some(slug);
    Err(Stop::ModelNotServed)
}

/// The question names no model, so it spends nothing of the key's limits.
async fn allowed_slugs(call: &mut Call, key: SecretString) -> Result<Vec<String>, Stop> {
    let verdict = call.admit(VerifyRequest { key, model: None, tokens: None }).await?;
    let models = verdict.grant.into_iter().flat_map(|grant| grant.effective_models);
    Ok(models.map(|model| model.slug).collect())
}

fn json_reply(value: &Value) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], value.to_string()).into_response()
}
