//! The request handler: takes a call through its phases, up to the start of the response.
//!
//! Each phase borrows the [`CallContext`] and may fail with a [`ProxyError`]. Only
//! [`Handler::handle`] turns the outcome into a response.

use std::sync::Arc;
use std::time::Duration;

use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::OptionFuture;
use hyper::body::Incoming;
use secrecy::{ExposeSecret, SecretString};
use serde_json::Value;

use super::context::CallContext;
use super::error::ProxyError;
use super::metering::bill::BillingState;
use super::metering::outbox::Outbox;
use super::metering::usage::ModelApi;
use super::overload::{Overload, QuotaPermit};
use super::request::body::{self, BodyReader};
use super::request::{RequestRules, ScannedRequest, TokenEstimate};
use super::response::{DrainDeadline, UpstreamResponse, relay};
use super::route::{Route, model_id};
use super::upstream::client::UpstreamClient;
use super::upstream::headers;
use super::{key_info, models};
use crate::domain::key::{MAX_ADOPTED_LENGTH, MIN_HASHED_LENGTH};
use crate::domain::money::CallSize;
use crate::wire::gateway;
use crate::wire::verdict::{Verdict, VerifyRequest};

pub struct Handler {
    pub outbox: Arc<Outbox>,
    pub overload: Arc<Overload>,
    pub upstreams: UpstreamClient,
    pub rules: RequestRules,
    pub heartbeat: Option<Duration>,
}

enum HandlerResponse {
    Local(Response),
    Upstream(UpstreamResponse),
}

impl Handler {
    /// `route` is `None` if no route matches. The call is aborted when `deadline` completes.
    pub async fn handle(
        &self,
        route: Option<Route>,
        request: hyper::Request<Incoming>,
        mut deadline: Option<DrainDeadline>,
    ) -> Response {
        let (head, body) = request.into_parts();
        let mut body = BodyReader::new(&head.headers, body);
        let mut ctx = CallContext::new(&self.outbox, &self.overload, route);
        let outcome = tokio::select! {
            biased;
            Some(()) = OptionFuture::from(deadline.as_mut()) => Err(ProxyError::DrainTimeout),
            outcome = self.run(&mut ctx, route, head, &mut body) => outcome,
        };

        let mut proxy_headers = std::mem::take(&mut ctx.limit_headers);
        ctx.add_request_id(&mut proxy_headers);
        headers::alias_request_id(&mut proxy_headers);
        if body.discard() {
            proxy_headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        let mut response = match outcome {
            Err(error) => ctx.fail(&error),
            Ok(HandlerResponse::Local(response)) => {
                ctx.status = response.status().as_u16();
                response
            }
            // The body is relayed long after this function returns, so it takes the context.
            Ok(HandlerResponse::Upstream(response)) => {
                relay(ctx, response, self.upstreams.key(), deadline)
            }
        };
        response.headers_mut().extend(proxy_headers);
        response
    }

    async fn run(
        &self,
        ctx: &mut CallContext,
        route: Option<Route>,
        head: Parts,
        body: &mut BodyReader,
    ) -> Result<HandlerResponse, ProxyError> {
        let route = route.ok_or(ProxyError::RouteNotFound)?;
        let key = headers::customer_key(&head.headers).ok_or(ProxyError::MissingKey)?;
        if !(MIN_HASHED_LENGTH..=MAX_ADOPTED_LENGTH).contains(&key.expose_secret().chars().count())
        {
            return Err(ProxyError::MalformedKey);
        }
        Ok(match route.api() {
            None if route == Route::Model => {
                HandlerResponse::Local(get_model(ctx, key, head.uri.path()).await?)
            }
            None if route == Route::Key => HandlerResponse::Local(key_info::get(ctx, key).await?),
            None => HandlerResponse::Local(json_response(&models::list(
                &allowed_slugs(ctx, key).await?,
            ))),
            Some(api) => {
                HandlerResponse::Upstream(self.forward(ctx, route, api, key, head, body).await?)
            }
        })
    }

    /// A large body's memory is charged to the key's group, so the key may have to be identified first.
    async fn read_body(
        &self,
        ctx: &mut CallContext,
        key: &SecretString,
        body: &mut BodyReader,
    ) -> Result<(Vec<u8>, Option<QuotaPermit>), ProxyError> {
        if let Some(small) = body.read_small().await? {
            return Ok((small, None));
        }
        let group = match self.overload.group_for_body(key, body.max_length()) {
            Some(group) => group,
            None => {
                let verdict = ctx.admit(VerifyRequest::identify(key.clone())).await?;
                verdict.holder.ok_or(ProxyError::MissingKey)?.group_id
            }
        };
        ctx.identity.group_id = Some(group.clone());
        body.read_large(&self.overload, &group).await
    }

    async fn forward(
        &self,
        ctx: &mut CallContext,
        route: Route,
        api: ModelApi,
        key: SecretString,
        head: Parts,
        body: &mut BodyReader,
    ) -> Result<UpstreamResponse, ProxyError> {
        // 1. Read the body, which names the model and so the upstream.
        let (body, memory_permit) = self.read_body(ctx, &key, body).await?;
        let request = ScannedRequest::scan(api, body, &self.rules)
            .map_err(|message| ProxyError::InvalidBody { message })?;
        let (model, estimate, isolation) =
            (request.model.clone(), request.estimate, &self.rules.isolation);
        let Some(server) = self.upstreams.server_for(&model) else {
            return reject_unserved_model(ctx, key, model).await;
        };
        let mut upstream_headers =
            headers::for_upstream(&head.headers, key.expose_secret(), isolation);
        let target = headers::target(route, &head.uri, key.expose_secret(), isolation);

        // 2. Verify the key and reserve the call's tokens. `count_tokens` reserves none, so it is
        // neither settled nor recorded.
        if self.overload.needs_fresh_verdict(&key) {
            ctx.admit(VerifyRequest::identify(key.clone())).await?;
        }
        let is_count_only = route == Route::CountTokens;
        let verdict = if is_count_only {
            ctx.admit(VerifyRequest { key, model: Some(model), size: CallSize::default() }).await?
        } else {
            reserve(ctx, key, model, estimate).await?
        };
        // The model may take minutes.
        drop(head);
        let mut cache_salt = None;
        if let Some((holder, grant)) = verdict.admitted() {
            upstream_headers.extend(gateway::identity_headers(holder));
            ctx.limit_headers = gateway::limit_headers(grant);
            cache_salt = isolation.cache_salt(holder.group_id.as_str());
        }
        ctx.add_request_id(&mut upstream_headers);

        // 3. Forward the request, and wait for the response headers.
        let (strips_usage_chunk, prompt_estimate) =
            (request.injected_include_usage, estimate.prompt);
        let body = body::with_permit(request.into_body(cache_salt), memory_permit);
        ctx.bill = if is_count_only {
            BillingState::CountOnly
        } else {
            BillingState::Sent { prompt_estimate }
        };
        let sent = self.upstreams.send(server, api, &target, upstream_headers, body).await;
        ctx.bill = match &sent {
            _ if is_count_only => BillingState::CountOnly,
            Ok(response) if response.status().is_success() => {
                BillingState::Responded { prompt_estimate }
            }
            _ => BillingState::UpstreamFailed,
        };
        let mut response = sent.map_err(|error| ProxyError::UpstreamUnreachable {
            cause: error.root_cause().to_string(),
        })?;
        if response.status() == StatusCode::UNAUTHORIZED {
            return Err(ProxyError::UpstreamUnauthorized);
        }
        *response.headers_mut() = headers::for_client(response.headers(), isolation);
        Ok(UpstreamResponse {
            response,
            api,
            answers: estimate.answers,
            strips_usage_chunk,
            heartbeat: self.heartbeat,
        })
    }
}

/// Verifies the key and reserves the estimate. If the default output makes the call larger than a
/// token limit, no retry could succeed, so the prompt is reserved alone.
async fn reserve(
    ctx: &mut CallContext,
    key: SecretString,
    model: String,
    mut estimate: TokenEstimate,
) -> Result<Verdict, ProxyError> {
    if let Some(prompt_only) = estimate.without_default_output() {
        let unverified = ctx.identity.clone();
        let (key, model) = (key.clone(), Some(model.clone()));
        match ctx.admit(VerifyRequest { key, model, size: estimate.call_size() }).await {
            // The log describes the call by its last verdict alone.
            Err(error) if error.exceeded_token_threshold().is_some() => {
                (ctx.identity, estimate) = (unverified, prompt_only);
            }
            outcome => return outcome,
        }
    }
    let request = VerifyRequest { key, model: Some(model), size: estimate.call_size() };
    let outcome = ctx.admit(request).await;
    outcome.map_err(|error| error.with_size_advice(|threshold| estimate.advice(threshold)))
}

async fn get_model(
    ctx: &mut CallContext,
    key: SecretString,
    path: &str,
) -> Result<Response, ProxyError> {
    let slugs = allowed_slugs(ctx, key).await?;
    let slug = model_id(path).filter(|id| slugs.contains(id)).ok_or(ProxyError::ModelNotListed)?;
    Ok(json_response(&models::entry(&slug)))
}

/// An immediate 404 would let anyone enumerate the served models. So the key is verified first, and
/// only a key that may use the model learns that it has no upstream.
async fn reject_unserved_model(
    ctx: &mut CallContext,
    key: SecretString,
    slug: String,
) -> Result<UpstreamResponse, ProxyError> {
    if !allowed_slugs(ctx, key).await?.contains(&slug) {
        return Err(ProxyError::ModelNotAllowed);
    }
    ctx.identity.model = Some(slug);
    Err(ProxyError::ModelNotServed)
}

/// Verifies the key without naming a model, which consumes none of its limits.
async fn allowed_slugs(
    ctx: &mut CallContext,
    key: SecretString,
) -> Result<Vec<String>, ProxyError> {
    let verdict = ctx.admit(VerifyRequest::identify(key)).await?;
    let models = verdict.grant.into_iter().flat_map(|grant| grant.effective_models);
    Ok(models.map(|model| model.slug).collect())
}

pub fn json_response(value: &Value) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], value.to_string()).into_response()
}
