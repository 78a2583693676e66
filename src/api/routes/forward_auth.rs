//! Forward auth, for a reverse proxy that admits a request on any 200.
//!
//! `Authorization` carries the customer's key here, so the proxy's credential has its own header.

use axum::http::HeaderValue;
use axum::response::{IntoResponse, Response};

use crate::api::context::RequestContext;
use crate::api::error::ApiError;
use crate::domain::workspace::CredentialToken;
use crate::service::{self, Billing, Call, KeyLookup};
use crate::wire::gateway::{self, CREDENTIAL_HEADER, ErrorDialect, GateRefusal, MODEL_HEADER};
use crate::wire::json::{DONE, Done};

/// A header that the proxy must set. Some proxies append to a header that the client sent, so a
/// duplicate could be spoofed and is rejected.
fn required_header<'a>(
    context: &'a RequestContext,
    header: &str,
    display_name: &str,
) -> Result<&'a HeaderValue, ApiError> {
    let mut values = context.headers.get_all(header).iter();
    match (values.next(), values.next()) {
        (Some(value), None) if !value.is_empty() => Ok(value),
        _ => Err(ApiError::Invalid(format!(
            "The proxy's configuration must set {display_name} exactly once"
        ))),
    }
}

/// A 401 or 403 would reach the customer, as if its own key were at fault.
fn as_proxy_error(error: ApiError) -> ApiError {
    match error {
        ApiError::MissingCredential | ApiError::InvalidCredential | ApiError::ScopeTooNarrow => {
            let message = "The proxy's X-Keyward-Credential was rejected: it must be an unrevoked \
                           credential with the verify scope";
            ApiError::Invalid(message.to_owned())
        }
        other => other,
    }
}

/// Not every proxy forwards the original path, but Anthropic's API requires this header.
fn dialect(context: &RequestContext) -> ErrorDialect {
    if context.headers.contains_key("anthropic-version") {
        ErrorDialect::Anthropic
    } else {
        ErrorDialect::OpenAi
    }
}

/// Authorise a customer's request
///
/// Accepts any method, and any path below this one. An admitted call is charged one request. If the
/// model has a `per_request` price, the call is also recorded in the ledger at that cost.
#[utoipa::path(
    get,
    path = "/v1/gateway/auth",
    operation_id = "forward_auth",
    tag = "gateway",
    params(
        ("X-Keyward-Credential" = String, Header, description = "A credential with the `verify` scope"),
        ("X-Keyward-Model" = String, Header, description = "The slug to check and charge"),
        ("X-Api-Key" = Option<String>, Header, description = "The customer's key, unless it is in `Authorization`"),
    ),
    responses(
        (status = 200, description = "Admitted, with `X-Keyward-*` and `x-ratelimit-*` headers", body = Done),
        (status = 401, description = "No key, `NOT_FOUND`, `REVOKED` or `EXPIRED`", body = GateRefusal),
        (status = 402, description = "`USAGE_EXCEEDED`, for a budget", body = GateRefusal),
        (status = 403, description = "`DISABLED` or `MODEL_NOT_ALLOWED`", body = GateRefusal),
        (status = 429, description = "`RATE_LIMITED` or `USAGE_EXCEEDED`", body = GateRefusal),
    ),
)]
pub async fn forward_auth(mut context: RequestContext) -> Result<Response, ApiError> {
    let credential = required_header(&context, CREDENTIAL_HEADER, "X-Keyward-Credential")?;
    let token = gateway::strip_auth_scheme(credential).or(credential.to_str().ok());
    context.token = token.and_then(|token| CredentialToken::parse(token.into()));
    let model = String::from_utf8_lossy(
        required_header(&context, MODEL_HEADER, "X-Keyward-Model")?.as_bytes(),
    );

    let key = gateway::customer_key(&context.headers);
    let reads = |lookup: &KeyLookup, reads| lookup.verify_reads(reads, Some(&model));
    let key_match =
        context.authenticate_gateway(key.as_ref(), reads).await.map_err(as_proxy_error)?;
    let billing = Billing::PerRequest { request_id: &context.state.request_id };
    let call = Call { slug: &model, billing };
    let verdict = service::verify(context.store(), key_match, Some(call), || context.now()).await?;
    context.state.verdict.get_or_init(|| verdict.code);

    Ok(match verdict.admitted() {
        Some((holder, grant)) => {
            (gateway::identity_headers(holder), gateway::limit_headers(grant), DONE).into_response()
        }
        None => gateway::rejection(&verdict, dialect(&context), None),
    })
}
