//! Records when a key was last used, on a best-effort basis.

use futures_util::future::join_all;

use crate::domain::key::KeyRecord;
use crate::domain::time::Timestamp;
use crate::store::handle::Store;
use crate::store::items::key;
use crate::store::items::snapshot::Snapshot;

/// A write on every call would double a verify's cost and make the key a hot item.
const PRECISION_SECONDS: i64 = 60 * 60;

impl Store {
    /// Lambda freezes background tasks after the response, so the writes are awaited, with a short
    /// timeout. After a failure or timeout, the key's next call tries again.
    pub async fn record_use<'a>(
        &self,
        snapshot: &Snapshot,
        records: impl Iterator<Item = &'a KeyRecord>,
        now: Timestamp,
    ) {
        let needs_query = |record: &&KeyRecord| {
            record.last_used_at.is_none_or(|last| last.plus_seconds(PRECISION_SECONDS) < now)
        };
        let writes: Vec<_> = records
            .filter(needs_query)
            .map(|record| key::record_use(&snapshot.workspace, record, now))
            .collect();
        if !writes.is_empty() {
            let writes = join_all(writes.iter().map(|write| self.table.write(write)));
            tokio::time::timeout(self.table.timeouts.optional_write, writes).await.ok();
        }
    }
}
