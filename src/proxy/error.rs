//! The errors that end a call before an upstream's response is relayed, and their HTTP responses.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::metering::outbox::Backpressure;
use super::overload::KeyRejection;
use super::telemetry::log::RejectionDetail;
use crate::client::ClientError;
use crate::domain::limits::LimitType;
use crate::wire::gateway::{self, ErrorDialect, RejectionCode, error_response};
use crate::wire::verdict::{Verdict, VerdictCode};

/// The `cause` logged for a call that is aborted at the drain timeout.
pub const DRAIN_TIMEOUT_CAUSE: &str = "the call was still open when --drain-timeout expired";
/// The message sent to that call's client.
pub const RESTARTING_MESSAGE: &str = "The gateway is restarting";

pub enum ProxyError {
    RouteNotFound,
    MissingKey,
    /// No key has this length.
    MalformedKey,
    /// The key was not sent to Keyward, to protect it from a flood.
    KeyRejected(KeyRejection),
    /// The key's group is at `--max-concurrent-per-group`.
    TooManyConcurrentCalls,
    BodyTooLarge,
    /// The connection failed or timed out before the body was complete.
    BodyTruncated,
    /// The group's other requests are using its share of the memory for bodies.
    BodyMemoryExhausted,
    /// The message is sent to the client.
    InvalidBody {
        message: String,
    },
    /// The verify request to Keyward failed or timed out.
    VerifyFailed {
        cause: String,
    },
    /// Keyward's verdict is not `VALID`.
    Denied(Box<Verdict>),
    /// Keyward rejected the call with a code that this release does not know.
    UnknownRejection,
    /// The call alone exceeds a token limit, so retrying can never succeed.
    LargerThanLimit {
        verdict: Box<Verdict>,
        advice: String,
    },
    /// No upstream serves the model, and the key may not use it either.
    ModelNotAllowed,
    /// The key may use the model, but no upstream serves it.
    ModelNotServed,
    /// `GET /v1/models/{id}` named a model that the key may not use.
    ModelNotListed,
    UpstreamUnreachable {
        cause: String,
    },
    /// The upstream returned 401, which is about the operator's key. Forwarding it would tell the
    /// customer that their own key is wrong.
    UpstreamUnauthorized,
    /// The call could not be billed, so it is not served.
    Backpressure(Backpressure),
    /// The proxy is shutting down, and `--drain-timeout` has expired.
    DrainTimeout,
}

impl From<ClientError> for ProxyError {
    fn from(error: ClientError) -> Self {
        Self::VerifyFailed { cause: error.to_string() }
    }
}

impl ProxyError {
    /// If the call was denied for being larger than a token limit, that limit's threshold.
    pub fn exceeded_token_threshold(&self) -> Option<u64> {
        let Self::Denied(verdict) = self else { return None };
        let limit = &verdict.limit.as_ref()?.limit;
        (limit.kind == LimitType::Token && verdict.retryable == Some(false))
            .then_some(limit.threshold)
    }

    /// Adds advice to a denial of a call that is larger than a token limit, since only the proxy
    /// knows what makes the call large. `advice` is given the limit's threshold.
    pub fn with_size_advice(self, advice: impl FnOnce(u64) -> String) -> Self {
        match (self.exceeded_token_threshold(), self) {
            (Some(threshold), Self::Denied(verdict)) => {
                Self::LargerThanLimit { advice: advice(threshold), verdict }
            }
            (_, error) => error,
        }
    }

    /// The response for the client.
    pub fn to_response(&self, dialect: ErrorDialect) -> Response {
        let rejection = |verdict: &Verdict| gateway::rejection(verdict, dialect, None);
        match self {
            Self::RouteNotFound => {
                error_response(StatusCode::NOT_FOUND, "ROUTE_NOT_FOUND", "No such route")
            }
            Self::MissingKey => rejection(&Verdict::NOT_FOUND),
            Self::MalformedKey => logged_as("MALFORMED_KEY", rejection(&Verdict::NOT_FOUND)),
            &Self::KeyRejected(KeyRejection::RepeatedFailure(code)) => logged_as(
                "REPEATED_INVALID_KEY",
                rejection(&Verdict { code, ..Verdict::NOT_FOUND }),
            ),
            Self::KeyRejected(KeyRejection::TooManyUnknownKeys) => retry_shortly(
                "TOO_MANY_UNKNOWN_KEYS",
                "API key verification is temporarily overloaded. Retry shortly",
            ),
            Self::TooManyConcurrentCalls => {
                let message =
                    "Too many concurrent requests for this account. Retry when one has finished";
                let response =
                    error_response(StatusCode::TOO_MANY_REQUESTS, "CONCURRENCY_LIMITED", message);
                ([(header::RETRY_AFTER, "1")], response).into_response()
            }
            Self::UnknownRejection => error_response(
                StatusCode::FORBIDDEN,
                "UNKNOWN_REJECTION",
                "This API key may not make this request",
            ),
            Self::BodyTooLarge => error_response(
                StatusCode::PAYLOAD_TOO_LARGE,
                "BODY_TOO_LARGE",
                "Request body is larger than 64 MiB",
            ),
            Self::BodyTruncated => invalid("Request body was truncated or timed out"),
            Self::BodyMemoryExhausted => retry_shortly(
                "BODY_MEMORY_FULL",
                "Too many concurrent large requests. Retry shortly",
            ),
            Self::InvalidBody { message } => invalid(message),
            Self::VerifyFailed { .. } => {
                unavailable("API key verification is temporarily unavailable")
            }
            Self::DrainTimeout => unavailable(RESTARTING_MESSAGE),
            Self::Backpressure(cause) => {
                let code = match cause {
                    Backpressure::BacklogFull => "BACKLOG_FULL",
                    Backpressure::SpoolUnavailable => "SPOOL_UNAVAILABLE",
                };
                retry_shortly(code, "Usage cannot be recorded at the moment. Retry shortly")
            }
            Self::Denied(verdict) => rejection(verdict),
            Self::LargerThanLimit { verdict, advice } => {
                gateway::rejection(verdict, dialect, Some(advice))
            }
            Self::ModelNotAllowed => {
                rejection(&Verdict { code: VerdictCode::ModelNotAllowed, ..Verdict::NOT_FOUND })
            }
            Self::ModelNotServed => error_response(
                StatusCode::NOT_FOUND,
                "MODEL_NOT_SERVED",
                "No model server is configured for this model",
            ),
            Self::ModelNotListed => error_response(
                StatusCode::NOT_FOUND,
                "MODEL_NOT_FOUND",
                "Model not found for this API key",
            ),
            Self::UpstreamUnreachable { .. } => error_response(
                StatusCode::BAD_GATEWAY,
                "UPSTREAM_FAILED",
                "The model server is unreachable",
            ),
            Self::UpstreamUnauthorized => error_response(
                StatusCode::BAD_GATEWAY,
                "UPSTREAM_FAILED",
                "The model server rejected the gateway's credentials. Your API key is not the cause",
            ),
        }
    }

    pub fn rejection_detail(&self) -> Option<RejectionDetail> {
        let (Self::Denied(verdict) | Self::LargerThanLimit { verdict, .. }) = self else {
            return None;
        };
        (verdict.limit.clone().map(RejectionDetail::Limit))
            .or(verdict.budget.clone().map(RejectionDetail::Budget))
            .or(verdict.reason.map(RejectionDetail::Reason))
    }

    /// Detail for the log. Clients never see it, since it may describe the operator's network.
    pub fn cause(&self) -> Option<&str> {
        match self {
            Self::VerifyFailed { cause } | Self::UpstreamUnreachable { cause } => Some(cause),
            Self::UpstreamUnauthorized => Some("the upstream rejected KEYWARD_UPSTREAM_KEY"),
            Self::DrainTimeout => Some(DRAIN_TIMEOUT_CAUSE),
            _ => None,
        }
    }
}

/// The client gets the response that Keyward's verdict would have caused, and only the log and the
/// metrics show that Keyward was not asked.
fn logged_as(code: &str, mut response: Response) -> Response {
    response.extensions_mut().insert(RejectionCode(code.to_owned()));
    response
}

fn invalid(message: &str) -> Response {
    error_response(StatusCode::BAD_REQUEST, "INVALID_REQUEST", message)
}

fn unavailable(message: &str) -> Response {
    retry_shortly("UNAVAILABLE", message)
}

fn retry_shortly(code: &str, message: &str) -> Response {
    let response = error_response(StatusCode::SERVICE_UNAVAILABLE, code, message);
    ([(header::RETRY_AFTER, "1")], response).into_response()
}
