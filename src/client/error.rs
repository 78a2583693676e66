//! The client's error type. Its messages are written for CLI users.

use std::fmt;
use std::time::Duration;

use anyhow::anyhow;
use reqwest::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::wire::error::Code;

const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// The API responded with an error.
    #[error("{error}")]
    Api { status: StatusCode, retry_after: Option<Duration>, error: ErrorResponse },
    /// The response is not in the API's format. Its body is never shown, since it may echo the
    /// request.
    #[error("the response ({status}) is not one of Keyward's{}", status_hint(*status))]
    UnexpectedResponse { status: StatusCode, retry_after: Option<Duration> },
    /// The connection failed or timed out.
    #[error("cannot reach KEYWARD_URL: {cause}")]
    Transport { cause: String, never_connected: bool },
    #[error(
        "the response does not match the request: a proxy or gateway in front of Keyward drops or ignores query strings"
    )]
    QueryStripped,
    /// serde's message is omitted, since it could quote a key.
    #[error("cannot serialize the request as JSON")]
    Serialization,
}

fn status_hint(status: StatusCode) -> &'static str {
    match status.as_u16() {
        300..400 => ", and redirects are not followed: check KEYWARD_URL",
        429 | 500.. => "",
        _ => ": check KEYWARD_URL",
    }
}

#[derive(Debug, Deserialize)]
pub struct ErrorResponse {
    /// Not a [`Code`], so that the message is still shown when a newer server sends an unknown
    /// code.
    code: Value,
    message: String,
    hint: Option<String>,
}

impl fmt::Display for ErrorResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.message, self.code.as_str().unwrap_or_default())?;
        // The server's hints are for people who build requests by hand. The CLI builds them itself,
        // so these errors can only mean misconfiguration: name the variable to fix instead.
        let hint = match Code::deserialize(&self.code) {
            Ok(Code::InvalidSignature) => {
                Some("KEYWARD_PRIVATE_KEY does not match the workspace's public key.")
            }
            Ok(Code::Unauthenticated) => {
                Some("KEYWARD_API_KEY must contain only an unrevoked kw_... token.")
            }
            Ok(Code::RouteNotFound) => Some("KEYWARD_URL should end before /v1."),
            _ => self.hint.as_deref(),
        };
        hint.iter().try_for_each(|hint| write!(f, ". {hint}"))
    }
}

impl ClientError {
    /// Builds an API error on the client side, where the client can give a more specific message.
    pub fn local(code: Code, message: &str) -> Self {
        let error = ErrorResponse { code: json!(code), message: message.to_owned(), hint: None };
        Self::Api { status: code.status(), retry_after: None, error }
    }

    /// For a transient error, returns the minimum delay before a retry: the capped `Retry-After`,
    /// or zero. Returns `None` for a permanent error.
    pub fn retry_delay(&self) -> Option<Duration> {
        match *self {
            Self::Transport { .. } => Some(Duration::ZERO),
            Self::QueryStripped | Self::Serialization => None,
            Self::Api { status, retry_after, .. }
            | Self::UnexpectedResponse { status, retry_after } => {
                let is_transient =
                    status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error();
                is_transient.then(|| retry_after.unwrap_or_default().min(MAX_RETRY_AFTER))
            }
        }
    }

    /// Whether a retry could succeed.
    pub fn is_transient(&self) -> bool {
        self.retry_delay().is_some()
    }

    pub fn code(&self) -> Option<Code> {
        let Self::Api { error, .. } = self else { return None };
        Code::deserialize(&error.code).ok()
    }
}

impl From<reqwest::Error> for ClientError {
    fn from(error: reqwest::Error) -> Self {
        let never_connected = error.is_connect();
        let cause = anyhow!(error.without_url()).root_cause().to_string();
        Self::Transport { cause, never_connected }
    }
}
