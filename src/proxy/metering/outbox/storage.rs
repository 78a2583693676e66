//! Where the outbox keeps undelivered reports: in memory, or in a spool on disk.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use super::record::UsageRecord;

/// Resolves when a save has finished, whether or not it succeeded.
pub type PendingSave = oneshot::Receiver<()>;

pub trait ReportStorage: Send + Sync {
    /// Inserts or replaces the record with this request id, without blocking. Returns `None` if
    /// there is nothing to wait for.
    fn save(&self, record: Arc<UsageRecord>) -> Option<PendingSave>;

    fn remove(&self, request_id: &str);

    /// Whether saved records outlive the process.
    fn is_persistent(&self) -> bool;

    /// False from a failed write until the next successful one.
    fn is_writable(&self) -> bool;

    /// Finishes any pending writes, and returns the records that exiting will lose.
    fn close(&self) -> Vec<Arc<UsageRecord>>;
}

#[derive(Default)]
pub struct MemoryStorage(Mutex<HashMap<String, Arc<UsageRecord>>>);

impl MemoryStorage {
    fn records(&self) -> MutexGuard<'_, HashMap<String, Arc<UsageRecord>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl ReportStorage for MemoryStorage {
    fn save(&self, record: Arc<UsageRecord>) -> Option<PendingSave> {
        self.records().insert(record.request_id.clone(), record);
        None
    }

    fn remove(&self, request_id: &str) {
        self.records().remove(request_id);
    }

    fn is_persistent(&self) -> bool {
        false
    }

    fn is_writable(&self) -> bool {
        true
    }

    fn close(&self) -> Vec<Arc<UsageRecord>> {
        std::mem::take(&mut *self.records()).into_values().collect()
    }
}
