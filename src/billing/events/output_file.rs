//! The `--output` file, which receives each event once, as JSON Lines.
//!
//! A batch is synced before its checkpoint is saved, so a crash can leave a partial line, and up to
//! a batch of events that the next run fetches again. Opening the file removes the partial line, and
//! appending skips the events that it already ends with.

use std::collections::HashSet;
use std::fs::{File, TryLockError};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::feed::PAGE_SIZE;
use crate::domain::text::escape_control;
use crate::wire::ledger::UsageEvent;

pub const BATCH_SIZE: usize = PAGE_SIZE;
/// An event has three texts of up to 255 characters, which may take 6 bytes each.
const MAX_LINE_BYTES: usize = 6 * 1024;
/// Enough for a batch and a partial line.
const TAIL_BYTES: u64 = ((BATCH_SIZE + 1) * MAX_LINE_BYTES) as u64;
const LINE_START: &[u8] = br#"{"type":"API_BILLING_USAGE","#;
/// Serde's message is omitted: it quotes the input, and a wrong path could point at a secret.
const NOT_EVENTS: &str = "it has a line that is not an event. Remove that line, or use a new file";

pub struct OutputFile {
    file: File,
    /// The idempotency keys of the last [`BATCH_SIZE`] events that the file had when it was opened.
    already_written: HashSet<String>,
    /// Whether it had events before those, which only a checkpoint keeps from being repeated.
    pub needs_checkpoint: bool,
}

impl OutputFile {
    /// Creates or opens the file, and locks it. A file with other content is left unchanged.
    pub fn open(path: &Path) -> Result<Self> {
        ensure!(path.is_file() || !path.exists(), "it is not a regular file");
        let mut file =
            File::options().read(true).write(true).create(true).truncate(false).open(path)?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another `keyward events` is using it"),
            locked => locked?,
        }
        let length = file.metadata()?.len();
        let mut tail = Vec::new();
        file.seek(SeekFrom::Start(length.saturating_sub(TAIL_BYTES)))?;
        (&file).take(TAIL_BYTES).read_to_end(&mut tail)?;

        let mut lines = tail.rsplit(|byte| *byte == b'\n');
        let partial = lines.next().unwrap_or_default();
        let keys = lines.by_ref().take(BATCH_SIZE).map(idempotency_key);
        let mut already_written: HashSet<_> = keys.collect::<Option<_>>().context(NOT_EVENTS)?;
        let needs_checkpoint = lines.next().is_some();
        if let Some(key) = idempotency_key(partial) {
            // Only the newline is missing. If an editor dropped it, the event is not fetched again.
            file.write_all(b"\n")?;
            already_written.insert(key);
        } else if !partial.is_empty() {
            ensure!(partial.starts_with(LINE_START) || LINE_START.starts_with(partial), NOT_EVENTS);
            file.set_len(length.saturating_sub(partial.len() as u64))?;
        }
        if length == 0 && cfg!(unix) {
            sync_parent(path)?;
        }
        Ok(Self { file, already_written, needs_checkpoint })
    }

    /// Durably appends the events that the file lacks, and returns their number. On failure it
    /// appends none.
    pub fn append(&mut self, events: &[UsageEvent]) -> Result<usize> {
        let lines = events
            .iter()
            .filter(|event| !self.already_written.contains(&event.idempotency_key))
            .map(|event| Ok(escape_control(&serde_json::to_string(event)?) + "\n"))
            .collect::<Result<Vec<String>>>()?;
        let length = self.file.seek(SeekFrom::End(0))?;
        // Sync even if there is nothing to add: the run that wrote these events may not have.
        let written = self.file.write_all(lines.concat().as_bytes());
        if let Err(error) = written.and_then(|()| self.file.sync_data()) {
            // If this fails too, the next run removes the partial line.
            self.file.set_len(length).ok();
            return Err(error.into());
        }
        Ok(lines.len())
    }
}

fn idempotency_key(line: &[u8]) -> Option<String> {
    serde_json::from_slice::<UsageEvent>(line).ok().map(|event| event.idempotency_key)
}

/// Makes a new file's name durable, so that a power cut cannot keep the checkpoint and lose the file.
fn sync_parent(path: &Path) -> io::Result<()> {
    path.canonicalize()?.parent().map_or(Ok(()), |folder| File::open(folder)?.sync_all())
}
