//! The handle that routes and commands hold. Each folder beside this file adds its own calls to it.

use std::sync::Arc;

use super::cache::InstanceCache;
use super::dynamo::error::StoreError;
use super::dynamo::item::ItemKey;
use super::dynamo::table::Table;
use super::items::read_set::ReadSet;
use super::items::snapshot::Snapshot;

#[derive(Clone)]
pub struct Store {
    pub table: Table,
    pub cache: Arc<InstanceCache>,
}

impl From<Table> for Store {
    fn from(table: Table) -> Self {
        Self { table, cache: Arc::default() }
    }
}

impl Store {
    pub async fn read(&self, read: ReadSet) -> Result<Snapshot, StoreError> {
        let mut snapshot = Snapshot::empty(&read);
        self.extend(&mut snapshot, read).await?;
        Ok(snapshot)
    }

    /// Adds what the snapshot has not been asked for yet. That takes no round trip if there is none.
    pub async fn extend(&self, snapshot: &mut Snapshot, read: ReadSet) -> Result<(), StoreError> {
        snapshot.extend(&self.table, read).await
    }

    /// Shows that the table can be read, and leaves a connection open.
    pub async fn ping(&self) -> Result<(), StoreError> {
        self.table.get_all([ItemKey::health()]).await.map(drop)
    }
}
