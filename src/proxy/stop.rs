//! The reasons why the proxy ends a call before an upstream has answered it, and the reply to each.

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use super::request::Size;
use crate::domain::limits::LimitType;
use crate::wire::gateway::{error_response, rejection, rejection_with_advice};
use crate::wire::verdict::{Verdict, VerdictCode};

/// For the log line of a call that the drain ends.
pub const OVERDUE: &str = "the call was still open at the end of --drain-timeout";
/// For that call's client.
pub const RESTARTING: &str = "The gateway is restarting";

pub enum Stop {
    NoRoute,
    NoKey,
    BodyTooLarge,
    /// The connection failed, or the time for the body ran out.
    BodyCutShort,
    /// Other calls' bodies take all the memory that is set aside for unverified ones.
    NoRoomForBody,
    /// The message is for the client.
    InvalidBody {
        message: String,
    },
    /// Keyward failed, or was too slow.
    NoVerdict {
        cause: String,
    },
    /// Keyward's verdict is not `VALID`.
    Refused(Box<Verdict>),
    /// The call is larger than a limit on tokens, so no wait would get it admitted.
    NeverFits {
        verdict: Box<Verdict>,
        advice: String,
    },
    /// No upstream serves the model, and the key may not call it either.
    ModelNotAllowed,
    /// The key may call the model, but no upstream serves it.
    ModelNotServed,
    /// The model that was asked about is not in the key's list.
    ModelNotListed,
    UpstreamUnreachable {
        cause: String,
    },
    /// The upstream's 401 is about the operator's key. Passed on, it would tell the customer that
    /// their own key is wrong.
    UpstreamRefusedProxy,
    /// The proxy is stopping, and `--drain-timeout` has passed.
    Overdue,
}

impl Stop {
    /// A verdict can say that a call is too large, but only the proxy knows what makes it so.
    pub fn of_call(self, size: Size) -> Self {
        let Self::Refused(verdict) = self else { return self };
        match verdict.limit.as_ref().map(|hit| &hit.limit) {
            Some(limit) if limit.kind == LimitType::Token && verdict.retryable == Some(false) => {
                Self::NeverFits { advice: size.advice(limit.threshold), verdict }
            }
            _ => Self::Refused(verdict),
        }
    }

    /// What the client is told.
    pub fn reply(&self) -> Response {
        match self {
            Self::NoRoute => {
                error_response(StatusCode::NOT_FOUND, "ROUTE_NOT_FOUND", "No such route")
            }
            Self::NoKey => rejection(&Verdict::NOT_FOUND),
            Self::BodyTooLarge => error_response(
                StatusCode::PAYLOAD_TOO_LARGE,
                "BODY_TOO_LARGE",
                "The body is larger than 64 MiB",
            ),
            Self::BodyCutShort => invalid("The body did not arrive whole"),
            Self::NoRoomForBody => unavailable("Too many large requests are arriving at once"),
            Self::InvalidBody { message } => invalid(message),
            Self::NoVerdict { .. } => unavailable("API keys cannot be checked just now"),
            Self::Overdue => unavailable(RESTARTING),
            Self::Refused(verdict) => rejection(verdict),
            Self::NeverFits { verdict, advice } => rejection_with_advice(verdict, Some(advice)),
            Self::ModelNotAllowed => {
                rejection(&Verdict { code: VerdictCode::ModelNotAllowed, ..Verdict::NOT_FOUND })
            }
            Self::ModelNotServed => error_response(
                StatusCode::NOT_FOUND,
                "MODEL_NOT_SERVED",
                "No server is set up for this model",
            ),
            Self::ModelNotListed => error_response(
                StatusCode::NOT_FOUND,
                "MODEL_NOT_FOUND",
                "This API key has no such model",
            ),
            Self::UpstreamUnreachable { .. } => error_response(
                StatusCode::BAD_GATEWAY,
                "UPSTREAM_FAILED",
                "The model server cannot be reached",
            ),
            Self::UpstreamRefusedProxy => error_response(
                StatusCode::BAD_GATEWAY,
                "UPSTREAM_FAILED",
                "The model server refused the gateway. Your API key is not the cause",
            ),
        }
    }

    /// What only the log is told, since it may describe the operator's network.
    pub fn cause(&self) -> Option<&str> {
        match self {
            Self::NoVerdict { cause } | Self::UpstreamUnreachable { cause } => Some(cause),
            Self::UpstreamRefusedProxy => Some("the upstream refused KEYWARD_UPSTREAM_KEY"),
            Self::Overdue => Some(OVERDUE),
            _ => None,
        }
    }
}

fn invalid(message: &str) -> Response {
    error_response(StatusCode::BAD_REQUEST, "INVALID_REQUEST", message)
}

fn unavailable(message: &str) -> Response {
    let reply = error_response(StatusCode::SERVICE_UNAVAILABLE, "UNAVAILABLE", message);
    ([(header::RETRY_AFTER, "1")], reply).into_response()
}
