//! An in-process DynamoDB emulator, which the real AWS SDK reaches over loopback.

use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, Result};
use dynoxide::Database;
use tokio::net::TcpListener;

use crate::api::{App, Log};
use crate::store::{Store, Table, Timeouts};

pub const TABLE: &str = "keyward";

/// A running emulator. Taking this type as a parameter guarantees that the store is not a deployed
/// table.
pub struct EmbeddedDynamo {
    pub endpoint: String,
    store: Store,
}

impl EmbeddedDynamo {
    /// Starts the emulator, which runs until the process exits. Data is stored in `file`, or in
    /// memory if that is `None`.
    pub async fn start(file: Option<&Path>) -> Result<Self> {
        let database = match file {
            Some(file) => {
                Database::new(file.to_str().context("the database path is not valid UTF-8")?)
                    .with_context(|| format!("cannot open the database {}", file.display()))?
            }
            None => Database::memory()?,
        };
        // Disabling bulk loading is the only way to get SQLite's `synchronous = NORMAL`, which
        // avoids an fsync on each write. Killing the process still loses nothing, but a power
        // failure can lose the latest writes.
        database.disable_bulk_loading()?;
        database.sweep_ttl()?;
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let endpoint = format!("http://{}", listener.local_addr()?);
        tokio::spawn(dynoxide::server::serve_on(listener, database));
        let store = Store::from(Table::local(&endpoint, TABLE, Timeouts::DEFAULT)?);
        store.table.create().await?;
        Ok(Self { endpoint, store })
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn app(&self) -> App {
        App::new(self.store.clone(), Log::for_terminal())
    }
}
