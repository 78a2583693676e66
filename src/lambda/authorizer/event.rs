//! Reads an API Gateway authorizer event, of any kind.
//!
//! `aws_lambda_events`' types reject nulls that API Gateway sends, and its proxy types accept these
//! events too. So only the needed fields are read, and the kind is told by the top-level ones.

use std::collections::BTreeMap;

use axum::http::{HeaderMap, HeaderName, HeaderValue, header};
use secrecy::SecretString;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::lambda::event::MalformedEvent;
use crate::wire::gateway::customer_key;

const MODEL_VARIABLE: &str = "keyward_model";
/// API Gateway rejects a policy whose resource is longer.
const MAX_RESOURCE_LENGTH: usize = 512;

/// A JSON object that may be null, as may its values.
type Nullable<T> = Option<BTreeMap<String, Option<T>>>;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RawEvent {
    version: Option<String>,
    #[serde(rename = "type")]
    kind: Option<String>,
    route_arn: Option<String>,
    method_arn: Option<String>,
    authorization_token: Option<String>,
    headers: Nullable<String>,
    multi_value_headers: Nullable<Vec<String>>,
    stage_variables: Nullable<String>,
    request_context: Option<RawContext>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
struct RawContext {
    request_id: Option<String>,
    /// Only a WebSocket API sends it.
    connection_id: Option<IgnoredAny>,
}

/// The form of response that the event's API expects.
pub enum ResponseFormat {
    /// An HTTP API with payload 2.0.
    Simple,
    /// `resource` covers every route of the API's stage.
    Policy { resource: String, is_rest: bool },
}

pub struct AuthorizerEvent {
    pub format: ResponseFormat,
    pub key: Option<SecretString>,
    /// From the stage's variables, which no client can set.
    pub model: Option<String>,
    pub request_id: Option<String>,
}

impl AuthorizerEvent {
    pub fn parse(json: &str) -> Result<Self, MalformedEvent> {
        let event: RawEvent = serde_json::from_str(json).or(Err(MalformedEvent::NotAuthorizer))?;
        let context = event.request_context.unwrap_or_default();
        let format = match (event.version.as_deref(), event.kind.as_deref(), event.method_arn) {
            (Some("2.0"), ..) if event.route_arn.is_some() => ResponseFormat::Simple,
            (version @ (None | Some("1.0")), Some("REQUEST" | "TOKEN"), Some(arn)) => {
                ResponseFormat::Policy {
                    resource: stage_resource(&arn).ok_or(MalformedEvent::InvalidMethodArn)?,
                    is_rest: version.is_none() && context.connection_id.is_none(),
                }
            }
            _ => return Err(MalformedEvent::NotAuthorizer),
        };

        let repeated = present(event.multi_value_headers)
            .flat_map(|(name, values)| values.into_iter().map(move |value| (name.clone(), value)));
        // A `TOKEN` event has the value of one header, and does not say which.
        let token = event.authorization_token.iter().flat_map(|token| {
            [header::AUTHORIZATION.as_str(), "x-api-key"]
                .map(|name| (name.to_owned(), token.clone()))
        });
        let headers = header_map(token.chain(repeated).chain(present(event.headers)));
        let model = present(event.stage_variables).find(|(name, _)| name == MODEL_VARIABLE);
        Ok(Self {
            format,
            key: customer_key(&headers),
            model: model.map(|(_, slug)| slug).filter(|slug| !slug.is_empty()),
            request_id: context.request_id,
        })
    }
}

fn present<T>(object: Nullable<T>) -> impl Iterator<Item = (String, T)> {
    object.into_iter().flatten().filter_map(|(name, value)| Some((name, value?)))
}

/// Skips anything that is not a valid header, since it cannot be the key.
fn header_map(pairs: impl Iterator<Item = (String, String)>) -> HeaderMap {
    let mut headers = HeaderMap::new();
    for (name, value) in pairs {
        if let (Ok(name), Ok(value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) {
            headers.try_append(name, value).ok();
        }
    }
    headers
}

/// `arn:…:API/STAGE/*`. The client chooses the rest of a method ARN, which may be too long for a
/// policy, or contain wildcards or a key.
fn stage_resource(method_arn: &str) -> Option<String> {
    let mut segments = method_arn.splitn(3, '/');
    let (api, stage, _route) = (segments.next()?, segments.next()?, segments.next()?);
    let is_api = api.starts_with("arn:") && api.split(':').nth(2) == Some("execute-api");
    let is_literal = [api, stage].iter().all(|part| !part.is_empty() && !part.contains(['*', '?']));
    let resource = format!("{api}/{stage}/*");
    (is_api && is_literal && resource.len() <= MAX_RESOURCE_LENGTH).then_some(resource)
}
