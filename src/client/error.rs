//! Why a call to the API gave no result, in words for whoever runs the CLI.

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
    #[error("{error}")]
    Refused { status: StatusCode, retry_after: Option<Duration>, error: ErrorResponse },
    /// The body is not shown: whatever answered may have echoed the request.
    #[error("the reply, {status}, is not one of Keyward's{}", status_hint(*status))]
    UnexpectedResponse { status: StatusCode, retry_after: Option<Duration> },
    #[error("cannot reach KEYWARD_URL: {cause}")]
    Transport { cause: String, never_connected: bool },
    #[error(
        "the reply is not what was asked for: something before KEYWARD_URL drops or ignores query strings"
    )]
    QueryStripped,
    /// serde's own message is not shown, since it could quote a key.
    #[error("the request cannot be written as JSON")]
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
    /// Not a [`Code`], since a later server may have more codes, and its message should still be
    /// shown.
    code: Value,
    message: String,
    hint: Option<String>,
}

impl fmt::Display for ErrorResponse {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.message, self.code.as_str().unwrap_or_default())?;
        // The server's hints are for someone who writes requests by hand. The CLI writes them
        // itself, so these errors can only come from a wrong setting, and the hint names that
        // setting.
        let hint = match Code::deserialize(&self.code) {
            Ok(Code::InvalidSignature) => {
                Some("KEYWARD_PRIVATE_KEY does not match the workspace's public key.")
            }
            Ok(Code::Unauthenticated) => {
                Some("KEYWARD_API_KEY should hold only a live kw_... token.")
            }
            Ok(Code::RouteNotFound) => Some("KEYWARD_URL should end before /v1."),
            _ => self.hint.as_deref(),
        };
        hint.iter().try_for_each(|hint| write!(f, ". {hint}"))
    }
}

impl ClientError {
    /// What the API would answer, where the client already knows and can say more.
    pub fn local(code: Code, message: &str) -> Self {
        let error = ErrorResponse { code: json!(code), message: message.to_owned(), hint: None };
        Self::Refused { status: code.status(), retry_after: None, error }
    }

    /// How long the server asks to be left alone, or `None` if trying again would not help.
    pub fn retry_delay(&self) -> Option<Duration> {
        match *self {
            Self::Transport { .. } => Some(Duration::ZERO),
            Self::QueryStripped | Self::Serialization => None,
            Self::Refused { status, retry_after, .. }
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

    // TEMP-ALIAS
    pub fn may_pass(&self) -> Option<Duration> {
        self.retry_delay()
    }

    pub fn code(&self) -> Option<Code> {
        let Self::Refused { error, .. } = self else { return None };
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
