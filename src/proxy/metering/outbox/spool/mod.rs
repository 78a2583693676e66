//! The spool (`--spool`): undelivered reports on disk, for the next proxy to deliver.
//!
//! SQLite blocks, so one writer thread owns the connection. It commits whatever has queued up in one
//! transaction (group commit). A change that fails stays queued, and is retried every second.

mod database;

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use tokio::sync::oneshot;

use self::database::{Changes, SpoolDatabase};
use super::record::UsageRecord;
use super::storage::{PendingSave, ReportStorage};
use crate::proxy::telemetry::log::LogEvent;

/// Removals wait this long to share a commit. One that a crash loses only causes a duplicate report,
/// which Keyward ignores.
const REMOVAL_DELAY: Duration = Duration::from_millis(200);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

enum SpoolCommand {
    /// The sender is dropped once the commit has been attempted.
    Save(Arc<UsageRecord>, oneshot::Sender<()>),
    Remove(String),
    Close,
}

pub struct Spool {
    commands: Sender<SpoolCommand>,
    is_writable: Arc<AtomicBool>,
    writer: Mutex<Option<JoinHandle<Changes>>>,
}

impl Spool {
    /// Also returns the records that an earlier proxy left, oldest first.
    pub fn open(folder: &Path) -> Result<(Self, Vec<UsageRecord>)> {
        let (database, recovered) = SpoolDatabase::open(folder)?;
        if let Some(cause) = &recovered.damage {
            LogEvent::SpoolDamaged { cause }.write();
        }
        let (commands, receiver) = mpsc::channel();
        let is_writable = Arc::new(AtomicBool::new(true));
        let writer =
            SpoolWriter { database, changes: Changes::new(), is_writable: is_writable.clone() };
        let writer =
            thread::Builder::new().name("spool".to_owned()).spawn(move || writer.run(&receiver))?;
        Ok((Self { commands, is_writable, writer: Mutex::new(Some(writer)) }, recovered.records))
    }
}

impl ReportStorage for Spool {
    fn save(&self, record: Arc<UsageRecord>) -> Option<PendingSave> {
        let (done, pending) = oneshot::channel();
        self.commands.send(SpoolCommand::Save(record, done)).ok().map(|()| pending)
    }

    fn remove(&self, request_id: &str) {
        self.commands.send(SpoolCommand::Remove(request_id.to_owned())).ok();
    }

    fn is_persistent(&self) -> bool {
        true
    }

    fn is_writable(&self) -> bool {
        self.is_writable.load(Relaxed)
    }

    fn close(&self) -> Vec<Arc<UsageRecord>> {
        self.commands.send(SpoolCommand::Close).ok();
        let writer = self.writer.lock().unwrap_or_else(PoisonError::into_inner).take();
        let uncommitted = writer.and_then(|writer| writer.join().ok()).unwrap_or_default();
        uncommitted.into_values().flatten().collect()
    }
}

struct SpoolWriter {
    database: SpoolDatabase,
    changes: Changes,
    is_writable: Arc<AtomicBool>,
}

impl SpoolWriter {
    /// Returns the changes that are not on disk.
    fn run(mut self, commands: &Receiver<SpoolCommand>) -> Changes {
        let mut commit_at: Option<Instant> = None;
        loop {
            let wait =
                commit_at.map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
            let first = commands.recv_timeout(wait);
            let mut is_closing = matches!(first, Err(RecvTimeoutError::Disconnected));
            let mut waiters = Vec::new();
            for command in first.into_iter().chain(commands.try_iter()) {
                match command {
                    SpoolCommand::Save(record, done) => {
                        self.changes.insert(record.request_id.clone(), Some(record));
                        waiters.push(done);
                    }
                    SpoolCommand::Remove(request_id) => drop(self.changes.insert(request_id, None)),
                    SpoolCommand::Close => is_closing = true,
                }
            }
            let is_awaited = !waiters.is_empty() && self.is_writable.load(Relaxed);
            if is_closing || is_awaited || commit_at.is_some_and(|at| at <= Instant::now()) {
                commit_at = (!self.commit()).then(|| Instant::now() + RETRY_INTERVAL);
            } else {
                commit_at.get_or_insert_with(|| Instant::now() + REMOVAL_DELAY);
            }
            if is_closing {
                for record in self.database.orphaned_records() {
                    self.changes.entry(record.request_id.clone()).or_insert(Some(Arc::new(record)));
                }
                return self.changes;
            }
        }
    }

    /// Returns whether it succeeded.
    fn commit(&mut self) -> bool {
        let was_writable = self.is_writable.load(Relaxed);
        let result = self.database.commit(&self.changes, !was_writable);
        self.is_writable.store(result.is_ok(), Relaxed);
        match &result {
            Ok(()) => self.changes.clear(),
            Err(error) if was_writable => {
                let message =
                    &format!("cannot write the spool, so new calls are rejected: {error:#}");
                LogEvent::Problem { message }.write();
            }
            Err(_) => {}
        }
        result.is_ok()
    }
}
