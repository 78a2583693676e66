//! The `--state` file, which persists the checkpoint between runs.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::checkpoint::Checkpoint;
use crate::domain::id::Id;

/// Bounds memory use if the path points at the wrong file. A real state file is far smaller.
const MAX_FILE_BYTES: u64 = 64 * 1024;

/// Identifies the feed that a checkpoint belongs to. Applied to another feed, the checkpoint would
/// skip all of that feed's earlier events.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct FeedSource {
    pub url: String,
    pub workspace: Id,
}

#[derive(Serialize, Deserialize)]
struct SavedState {
    #[serde(flatten)]
    source: FeedSource,
    #[serde(flatten)]
    checkpoint: Checkpoint,
}

pub struct StateFile {
    path: PathBuf,
    source: FeedSource,
    /// Each save replaces the state file, so the lock is on a separate `.lock` file. The OS
    /// releases it however the process exits.
    _lock: File,
}

impl StateFile {
    /// Locks the state file and returns it with the saved checkpoint, or `None` if there is no file
    /// yet.
    pub fn open(path: &Path, source: FeedSource) -> Result<(Self, Option<Checkpoint>)> {
        // Resolve symlinks, so that saving replaces the target and not the link.
        let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
        ensure!(path.is_file() || !path.exists(), "it is not a regular file");
        let lock = File::create(path.with_added_extension("lock"))?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another `keyward events` is using it"),
            locked => locked?,
        }
        let file = Self { path, source, _lock: lock };
        let checkpoint = file.read()?;
        Ok((file, checkpoint))
    }

    fn read(&self) -> Result<Option<Checkpoint>> {
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let mut bytes = Vec::new();
        file.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
        // Omit serde's message: it quotes the input, and a wrong path could point at a secret.
        let SavedState { source, checkpoint } = serde_json::from_slice(&bytes).ok().context(
            "it is not a state file. For a first run, pass a path that does not exist yet",
        )?;
        ensure!(
            source == self.source,
            "it belongs to workspace {} at {}. Use another file, or if only the deployment's \
             URL has changed, update \"url\" in it",
            source.workspace,
            source.url
        );
        Ok(Some(checkpoint))
    }

    /// Saves atomically, by renaming a temporary file over the old one, so a crash never leaves a
    /// partial file.
    pub fn save(&self, checkpoint: &Checkpoint) -> Result<()> {
        let saved = SavedState { source: self.source.clone(), checkpoint: checkpoint.clone() };
        let text = serde_json::to_string_pretty(&saved)? + "\n";
        let temp_path = self.path.with_added_extension("tmp");
        let write = || {
            let mut file = File::create(&temp_path)?;
            file.write_all(text.as_bytes())?;
            file.sync_all()?;
            fs::rename(&temp_path, &self.path)
        };
        write().with_context(|| format!("cannot save the checkpoint in {}", self.path.display()))
    }
}
