//! The spool's files: a SQLite database, and a lock file that keeps a second proxy out.
//!
//! The database uses a write-ahead log, and syncs it only at checkpoints. A commit therefore survives
//! the process being killed, but not necessarily a power cut. SQLite treats a truncated log as commits
//! that never happened, so the lock file keeps its own count of commits, which exposes such a loss.

use std::collections::HashMap;
use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rusqlite::{Connection, ErrorCode};

use crate::domain::time::Timestamp;
use crate::proxy::metering::outbox::record::UsageRecord;

const DATABASE_FILE: &str = "reports.sqlite";
const LOCK_FILE: &str = "lock";
/// Stored as `user_version`. `tests/fixtures/spool-N.sql` is a spool in format N.
const FORMAT: i64 = 1;
const SCHEMA: &str = "
    BEGIN;
    CREATE TABLE reports (request_id TEXT PRIMARY KEY, record TEXT NOT NULL);
    CREATE TABLE state (commits INTEGER NOT NULL, padding BLOB);
    INSERT INTO state VALUES (0, NULL);
    PRAGMA user_version = 1;
    COMMIT;";
/// A commit count has a fixed width, so that a truncated one is recognised.
const COUNT_DIGITS: usize = 20;
/// After a failure, a commit also writes this much padding, to prove that there is space again.
const PROBE_BYTES: i64 = 64 * 1024;

/// Uncommitted changes by request id. `None` is a removal.
pub type Changes = HashMap<String, Option<Arc<UsageRecord>>>;

#[derive(Debug, thiserror::Error)]
#[error("it was written by a newer release (format {0}, and this one reads format {FORMAT})")]
struct NewerFormat(i64);

#[derive(Default)]
pub struct Recovered {
    pub records: Vec<UsageRecord>,
    /// Set if records may have been lost.
    pub damage: Option<String>,
}

pub struct SpoolDatabase {
    path: PathBuf,
    connection: Connection,
    /// Locked for as long as it is open.
    lock: File,
    commits: i64,
}

impl SpoolDatabase {
    /// Creates the spool if there is none. A corrupt database is set aside, and the records that
    /// could still be read are carried over to a new one.
    pub fn open(folder: &Path) -> Result<(Self, Recovered)> {
        let mut lock = lock_folder(folder)?;
        let path = folder.join(DATABASE_FILE);
        let expected_commits = read_commit_count(&mut lock, path.exists())?;
        if !path.exists() {
            write_commit_count(&mut lock, 0)?;
        }

        let (mut records, mut salvaged) = (Vec::new(), Changes::new());
        let (connection, commits, damage) = match load(&path, &mut records) {
            Ok((connection, commits)) => {
                (connection, commits, missing_commits(expected_commits, commits))
            }
            Err(error) if is_corruption(&error) => {
                let name = set_aside(folder)?;
                let damage = format!(
                    "the spool is corrupt and was renamed to {name}; {} reports were recovered, and any others are lost: {error:#}",
                    records.len()
                );
                let change = |record: &UsageRecord| {
                    (record.request_id.clone(), Some(Arc::new(record.clone())))
                };
                salvaged.extend(records.iter().map(change));
                let (connection, commits) = load(&path, &mut Vec::new())?;
                (connection, commits, Some(damage))
            }
            Err(error) => return Err(error),
        };
        let mut database = Self { path, connection, lock, commits };
        // This also resets the count, so that a loss is reported only once.
        if damage.is_some() {
            database.commit(&salvaged, false)?;
        }
        Ok((database, Recovered { records, damage }))
    }

    pub fn commit(&mut self, changes: &Changes, probes_for_space: bool) -> Result<()> {
        // SQLite goes on writing to a file that has been deleted.
        ensure!(self.path.exists(), "{DATABASE_FILE} has been deleted. Restart the proxy");
        if probes_for_space {
            // On a full disk, this may let the log's existing space be reused.
            self.connection.pragma_update(None, "wal_checkpoint", "RESTART").ok();
        }
        let transaction = self.connection.transaction()?;
        for (request_id, record) in changes {
            match record {
                Some(record) => transaction
                    .prepare_cached(
                        "INSERT INTO reports VALUES (?1, ?2) ON CONFLICT DO UPDATE SET record = ?2",
                    )?
                    .execute((request_id, serde_json::to_string(record.as_ref())?))?,
                None => transaction
                    .prepare_cached("DELETE FROM reports WHERE request_id = ?1")?
                    .execute([request_id])?,
            };
        }
        let padding = if probes_for_space { PROBE_BYTES } else { 0 };
        transaction
            .prepare_cached("UPDATE state SET commits = ?1, padding = randomblob(?2)")?
            .execute([self.commits + 1, padding])?;
        transaction.commit()?;
        self.commits += 1;
        Ok(write_commit_count(&mut self.lock, self.commits)?)
    }

    /// The committed records that no later proxy will find, because the file has been deleted.
    pub fn orphaned_records(&self) -> Vec<UsageRecord> {
        let mut records = Vec::new();
        if !self.path.exists() {
            read_records(&self.connection, &mut records).ok();
        }
        records
    }
}

fn lock_folder(folder: &Path) -> Result<File> {
    ensure!(folder.is_dir() || !folder.exists(), "it is not a folder");
    let mut builder = DirBuilder::new();
    // The records name customers.
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)?;
    let path = folder.join(LOCK_FILE);
    let lock = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => bail!("it is in use by another proxy"),
        Err(TryLockError::Error(error)) => Err(error).context("cannot lock it"),
    }
}

/// `None` if the count has been lost.
fn read_commit_count(lock: &mut File, has_database: bool) -> io::Result<Option<i64>> {
    let mut digits = Vec::new();
    Read::take(lock, COUNT_DIGITS as u64).read_to_end(&mut digits)?;
    Ok(match digits.len() {
        0 if !has_database => Some(0),
        COUNT_DIGITS => String::from_utf8_lossy(&digits).parse().ok(),
        _ => None,
    })
}

fn write_commit_count(lock: &mut File, commits: i64) -> io::Result<()> {
    lock.rewind()?;
    lock.write_all(format!("{commits:0COUNT_DIGITS$}").as_bytes())
}

fn missing_commits(expected: Option<i64>, found: i64) -> Option<String> {
    match expected {
        // The count is written second, so a crash can leave it one behind.
        Some(expected) if expected <= found => None,
        Some(expected) => Some(format!(
            "the spool was truncated: its last {} commits are missing, and any undelivered reports in them are lost",
            expected - found
        )),
        None => Some(
            "the spool's lock file was truncated or removed, so reports may be missing".to_owned(),
        ),
    }
}

/// Returns the connection and its number of commits. `records` keeps what was read before an error.
fn load(path: &Path, records: &mut Vec<UsageRecord>) -> Result<(Connection, i64)> {
    let connection = Connection::open(path)?;
    // With exclusive locking, the log needs no shared memory.
    connection.pragma_update(None, "locking_mode", "EXCLUSIVE")?;
    let format: i64 = connection.pragma_query_value(None, "user_version", |row| row.get(0))?;
    ensure!(format <= FORMAT, NewerFormat(format));
    connection.pragma_update(None, "journal_mode", "WAL")?;
    connection.pragma_update(None, "synchronous", "NORMAL")?;
    if format == 0 {
        connection.execute_batch(SCHEMA)?;
    }

    read_records(&connection, records)?;
    let check: String = connection.query_row("PRAGMA quick_check(1)", [], |row| row.get(0))?;
    ensure!(check == "ok", "{check}");
    let commits = connection.query_row("SELECT commits FROM state", [], |row| row.get(0))?;
    Ok((connection, commits))
}

fn read_records(connection: &Connection, records: &mut Vec<UsageRecord>) -> Result<()> {
    let mut invalid_rows = 0;
    let mut query = connection.prepare("SELECT record FROM reports ORDER BY rowid")?;
    for json in query.query_map([], |row| row.get::<_, String>(0))? {
        match serde_json::from_str(&json?) {
            Ok(record) => records.push(record),
            Err(_) => invalid_rows += 1,
        }
    }
    ensure!(invalid_rows == 0, "{invalid_rows} of its records cannot be parsed");
    Ok(())
}

/// A spool that only cannot be read right now, or by this release, must stay where it is.
fn is_corruption(error: &anyhow::Error) -> bool {
    use ErrorCode::*;
    let code = error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
    let is_environmental = matches!(
        code,
        Some(
            CannotOpen
                | PermissionDenied
                | ReadOnly
                | DiskFull
                | SystemIoFailure
                | DatabaseBusy
                | OutOfMemory
        )
    );
    !is_environmental && !error.is::<NewerFormat>()
}

/// Returns the database's new name.
fn set_aside(folder: &Path) -> io::Result<String> {
    let name = format!("{DATABASE_FILE}.corrupt-{}", Timestamp::now().millis());
    for suffix in ["-wal", ""] {
        let file = folder.join(format!("{DATABASE_FILE}{suffix}"));
        if file.exists() {
            fs::rename(file, folder.join(format!("{name}{suffix}")))?;
        }
    }
    Ok(name)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn save(database: &mut SpoolDatabase, record: UsageRecord) {
        let changes = [(record.request_id.clone(), Some(Arc::new(record)))];
        database.commit(&changes.into(), false).unwrap();
    }

    fn format_1(folder: &Path) -> Connection {
        let connection = Connection::open(folder.join(DATABASE_FILE)).unwrap();
        let dump = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/spool-1.sql");
        connection.execute_batch(&fs::read_to_string(dump).unwrap()).unwrap();
        fs::write(folder.join(LOCK_FILE), "00000000000000000002").unwrap();
        connection
    }

    #[test]
    fn a_format_1_spool_opens_with_all_its_records() {
        let folder = tempfile::tempdir().unwrap();
        format_1(folder.path());
        let (_, recovered) = SpoolDatabase::open(folder.path()).unwrap();
        assert_eq!(
            recovered.records,
            [UsageRecord::sample("req_1", 12), UsageRecord::sample("req_2", 0)]
        );
        assert_eq!(recovered.damage, None);
    }

    #[test]
    fn a_save_replaces_and_a_removal_deletes() {
        let folder = tempfile::tempdir().unwrap();
        let (mut database, _) = SpoolDatabase::open(folder.path()).unwrap();
        for (request_id, output) in [("a", 1), ("b", 2), ("a", 3)] {
            save(&mut database, UsageRecord::sample(request_id, output));
        }
        database.commit(&[("b".to_owned(), None)].into(), true).unwrap();
        drop(database);
        let (_, recovered) = SpoolDatabase::open(folder.path()).unwrap();
        assert_eq!(
            (recovered.records, recovered.damage),
            (vec![UsageRecord::sample("a", 3)], None)
        );
    }

    #[test]
    fn readable_records_survive_an_unreadable_one() {
        let folder = tempfile::tempdir().unwrap();
        format_1(folder.path())
            .execute("UPDATE reports SET record = '{' WHERE rowid = 1", [])
            .unwrap();
        for is_reported in [true, false] {
            let (_, recovered) = SpoolDatabase::open(folder.path()).unwrap();
            assert_eq!(recovered.records, [UsageRecord::sample("req_2", 0)]);
            assert_eq!(recovered.damage.is_some(), is_reported);
        }
    }

    #[test]
    fn truncating_any_file_at_any_point_reports_every_loss() {
        let folder = tempfile::tempdir().unwrap();
        let (mut database, _) = SpoolDatabase::open(folder.path()).unwrap();
        let saved =
            Vec::from_iter((0..30).map(|number| UsageRecord::sample(&number.to_string(), number)));
        saved.iter().for_each(|record| save(&mut database, record.clone()));

        // The database is still open, so its files are as a killed proxy would leave them.
        let names = [DATABASE_FILE, "reports.sqlite-wal", LOCK_FILE];
        for (truncated, eighths) in
            names.into_iter().flat_map(|name| (0..=8).map(move |n| (name, n)))
        {
            let copy = tempfile::tempdir().unwrap();
            for name in names {
                let mut bytes = fs::read(folder.path().join(name)).unwrap();
                bytes.truncate(if name == truncated {
                    bytes.len() * eighths / 8
                } else {
                    usize::MAX
                });
                fs::write(copy.path().join(name), bytes).unwrap();
            }
            let (_, Recovered { records, damage }) = SpoolDatabase::open(copy.path()).unwrap();
            assert!(saved.starts_with(&records), "{truncated} at {eighths}/8");
            assert!(records == saved || damage.is_some(), "{truncated} at {eighths}/8");
            assert!(eighths < 8 || damage.is_none(), "{damage:?}");
        }
    }
}
