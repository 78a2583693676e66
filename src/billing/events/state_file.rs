//! The file in which `--state` keeps a position between runs.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::checkpoint::Checkpoint;
use crate::domain::id::Id;

/// A real one is far smaller. This keeps a wrong path from filling the memory.
const MAX_FILE_BYTES: u64 = 64 * 1024;

/// Whose events a position is in. Used for any others, it would skip all that came before it.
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
    /// The file itself is replaced at each save, so the lock is on another beside it. The system
    /// releases it however the process ends.
    _lock: File,
}

impl StateFile {
    /// Also gives the saved position, unless there is no file yet.
    pub fn open(path: &Path, source: FeedSource) -> Result<(Self, Option<Checkpoint>)> {
        // Saving through a link must replace the file, and not the link.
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
        // serde's message is not shown: it quotes the file, which may be a secret's.
        let SavedState { source, checkpoint } = serde_json::from_slice(&bytes)
            .ok()
            .context("it is not a state file. For a first run, name one that does not exist yet")?;
        ensure!(
            source == self.source,
            "it belongs to workspace {} at {}. Use another file, or if only the deployment's \
             address has changed, correct \"url\" in it",
            source.workspace,
            source.url
        );
        Ok(Some(checkpoint))
    }

    /// Writes a new file and renames it over the old, so a crash leaves one or the other whole.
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
        write().with_context(|| format!("cannot save the position in {}", self.path.display()))
    }
}
