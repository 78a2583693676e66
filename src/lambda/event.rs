//! Turns an API Gateway event into the HTTP request that its client sent.

use axum::body::Body;
use axum::http::{HeaderMap, Method, Request, Uri};
use base64::prelude::{BASE64_STANDARD, Engine};
use lambda_http::aws_lambda_events::apigw::{ApiGatewayProxyRequest, ApiGatewayV2httpRequest};
use serde::Deserialize;
use serde::de::IgnoredAny;

use super::path;

/// No message quotes the event, which may contain a key.
#[derive(Debug, thiserror::Error)]
pub enum MalformedEvent {
    #[error("the event is not an API Gateway proxy event, of a REST API (v1) or an HTTP API (v2)")]
    Unknown,
    #[error("the event says isBase64Encoded, but its body is not base64")]
    NotBase64,
    #[error("the event is for an authorizer, and KEYWARD_AUTHORIZER_WORKSPACE is not set")]
    ForAuthorizer,
    #[error("the event is not a well-formed authorizer event of a REST, HTTP or WebSocket API")]
    NotAuthorizer,
    #[error("the event's methodArn does not name an API and a stage")]
    InvalidMethodArn,
}

/// The top-level fields that tell the kinds of event apart.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Envelope {
    /// HTTP APIs and function URLs send it. REST APIs do not.
    version: Option<String>,
    route_arn: Option<IgnoredAny>,
    method_arn: Option<IgnoredAny>,
}

struct ApiGatewayEvent {
    method: Method,
    path: String,
    query: String,
    headers: HeaderMap,
    body: Option<String>,
    is_base64: bool,
    stage: Option<String>,
    domain: Option<String>,
    request_id: Option<String>,
}

impl From<ApiGatewayV2httpRequest> for ApiGatewayEvent {
    fn from(event: ApiGatewayV2httpRequest) -> Self {
        Self {
            method: event.request_context.http.method,
            path: event.raw_path.unwrap_or_default(),
            query: event.raw_query_string.unwrap_or_default(),
            headers: event.headers,
            body: event.body,
            is_base64: event.is_base64_encoded,
            stage: event.request_context.stage,
            domain: event.request_context.domain_name,
            request_id: event.request_context.request_id,
        }
    }
}

impl From<ApiGatewayProxyRequest> for ApiGatewayEvent {
    fn from(event: ApiGatewayProxyRequest) -> Self {
        let (many, single) =
            (event.multi_value_query_string_parameters, event.query_string_parameters);
        let parameters = if many.is_empty() { single } else { many };
        // `headers` has only the last value of a repeated header.
        let mut headers = event.headers;
        headers.extend(event.multi_value_headers);
        Self {
            method: event.http_method,
            path: event.path.unwrap_or_default(),
            query: form_urlencoded::Serializer::new(String::new())
                .extend_pairs(parameters.iter())
                .finish(),
            headers,
            body: event.body,
            is_base64: event.is_base64_encoded,
            stage: event.request_context.stage,
            domain: event.request_context.domain_name,
            request_id: event.request_context.request_id,
        }
    }
}

fn parse<'a, T: Deserialize<'a>>(json: &'a str) -> Result<T, MalformedEvent> {
    serde_json::from_str(json).map_err(|_| MalformedEvent::Unknown)
}

/// The request, and API Gateway's id for it.
pub fn into_request(
    json: &str,
    base_path: &str,
) -> Result<(Request<Body>, Option<String>), MalformedEvent> {
    let Envelope { version, route_arn, method_arn } = parse(json)?;
    // It would otherwise parse as a request, made of a customer's path and headers.
    if route_arn.or(method_arn).is_some() {
        return Err(MalformedEvent::ForAuthorizer);
    }
    let event: ApiGatewayEvent = match version.as_deref() {
        Some("2.0") => parse::<ApiGatewayV2httpRequest>(json)?.into(),
        _ => parse::<ApiGatewayProxyRequest>(json)?.into(),
    };
    let is_function_url = event.domain.is_some_and(|domain| domain.contains(".lambda-url."));
    let path = if version.is_some() && !is_function_url {
        path::from_decoded(&event.path, event.stage.as_deref(), base_path)
    } else {
        path::from_encoded(&event.path, base_path)
    };
    let body = match event.body.unwrap_or_default() {
        body if event.is_base64 => {
            BASE64_STANDARD.decode(body).map_err(|_| MalformedEvent::NotBase64)?
        }
        body => body.into_bytes(),
    };

    let mut request = Request::new(Body::from(body));
    *request.method_mut() = event.method;
    *request.headers_mut() = event.headers;
    // An invalid URI, such as one over 64 KiB, matches no route.
    *request.uri_mut() = Uri::try_from(path::with_query(path, &event.query)).unwrap_or_default();
    Ok((request, event.request_id))
}
