//! The handle that routes and commands hold. Each folder beside this file adds its own calls to it.

use std::sync::Arc;

use super::cache::Memory;
use super::dynamo::error::StoreError;
use super::dynamo::item::Address;
use super::dynamo::table::Table;
use super::items::read_set::Read;
use super::items::snapshot::Snapshot;

#[derive(Clone)]
pub struct Store {
    pub table: Table,
    pub cache: Arc<Memory>,
}

impl From<Table> for Store {
    fn from(table: Table) -> Self {
        Self { table, cache: Arc::default() }
    }
}

impl Store {
    pub async fn read(&self, read: Read) -> Result<Snapshot, StoreError> {
        let mut seen = Snapshot::empty(&read);
        self.extend(&mut seen, read).await?;
        Ok(seen)
    }

    /// Adds what the snapshot has not been asked for yet. That takes no round trip if there is none.
    pub async fn extend(&self, seen: &mut Snapshot, read: Read) -> Result<(), StoreError> {
        seen.extend(&self.table, read).await
    }

    /// Shows that the table can be read, and leaves a connection open.
    pub async fn ping(&self) -> Result<(), StoreError> {
        self.table.get_all([Address::health()]).await.map(drop)
    }
}
