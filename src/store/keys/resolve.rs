//! Resolves keys to their groups. A key can move between the read of the key and that of its
//! groups.

use crate::domain::id::Id;
use crate::domain::key::{KeyRecord, ResolvedKey};
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::ItemKey;
use crate::store::handle::Store;
use crate::store::items::format;
use crate::store::items::read_set::ReadSet;
use crate::store::items::snapshot::Snapshot;

impl Store {
    /// Preserves the order of `keys`, and with a `slug` adds their counters and likely accounts to
    /// `snapshot`.
    pub async fn resolve(
        &self,
        snapshot: &mut Snapshot,
        mut keys: Vec<KeyRecord>,
        slug: Option<&str>,
    ) -> Result<Vec<ResolvedKey>, StoreError> {
        let mut backoff = Backoff::default();
        loop {
            let mut read = ReadSet::new(&snapshot.workspace);
            for scope in keys.iter().map(KeyRecord::counter_scope) {
                read = read.groups_and_counters(&scope, slug);
                if slug.is_some() {
                    read = self.prefetch_accounts(read, &scope);
                }
            }
            self.extend(snapshot, read).await?;
            let mut resolved = Vec::new();
            for key in keys {
                resolved
                    .push(ResolvedKey { lineage: snapshot.require_lineage(&key.group_id)?, key });
            }
            match self.reread_if_moved(&snapshot.workspace, &resolved).await? {
                None => return Ok(resolved),
                Some(moved) => keys = moved,
            }
            backoff.wait().await?;
        }
    }

    /// A key that moved just before its old group was deleted would appear revoked. So keys in
    /// deleted groups are read again, and returned if any has moved. A key cannot leave a deleted
    /// group, so one that is still there is permanently revoked.
    async fn reread_if_moved(
        &self,
        workspace: &Id,
        resolved: &[ResolvedKey],
    ) -> Result<Option<Vec<KeyRecord>>, StoreError> {
        if resolved.iter().all(|one| one.key.revoked_at.is_some() || one.lineage.is_live()) {
            return Ok(None);
        }
        let item_keys =
            resolved.iter().map(|one| ItemKey::key(workspace, &one.key.prefix)).collect();
        let items = self.table.transact_get(item_keys).await?;
        if items.len() != resolved.len() {
            return Err(StoreError::Corrupt("a key is missing from the table".to_owned()));
        }
        let keys = items.into_iter().map(format::decode).collect::<Result<Vec<KeyRecord>, _>>()?;
        let has_moved =
            keys.iter().zip(resolved).any(|(key, was)| key.group_id != was.key.group_id);
        Ok(has_moved.then_some(keys))
    }
}
