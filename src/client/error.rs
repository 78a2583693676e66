//! Why a call to the API gave no result, in words for whoever runs the CLI.

use std::fmt;
use std::time::Duration;

use anyhow::anyhow;
use reqwest::StatusCode;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::wire::error::Code;

const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(60);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{error}")]
    Refused { status: StatusCode, retry_after: Option<Duration>, error: ErrorReply },
    /// The body is not shown: whatever answered may have echoed the request.
    #[error("the reply, {status}, is not one of Keyward's{}", advice(*status))]
    Foreign { status: StatusCode, retry_after: Option<Duration> },
    #[error("cannot reach KEYWARD_URL: {cause}")]
    Broken { cause: String, never_connected: bool },
    #[error(
        "the reply is not what was asked for: something before KEYWARD_URL drops or ignores query strings"
    )]
    QueryLost,
    /// serde's own message is not shown, since it could quote a key.
    #[error("the request cannot be written as JSON")]
    Unwritable,
}

fn advice(status: StatusCode) -> &'static str {
    match status.as_u16() {
        300..400 => ", and redirects are not followed: check KEYWARD_URL",
        429 | 500.. => "",
        _ => ": check KEYWARD_URL",
    }
}

#[derive(Debug, Deserialize)]
pub struct ErrorReply {
    /// Not a [`Code`], since a later server may have more codes, and its message should still be
    /// shown.
    code: Value,
    message: String,
    hint: Option<String>,
}

impl fmt::Display for ErrorReply {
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

impl Failure {
    /// What the API would answer, where the client already knows and can say more.
    pub fn of_our_own(code: Code, message: &str) -> Self {
        let error = ErrorReply { code: json!(code), message: message.to_owned(), hint: None };
        Self::Refused { status: code.status(), retry_after: None, error }
    }

    /// How long the server asks to be left alone, or `None` if trying again would not help.
    pub fn may_pass(&self) -> Option<Duration> {
        match *self {
            Self::Broken { .. } => Some(Duration::ZERO),
            Self::QueryLost | Self::Unwritable => None,
            Self::Refused { status, retry_after, .. } | Self::Foreign { status, retry_after } => {
                let passing = status == StatusCode::TOO_MANY_REQUESTS || status.is_server_error();
                passing.then(|| retry_after.unwrap_or_default().min(LONGEST_RETRY_AFTER))
            }
        }
    }

    pub fn code(&self) -> Option<Code> {
        let Self::Refused { error, .. } = self else { return None };
        Code::deserialize(&error.code).ok()
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let never_connected = error.is_connect();
        let cause = anyhow!(error.without_url()).root_cause().to_string();
        Self::Broken { cause, never_connected }
    }
}
