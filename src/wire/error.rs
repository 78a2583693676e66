//! The body of every error, and the codes that a client can branch on.

use axum::http::StatusCode;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::gateway::GateError;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, strum::Display)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[strum(serialize_all = "SCREAMING_SNAKE_CASE")]
#[schema(as = ErrorCode)]
pub enum Code {
    InvalidRequest,
    InvalidKey,
    InvalidCursor,
    InvalidReservation,
    InvalidSignature,
    PublicKeyMissing,
    PrefixTaken,
    ExternalIdTaken,
    ExceedsParentLimit,
    CreditIdTaken,
    RevisionMismatch,
    Unauthenticated,
    ScopeTooNarrow,
    ForeignGroup,
    RouteNotFound,
    GroupNotFound,
    KeyNotFound,
    MethodNotAllowed,
    BodyTooLarge,
    StorageUnavailable,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(as = Error)]
pub struct ErrorBody {
    pub code: Code,
    pub message: String,
    /// Also in the request's log line.
    pub request_id: String,
    /// The likely cause, where one is known.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hint: Option<String>,
    /// Set by forward auth, whose errors may reach a customer's SDK.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<GateError>,
    /// `error`, whenever that field is present.
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    pub kind: Option<&'static str>,
}

impl Code {
    pub fn status(self) -> StatusCode {
        match self {
            Self::InvalidRequest
            | Self::InvalidKey
            | Self::InvalidCursor
            | Self::InvalidReservation
            | Self::InvalidSignature
            | Self::PublicKeyMissing
            | Self::PrefixTaken
            | Self::ExternalIdTaken
            | Self::ExceedsParentLimit => StatusCode::BAD_REQUEST,
            Self::CreditIdTaken | Self::RevisionMismatch => StatusCode::CONFLICT,
            Self::Unauthenticated => StatusCode::UNAUTHORIZED,
            Self::ScopeTooNarrow | Self::ForeignGroup => StatusCode::FORBIDDEN,
            Self::RouteNotFound | Self::GroupNotFound | Self::KeyNotFound => StatusCode::NOT_FOUND,
            Self::MethodNotAllowed => StatusCode::METHOD_NOT_ALLOWED,
            Self::BodyTooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::StorageUnavailable => StatusCode::SERVICE_UNAVAILABLE,
        }
    }
}
