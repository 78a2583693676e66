//! The API's error type, and its conversion to a status and a body.
//!
//! No message quotes the request, which may contain a key.

use std::sync::Arc;

use axum::http::{HeaderValue, header};
use axum::response::{IntoResponse, Response};

use crate::domain::group::LimitConflict;
use crate::domain::json::InvalidInput;
use crate::domain::key::InvalidKey;
use crate::domain::workspace::SignatureError;
use crate::service::ReportError;
use crate::store::StoreError;
use crate::wire::error::{Code, ErrorBody};
use crate::wire::gateway::GateError;
use crate::wire::json::Json;

const PREFIX_ROUTES_HINT: &str =
    "POST /v1/gateway/api_keys/revoke and /v1/gateway/api_keys?prefix= accept any prefix";

pub type ApiResult<T> = Result<Json<T>, ApiError>;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("Missing or malformed credential")]
    MissingCredential,
    #[error("Unknown or revoked credential")]
    InvalidCredential,
    #[error("This credential's scope does not allow this request")]
    ScopeTooNarrow,
    #[error("This group belongs to another workspace")]
    ForeignGroup,
    #[error("Must configure a public key before registering API keys")]
    NoPublicKey,
    #[error("Signature verification failed")]
    Signature(#[from] SignatureError),
    #[error("{0}")]
    Invalid(String),
    #[error(transparent)]
    Key(#[from] InvalidKey),
    #[error("key prefix (its first 16 characters) is already registered in this workspace")]
    PrefixTaken,
    #[error("this digest is already adopted in this workspace")]
    DigestTaken,
    #[error("metadata.external_entity_id is already used by a group in this workspace")]
    ExternalIdTaken,
    #[error("Child group exceeds parent group limit.")]
    ExceedsParent(Box<LimitConflict>),
    #[error("id is already used by a credit with another amount, unit or target")]
    CreditIdTaken,
    #[error("Nothing was changed: the group was updated after it was read at expected_revision")]
    RevisionMismatch,
    #[error("Invalid pagination cursor")]
    InvalidCursor,
    #[error("{}", ReportError::InvalidReservationForPrefix)]
    InvalidReservation,
    #[error("No such route")]
    RouteNotFound,
    #[error("No such group")]
    GroupNotFound,
    #[error("No such parent group")]
    ParentNotFound,
    #[error("No such plan group")]
    PlanNotFound,
    #[error("No such key")]
    KeyNotFound,
    #[error(
        "Nothing was done: the path does not end in a key's 16-character prefix, or a gateway truncated it. {PREFIX_ROUTES_HINT}"
    )]
    NotAPrefix,
    #[error(
        "Nothing was done: the path matches several keys, since a gateway may have merged its slashes or left it encoded. {PREFIX_ROUTES_HINT}"
    )]
    AmbiguousPrefix,
    #[error("Method not allowed for this route")]
    MethodNotAllowed,
    #[error("Request body exceeds 256 KiB")]
    TooLarge,
    #[error("Storage is unavailable")]
    Storage(#[from] StoreError),
}

impl From<InvalidInput> for ApiError {
    fn from(InvalidInput(message): InvalidInput) -> Self {
        Self::Invalid(message)
    }
}

impl From<LimitConflict> for ApiError {
    fn from(conflict: LimitConflict) -> Self {
        Self::ExceedsParent(Box::new(conflict))
    }
}

impl From<ReportError> for ApiError {
    fn from(error: ReportError) -> Self {
        match error {
            ReportError::UnknownKey => Self::KeyNotFound,
            ReportError::InvalidReservation => Self::Invalid(error.to_string()),
            ReportError::InvalidReservationForPrefix => Self::InvalidReservation,
            ReportError::Storage(cause) => Self::Storage(cause),
        }
    }
}

impl ApiError {
    pub fn code(&self) -> Code {
        match self {
            Self::MissingCredential | Self::InvalidCredential => Code::Unauthenticated,
            Self::ScopeTooNarrow => Code::ScopeTooNarrow,
            Self::ForeignGroup => Code::ForeignGroup,
            Self::NoPublicKey => Code::PublicKeyMissing,
            Self::Signature(_) => Code::InvalidSignature,
            Self::Invalid(_) | Self::AmbiguousPrefix => Code::InvalidRequest,
            Self::Key(_) => Code::InvalidKey,
            Self::PrefixTaken | Self::DigestTaken => Code::PrefixTaken,
            Self::ExternalIdTaken => Code::ExternalIdTaken,
            Self::ExceedsParent(_) => Code::ExceedsParentLimit,
            Self::CreditIdTaken => Code::CreditIdTaken,
            Self::RevisionMismatch => Code::RevisionMismatch,
            Self::InvalidCursor => Code::InvalidCursor,
            Self::InvalidReservation => Code::InvalidReservation,
            Self::RouteNotFound => Code::RouteNotFound,
            Self::GroupNotFound | Self::ParentNotFound | Self::PlanNotFound => Code::GroupNotFound,
            Self::KeyNotFound | Self::NotAPrefix => Code::KeyNotFound,
            Self::MethodNotAllowed => Code::MethodNotAllowed,
            Self::TooLarge => Code::BodyTooLarge,
            Self::Storage(_) => Code::StorageUnavailable,
        }
    }

    fn hint(&self) -> Option<String> {
        let hint = match self {
            Self::Signature(cause) => return Some(cause.to_string()),
            Self::ExceedsParent(conflict) => {
                let LimitConflict { slug, child, parent } = &**conflict;
                return Some(format!(
                    "For {slug}, group {} would allow {}, but its ancestor {} only {}.",
                    child.0, child.1, parent.0, parent.1.threshold
                ));
            }
            Self::MissingCredential => {
                "Send `Authorization: Api-Key kw_...` with a workspace credential. \
                 A customer's API key is not a credential."
            }
            Self::NoPublicKey => "An operator sets it with `keyward workspace set-public-key`.",
            Self::PrefixTaken => {
                "A revoked key keeps its prefix. Verify the key to see whether it is the registered one. \
                 Keys that share a prefix can be adopted by digest."
            }
            Self::DigestTaken => "A revoked key keeps its digest, so it cannot be adopted again.",
            Self::Storage(StoreError::MissingTable) => {
                "The DynamoDB table that KEYWARD_TABLE names does not exist in this region."
            }
            _ => return None,
        };
        Some(hint.to_owned())
    }

    pub fn to_response(&self, request_id: &str, is_for_customer: bool) -> Response {
        let (code, request_id) = (self.code(), request_id.to_owned());
        let error = is_for_customer.then(|| GateError::new(code.status(), code, self));
        let kind = is_for_customer.then_some("error");
        let body = ErrorBody {
            code,
            message: self.to_string(),
            request_id,
            hint: self.hint(),
            error,
            kind,
        };
        let mut response = (code.status(), Json(body)).into_response();
        let extra = match code {
            Code::StorageUnavailable => Some((header::RETRY_AFTER, "1")),
            Code::Unauthenticated => Some((header::WWW_AUTHENTICATE, "Api-Key, Bearer")),
            _ => None,
        };
        let extra = extra.map(|(name, value)| (name, HeaderValue::from_static(value)));
        response.headers_mut().extend(extra);
        response
    }
}

/// Passes the error to the middleware, which has the request id and writes the log.
impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let mut response = self.code().status().into_response();
        response.extensions_mut().insert(Arc::new(self));
        response
    }
}
