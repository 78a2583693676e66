//! Converts a verdict to the HTTP response that a customer sees. Forward auth and `keyward proxy`
//! share it.

use axum::Extension;
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use secrecy::SecretString;
use serde::Serialize;
use serde_json::{Value, json};
use utoipa::ToSchema;

use super::json::Json;
use super::verdict::{Grant, Holder, Verdict, VerdictCode, VerdictReason};
use crate::domain::id::GroupId;
use crate::domain::limits::LimitType;
use crate::domain::money::{BudgetUnit, EffectiveBudget};

pub const CREDENTIAL_HEADER: &str = "x-keyward-credential";
pub const MODEL_HEADER: &str = "x-keyward-model";
/// Model SDKs sleep for the whole `Retry-After`, which can be hours for a daily limit. Above this
/// many seconds, `x-should-retry: false` makes them fail immediately instead.
const MAX_RETRY_AFTER_SECONDS: i64 = 60;
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// An error body in the shape that OpenAI's and Anthropic's SDKs parse.
#[derive(Serialize, ToSchema)]
pub struct GateRefusal {
    /// Always `error`.
    #[serde(rename = "type")]
    kind: &'static str,
    pub error: GateError,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct GateError {
    message: String,
    #[serde(rename = "type")]
    kind: &'static str,
    code: String,
}

impl GateError {
    pub fn new(status: StatusCode, code: impl ToString, message: impl ToString) -> Self {
        let kind = match status.as_u16() {
            401 => "authentication_error",
            402 => "insufficient_quota",
            403 => "permission_error",
            404 => "not_found_error",
            429 => "rate_limit_error",
            500.. => "api_error",
            _ => "invalid_request_error",
        };
        Self { message: message.to_string(), kind, code: code.to_string() }
    }

    fn into_response(self, status: StatusCode) -> Response {
        let code = Extension(RejectionCode(self.code.clone()));
        (status, code, Json(GateRefusal { kind: "error", error: self })).into_response()
    }

    /// The data of an error event on the Responses API. Some SDKs read the nested error and some
    /// the flat fields, and Vercel's rejects an event without a sequence number.
    pub fn responses_event(&self, sequence_number: u64) -> Value {
        json!({
            "type": "error",
            "sequence_number": sequence_number,
            "code": self.code,
            "message": self.message,
            "param": null,
            "error": self,
        })
    }
}

/// The `code` of an error body, as a response extension for the access log.
#[derive(Clone)]
pub struct RejectionCode(pub String);

pub fn error_response(status: StatusCode, code: impl ToString, message: impl ToString) -> Response {
    GateError::new(status, code, message).into_response(status)
}

/// The API whose error types a customer's SDK expects. They differ only for a 402.
#[derive(Clone, Copy, PartialEq)]
pub enum ErrorDialect {
    OpenAi,
    Anthropic,
}

/// The value after `Bearer` or `Api-Key`, which are case-insensitive.
pub fn strip_auth_scheme(value: &HeaderValue) -> Option<&str> {
    let (scheme, secret) = str::from_utf8(value.as_bytes()).ok()?.trim_ascii().split_once(' ')?;
    let is_known = ["Api-Key", "Bearer"].iter().any(|known| known.eq_ignore_ascii_case(scheme));
    is_known.then(|| secret.trim_ascii())
}

pub fn customer_key(headers: &HeaderMap) -> Option<SecretString> {
    let bare = || str::from_utf8(headers.get("x-api-key")?.as_bytes()).ok();
    let key = headers.get(header::AUTHORIZATION).and_then(strip_auth_scheme).or_else(bare)?;
    (!key.is_empty()).then(|| key.into())
}

/// The response for a verdict that is not valid. The customer reads it, so it names no group.
/// `advice` is appended to the message.
pub fn rejection(verdict: &Verdict, dialect: ErrorDialect, advice: Option<&str>) -> Response {
    let (status, message) = match verdict.code {
        VerdictCode::Revoked => {
            (StatusCode::UNAUTHORIZED, "This API key has been revoked".to_owned())
        }
        VerdictCode::Expired => (StatusCode::UNAUTHORIZED, "This API key has expired".to_owned()),
        VerdictCode::Disabled => (StatusCode::FORBIDDEN, "This API key is paused".to_owned()),
        VerdictCode::ModelNotAllowed if verdict.reason == Some(VerdictReason::NoPrice) => (
            StatusCode::FORBIDDEN,
            "This model has no price for this kind of request, so an API key with a budget may not use it".to_owned(),
        ),
        VerdictCode::UsageExceeded if let Some(budget) = &verdict.budget => {
            (StatusCode::PAYMENT_REQUIRED, describe_exhausted_budget(verdict, budget))
        }
        VerdictCode::RateLimited if let Some(budget) = &verdict.budget => {
            let whose = whose(verdict, budget.source_key.is_some(), budget.declared_by());
            let message = format!("Calls in progress hold the rest of {whose} budget. Retry shortly");
            (StatusCode::TOO_MANY_REQUESTS, message)
        }
        VerdictCode::ModelNotAllowed => {
            (StatusCode::FORBIDDEN, "This API key may not use this model".to_owned())
        }
        VerdictCode::RateLimited | VerdictCode::UsageExceeded => {
            (StatusCode::TOO_MANY_REQUESTS, describe_limit(verdict))
        }
        VerdictCode::NotFound | VerdictCode::Valid => (
            StatusCode::UNAUTHORIZED,
            "The API key is missing or unknown. Send a valid API key, as `Authorization: Bearer KEY`".to_owned(),
        ),
    };
    let message = advice.map(|advice| format!("{message}. {advice}")).unwrap_or(message);
    let mut error = GateError::new(status, verdict.code, message);
    if status == StatusCode::PAYMENT_REQUIRED && dialect == ErrorDialect::Anthropic {
        error.kind = "billing_error";
    }
    let mut response = error.into_response(status);
    let headers = response.headers_mut();
    if status == StatusCode::UNAUTHORIZED {
        headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    if let Some(wait) = verdict.retry_after_seconds {
        headers.insert(header::RETRY_AFTER, wait.into());
        if wait > MAX_RETRY_AFTER_SECONDS || verdict.retryable == Some(false) {
            headers.insert("x-should-retry", HeaderValue::from_static("false"));
        }
    }
    response
}

/// Whose usage the exceeded limit or budget counts.
fn whose(verdict: &Verdict, is_keys_own: bool, declarer: &GroupId) -> &'static str {
    // 0.3 does not send `pooled`.
    let is_inherited = || verdict.holder.as_ref().is_some_and(|it| it.group_id != *declarer);
    if is_keys_own {
        "this API key's own"
    } else if verdict.pooled.unwrap_or_else(is_inherited) {
        "a parent account's"
    } else {
        "the account's"
    }
}

/// It has no amounts, since the budget may be pooled with other customers.
fn describe_exhausted_budget(verdict: &Verdict, effective: &EffectiveBudget) -> String {
    let is_keys_own = effective.source_key.is_some();
    let whose = whose(verdict, is_keys_own, effective.declared_by());
    match effective.budget.unit {
        BudgetUnit::Total if !is_keys_own => {
            format!("Insufficient credit: {whose} balance does not cover this call")
        }
        BudgetUnit::Total => format!("Budget exceeded: {whose} budget does not cover this call"),
        BudgetUnit::Month => format!(
            "Monthly budget exceeded: {whose} budget does not cover this call. It resets on the first of the month, UTC"
        ),
        BudgetUnit::Day => format!(
            "Daily budget exceeded: {whose} budget does not cover this call. It resets at midnight UTC"
        ),
    }
}

fn describe_limit(verdict: &Verdict) -> String {
    let summary = if verdict.retryable == Some(false) {
        "Request is too large for the limit"
    } else if verdict.code == VerdictCode::RateLimited {
        "Rate limit exceeded"
    } else {
        "Usage limit exceeded"
    };
    let Some(effective) = &verdict.limit else { return summary.to_owned() };
    let whose = whose(verdict, effective.source_key.is_some(), effective.declared_by());
    format!("{summary}: {} ({whose} limit)", effective.limit)
}

/// Headers that identify the customer to the upstream service.
pub fn identity_headers(holder: &Holder) -> HeaderMap {
    let identity = [
        ("x-keyward-prefix", holder.prefix.as_str()),
        ("x-keyward-group", holder.group_id.as_str()),
        ("x-keyward-customer", &holder.external_entity_id),
    ];
    let mut headers = HeaderMap::new();
    for (name, text) in identity {
        let value = HeaderValue::try_from(utf8_percent_encode(text, RESERVED).to_string());
        headers.extend(value.ok().map(|value| (HeaderName::from_static(name), value)));
    }
    headers
}

/// The `x-ratelimit-*` headers: for each type, the limit with the least remaining.
pub fn limit_headers(grant: &Grant) -> HeaderMap {
    let names = [
        (LimitType::Request, "x-ratelimit-limit-requests", "x-ratelimit-remaining-requests"),
        (LimitType::Token, "x-ratelimit-limit-tokens", "x-ratelimit-remaining-tokens"),
    ];
    let mut headers = HeaderMap::new();
    for (kind, limit, remaining) in names {
        let of_kind = grant
            .allowances
            .iter()
            .flatten()
            .filter(|allowance| allowance.limit.limit.kind == kind);
        if let Some(tightest) = of_kind.min_by_key(|allowance| allowance.remaining) {
            headers.insert(limit, tightest.limit.limit.threshold.into());
            headers.insert(remaining, tightest.remaining.into());
        }
    }
    headers
}
