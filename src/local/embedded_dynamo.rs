//! A DynamoDB inside this process, reached over loopback by the real SDK.

use std::net::Ipv4Addr;
use std::path::Path;

use anyhow::{Context, Result};
use dynoxide::Database;
use tokio::net::TcpListener;

use crate::api::{App, Log};
use crate::store::{Store, Table, Timeouts};

pub const TABLE: &str = "keyward";

/// Holding one proves that its store is not a deployed table.
pub struct EmbeddedDynamo {
    pub endpoint: String,
    store: Store,
}

impl EmbeddedDynamo {
    /// Kept in `file`, or else in memory. It serves until the process ends.
    pub async fn start(file: Option<&Path>) -> Result<Self> {
        let database = match file {
            Some(file) => {
                Database::new(file.to_str().context("the folder's name is not UTF-8")?)
                    .with_context(|| format!("cannot open the database {}", file.display()))?
            }
            None => Database::memory()?,
        };
        // Leaving bulk mode is the only way to SQLite's `synchronous = NORMAL`, which waits for no
        // disk on each write. A killed process still loses nothing; a power cut can lose the last.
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

    pub fn into_app(self) -> App {
        App::new(self.store, Log::for_terminal())
    }
}
