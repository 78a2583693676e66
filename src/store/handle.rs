//! The [`Store`] handle. The sibling modules each add their operations to it.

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

    /// Reads the items that `snapshot` lacks. If it lacks none, there is no round trip.
    pub async fn extend(&self, snapshot: &mut Snapshot, read: ReadSet) -> Result<(), StoreError> {
        snapshot.extend(&self.table, read).await
    }

    /// Checks that the table is readable, and warms up a connection.
    pub async fn ping(&self) -> Result<(), StoreError> {
        self.table.get_all([ItemKey::health()]).await.map(drop)
    }
}
