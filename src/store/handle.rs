//! The [`Store`] handle. The sibling modules each add their operations to it.

use std::sync::Arc;

use super::cache::InstanceCache;
use super::dynamo::error::StoreError;
use super::dynamo::item::ItemKey;
use super::dynamo::table::Table;
use super::items::group;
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
    ///
    /// A group's plan is known only once the group is read. So the plan that it had last time is
    /// prefetched, and a second round trip is needed only if it is new to this instance.
    pub async fn extend(
        &self,
        snapshot: &mut Snapshot,
        mut read: ReadSet,
    ) -> Result<(), StoreError> {
        let groups = std::mem::take(&mut read.lineage_groups);
        let groups = Vec::from_iter(groups.iter().map(|id| ItemKey::group(&read.workspace, id)));
        let hints = Vec::from_iter(groups.iter().filter_map(|group| self.cache.plans.get(group)));
        snapshot.extend(&self.table, read.groups(&hints)).await?;

        let mut plans = Vec::new();
        for item_key in groups {
            let plan = snapshot.item(&item_key)?.and_then(group::plan_of);
            match &plan {
                Some(plan) => self.cache.plans.put(item_key, plan.clone()),
                None => self.cache.plans.remove(&item_key),
            }
            plans.extend(plan);
        }
        snapshot.extend(&self.table, ReadSet::new(&snapshot.workspace).groups(&plans)).await
    }

    /// Checks that the table is readable, and warms up a connection.
    pub async fn ping(&self) -> Result<(), StoreError> {
        self.table.get_all([ItemKey::health()]).await.map(drop)
    }
}
