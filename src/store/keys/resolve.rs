//! Reads the groups that keys are in. A key can move between the two reads.

use crate::domain::id::Id;
use crate::domain::key::{KeyRecord, PlacedKey};
use crate::domain::limits::Spender;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::Address;
use crate::store::handle::Store;
use crate::store::items::format;
use crate::store::items::read_set::Read;
use crate::store::items::snapshot::Snapshot;

impl Store {
    /// The keys in the same order. `seen` is left with the counters for `slug` that they spend from.
    pub async fn place(
        &self,
        seen: &mut Snapshot,
        mut keys: Vec<KeyRecord>,
        slug: Option<&str>,
    ) -> Result<Vec<PlacedKey>, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let mut read = Read::new(&seen.workspace);
            for key in &keys {
                read = read.spending(&Spender::of_key(key), slug);
            }
            self.extend(seen, read).await?;
            let mut placed = Vec::new();
            for key in keys {
                placed.push(PlacedKey { lineage: seen.lineage_of(&key.group_id)?, key });
            }
            match self.moved_since(&seen.workspace, &placed).await? {
                None => return Ok(placed),
                Some(moved) => keys = moved,
            }
            backoff.wait().await?;
        }
    }

    /// A key that moved away just before its old group was deleted would read as revoked. So keys in
    /// deleted groups are read again, and given back if one has moved. No key leaves a deleted group,
    /// so one that is still there has ended for good.
    async fn moved_since(
        &self,
        workspace: &Id,
        placed: &[PlacedKey],
    ) -> Result<Option<Vec<KeyRecord>>, StoreError> {
        if placed.iter().all(|one| one.key.revoked_at.is_some() || one.lineage.is_live()) {
            return Ok(None);
        }
        let addresses = placed.iter().map(|one| Address::key(workspace, &one.key.prefix)).collect();
        let items = self.table.get_between_transactions(addresses).await?;
        if items.len() != placed.len() {
            return Err(StoreError::Unreadable("a key has gone from the table".to_owned()));
        }
        let keys = items.into_iter().map(format::decode).collect::<Result<Vec<KeyRecord>, _>>()?;
        let has_moved = keys.iter().zip(placed).any(|(key, was)| key.group_id != was.key.group_id);
        Ok(has_moved.then_some(keys))
    }
}
