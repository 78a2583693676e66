//! Creates the table. A test keeps this the same as the table in `template.yaml`.

use std::time::{Duration, Instant};

use aws_sdk_dynamodb::error::{BuildError, ProvideErrorMetadata};
use aws_sdk_dynamodb::operation::describe_table::DescribeTableOutput;
use aws_sdk_dynamodb::types::{
    AttributeDefinition, BillingMode, GlobalSecondaryIndex, GlobalSecondaryIndexDescription,
    KeySchemaElement, KeyType, PointInTimeRecoverySpecification, Projection, ProjectionType,
    ScalarAttributeType, TableDescription, TableStatus, TimeToLiveSpecification,
};

use super::error::StoreError;
use super::item::LIST_INDEX;
use super::outcome::CreateOutcome;
use super::table::Table;

const CREATION_TIMEOUT: Duration = Duration::from_secs(300);

#[derive(PartialEq, Eq)]
pub enum RecoveryStatus {
    Enabled,
    /// The endpoint is an emulator.
    Unsupported,
}

fn key_schema(hash: &str, range: &str) -> Result<Vec<KeySchemaElement>, BuildError> {
    let key =
        |(name, role)| KeySchemaElement::builder().attribute_name(name).key_type(role).build();
    [(hash, KeyType::Hash), (range, KeyType::Range)].into_iter().map(key).collect()
}

impl Table {
    /// Creates the table with its index and TTL. It is idempotent, and completes an interrupted
    /// run.
    pub async fn create(&self) -> Result<CreateOutcome, StoreError> {
        let attributes = ["pk", "sk", "list"].into_iter().map(|name| {
            let attribute = AttributeDefinition::builder().attribute_name(name);
            attribute.attribute_type(ScalarAttributeType::S).build()
        });
        let index = GlobalSecondaryIndex::builder()
            .index_name(LIST_INDEX)
            .set_key_schema(Some(key_schema("list", "pk")?))
            .projection(Projection::builder().projection_type(ProjectionType::All).build());
        let request = self
            .client
            .create_table()
            .table_name(&self.name)
            .billing_mode(BillingMode::PayPerRequest)
            .set_attribute_definitions(Some(attributes.collect::<Result<_, _>>()?))
            .set_key_schema(Some(key_schema("pk", "sk")?))
            .global_secondary_indexes(index.build()?);
        let created = match request.send().await {
            Ok(_) => CreateOutcome::Created,
            Err(error) if error.code() == Some("ResourceInUseException") => {
                CreateOutcome::AlreadyExists
            }
            Err(error) => return Err(error.into()),
        };
        self.check_table().await?;
        self.enable_ttl().await?;
        Ok(created)
    }

    /// Waits for the table, and checks that its schema is Keyward's.
    async fn check_table(&self) -> Result<(), StoreError> {
        let table = self.wait_until_active().await?;
        let (keys, index_keys) = (key_schema("pk", "sk")?, key_schema("list", "pk")?);
        let is_list_index = |index: &GlobalSecondaryIndexDescription| {
            index.index_name() == Some(LIST_INDEX) && index.key_schema() == index_keys
        };
        let matches_schema = table.key_schema() == keys
            && table.global_secondary_indexes().iter().any(is_list_index);
        let foreign =
            || format!("the table {} exists, but lacks Keyward's keys or index", self.name);
        if matches_schema { Ok(()) } else { Err(StoreError::Config(foreign())) }
    }

    /// The SDK's own waiter hides why a poll failed.
    async fn wait_until_active(&self) -> Result<TableDescription, StoreError> {
        let deadline = Instant::now() + CREATION_TIMEOUT;
        while Instant::now() < deadline {
            match self
                .client
                .describe_table()
                .table_name(&self.name)
                .send()
                .await
                .map_err(StoreError::from)
            {
                Ok(DescribeTableOutput { table: Some(table), .. })
                    if table.table_status() == Some(&TableStatus::Active) =>
                {
                    return Ok(table);
                }
                // A new table is not visible immediately.
                Ok(_) | Err(StoreError::MissingTable) => {
                    tokio::time::sleep(Duration::from_secs(1)).await
                }
                Err(error) => return Err(error),
            }
        }
        Err(StoreError::Config(format!(
            "the table {} is not active after 5 minutes: run this again once it is",
            self.name
        )))
    }

    async fn enable_ttl(&self) -> Result<(), StoreError> {
        let current = self.client.describe_time_to_live().table_name(&self.name).send().await?;
        if current.time_to_live_description().and_then(|ttl| ttl.attribute_name()) != Some("ttl") {
            let ttl = TimeToLiveSpecification::builder().attribute_name("ttl").enabled(true);
            let request = self.client.update_time_to_live().table_name(&self.name);
            request.time_to_live_specification(ttl.build()?).send().await?;
        }
        Ok(())
    }

    /// Turns on point-in-time recovery.
    pub async fn enable_recovery(&self) -> Result<RecoveryStatus, StoreError> {
        let recovery =
            PointInTimeRecoverySpecification::builder().point_in_time_recovery_enabled(true);
        let request = self.client.update_continuous_backups().table_name(&self.name);
        let request = request.point_in_time_recovery_specification(recovery.build()?);
        let mut waits = 0..60;
        loop {
            let Err(error) = request.clone().send().await else {
                return Ok(RecoveryStatus::Enabled);
            };
            match error.code() {
                Some("UnknownOperationException") => return Ok(RecoveryStatus::Unsupported),
                // A new table needs a while before it can be backed up.
                Some("ContinuousBackupsUnavailableException") if waits.next().is_some() => {
                    tokio::time::sleep(Duration::from_secs(2)).await;
                }
                _ => return Err(error.into()),
            }
        }
    }
}
