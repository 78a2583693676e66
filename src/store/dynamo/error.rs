//! Storage failures. They never imply that the request itself was invalid.

use std::error::Error;

use aws_sdk_dynamodb::error::{ProvideErrorMetadata, SdkError};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0}")]
    Config(String),
    #[error("the DynamoDB table does not exist: check KEYWARD_TABLE and the region")]
    MissingTable,
    #[error("DynamoDB throttled the request ({0})")]
    Throttled(String),
    /// The attempt could not connect, or got a 4xx response such as a missing permission.
    #[error("DynamoDB failed: {0}")]
    NotApplied(String),
    #[error("DynamoDB failed: {0}")]
    Failed(String),
    #[error("DynamoDB timed out")]
    TimedOut,
    #[error("retries exhausted after repeated write conflicts")]
    Contended,
    #[error("a stored item cannot be read: {0}")]
    Corrupt(String),
    #[error("internal error: an item was accessed without being read")]
    NotInSnapshot,
}

impl StoreError {
    /// Whether a single attempt at a write may have been applied despite this error.
    pub fn is_outcome_unknown(&self) -> bool {
        matches!(self, Self::Failed(_) | Self::TimedOut)
    }
}

/// The error's source chain on one line. `Debug` would print the whole response, including any item
/// or credential in it.
pub fn causes(error: &dyn Error) -> String {
    let causes = std::iter::successors(Some(error), |cause| (*cause).source());
    let on_one_line =
        |cause: &dyn Error| cause.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    let mut causes: Vec<String> = causes.map(on_one_line).collect();
    causes.dedup();
    causes.join(": ")
}

fn failed_to_connect(error: &(dyn Error + 'static)) -> bool {
    let mut causes = std::iter::successors(Some(error), |&cause| cause.source());
    causes.any(|cause| {
        cause.downcast_ref().is_some_and(hyper_util::client::legacy::Error::is_connect)
    })
}

impl<E: ProvideErrorMetadata + Error + 'static> From<SdkError<E>> for StoreError {
    fn from(error: SdkError<E>) -> Self {
        match error.code() {
            Some("ResourceNotFoundException") => Self::MissingTable,
            Some(
                code @ ("ProvisionedThroughputExceededException"
                | "RequestLimitExceeded"
                | "ThrottlingException"),
            ) => Self::Throttled(code.to_owned()),
            Some(code) => {
                let cause = format!("{code}: {}", error.message().unwrap_or_default());
                let status = error.raw_response().map(|response| response.status());
                if status.is_some_and(|status| status.is_client_error()) {
                    Self::NotApplied(cause)
                } else {
                    Self::Failed(cause)
                }
            }
            None if matches!(error, SdkError::TimeoutError(_)) => Self::TimedOut,
            None if failed_to_connect(&error) => Self::NotApplied(causes(&error)),
            None => Self::Failed(causes(&error)),
        }
    }
}

impl From<serde_dynamo::Error> for StoreError {
    fn from(error: serde_dynamo::Error) -> Self {
        Self::Corrupt(error.to_string())
    }
}

impl From<aws_sdk_dynamodb::error::BuildError> for StoreError {
    fn from(error: aws_sdk_dynamodb::error::BuildError) -> Self {
        Self::Failed(error.to_string())
    }
}

#[cfg(all(test, feature = "cli"))]
mod tests {
    use crate::store::dynamo::item::ItemKey;
    use crate::store::dynamo::table::{Table, Timeouts};
    use crate::store::dynamo::write::Write;

    #[tokio::test]
    async fn a_refused_connection_leaves_no_doubt_about_the_write() {
        // Bound but not listening, so connections are refused.
        let socket = tokio::net::TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let endpoint = format!("http://{}", socket.local_addr().unwrap());
        let table = Table::local(&endpoint, "keyward", Timeouts::DEFAULT).unwrap();
        let item_key = ItemKey { pk: "a".to_owned(), sk: "b".to_owned() };
        let write = Write::update(item_key, "REMOVE x", "attribute_exists(pk)");
        let error = table.write_at_most_once(&write).await.err().unwrap();
        assert!(!error.is_outcome_unknown(), "{error}");
    }
}
