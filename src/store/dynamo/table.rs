//! The table handle and its SDK client. The SDK has no default timeouts, so they are set here.

use std::time::Duration;

use aws_config::environment::{
    EnvironmentVariableCredentialsProvider, EnvironmentVariableRegionProvider,
};
use aws_config::{BehaviorVersion, ConfigLoader, SdkConfig};
use aws_sdk_dynamodb::config::retry::{RetryConfig, RetryPartition};
use aws_sdk_dynamodb::config::timeout::TimeoutConfig;
use aws_sdk_dynamodb::config::{Builder, StalledStreamProtectionConfig};

use super::error::StoreError;
use super::transport;

#[derive(Clone, Copy)]
pub struct Timeouts {
    /// One attempt of one DynamoDB operation.
    pub attempt: Duration,
    /// One API request, including all retries.
    pub request: Duration,
    /// A best-effort write.
    pub optional_write: Duration,
}

impl Timeouts {
    pub const DEFAULT: Self = Self {
        attempt: Duration::from_secs(2),
        request: Duration::from_secs(8),
        optional_write: Duration::from_millis(100),
    };
}

#[derive(Clone)]
pub struct Table {
    pub(super) client: aws_sdk_dynamodb::Client,
    pub name: String,
    pub timeouts: Timeouts,
}

impl Table {
    /// For the function. Lambda puts the region and credentials in the environment, so profiles and
    /// instance metadata are not consulted.
    pub async fn for_function() -> Result<Self, StoreError> {
        let loader = aws_config::defaults(BehaviorVersion::latest())
            .region(EnvironmentVariableRegionProvider::new())
            .credentials_provider(EnvironmentVariableCredentialsProvider::new());
        let (shared, table) = load(loader).await?;
        Ok(Self::new(Builder::from(&shared), table, Timeouts::DEFAULT))
    }

    /// For the CLI, which uses the SDK's default provider chain.
    #[cfg(feature = "cli")]
    pub async fn for_operator() -> Result<Self, StoreError> {
        use aws_sdk_dynamodb::config::ProvideCredentials;
        /// Long enough for a person to find their MFA device.
        const CREDENTIALS_TIMEOUT: Duration = Duration::from_secs(300);

        let (shared, table) = load(aws_config::defaults(BehaviorVersion::latest())).await?;
        let missing =
            |cause: String| StoreError::Config(format!("cannot get AWS credentials: {cause}"));
        let provider =
            shared.credentials_provider().ok_or_else(|| missing("none are set up".to_owned()))?;
        // Resolved lazily, credentials would count against the attempt timeout, and be retried with
        // it.
        let credentials =
            match tokio::time::timeout(CREDENTIALS_TIMEOUT, provider.provide_credentials()).await {
                Ok(found) => found.map_err(|error| missing(super::error::causes(&error)))?,
                Err(_) => return Err(missing("timed out after 5 minutes".to_owned())),
            };
        Ok(Self::new(
            Builder::from(&shared).credentials_provider(credentials),
            table,
            Timeouts::DEFAULT,
        ))
    }

    /// For an embedded DynamoDB. The user's AWS configuration is ignored.
    #[cfg(feature = "cli")]
    pub fn local(endpoint: &str, table: &str, timeouts: Timeouts) -> Result<Self, StoreError> {
        use aws_sdk_dynamodb::config::{Credentials, Region};
        let config = Builder::new()
            .behavior_version(BehaviorVersion::latest())
            .http_client(transport::http_client(rustls::RootCertStore::empty())?)
            .endpoint_url(endpoint)
            .region(Region::from_static("us-east-1"))
            .credentials_provider(Credentials::new("local", "local", None, None, "keyward"));
        Ok(Self::new(config, table.to_owned(), timeouts))
    }

    fn new(config: Builder, table: String, timeouts: Timeouts) -> Self {
        let retries = RetryConfig::standard()
            .with_max_attempts(4)
            .with_initial_backoff(Duration::from_millis(25));
        let limits = TimeoutConfig::builder()
            .connect_timeout(timeouts.attempt)
            .operation_attempt_timeout(timeouts.attempt)
            .operation_timeout(timeouts.request);
        let config = config
            .retry_config(retries)
            // By default, all clients in a process share one retry budget.
            .retry_partition(RetryPartition::custom("keyward").build())
            .timeout_config(limits.build())
            .stalled_stream_protection(StalledStreamProtectionConfig::disabled());
        Self { client: aws_sdk_dynamodb::Client::from_conf(config.build()), name: table, timeouts }
    }
}

/// The SDK's settings, and the table's name.
async fn load(loader: ConfigLoader) -> Result<(SdkConfig, String), StoreError> {
    let unset = |message: &str| StoreError::Config(message.to_owned());
    let table = std::env::var("KEYWARD_TABLE").ok().filter(|table| !table.is_empty());
    let table = table.ok_or_else(|| unset("set KEYWARD_TABLE to the DynamoDB table's name"))?;
    let shared = loader.http_client(transport::http_client(transport::roots()?)?).load().await;
    shared.region().ok_or_else(|| unset("set AWS_REGION to the DynamoDB table's region"))?;
    Ok((shared, table))
}
