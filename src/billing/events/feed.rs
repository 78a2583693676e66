//! Pages through usage events, passes them to a consumer in batches, and advances the checkpoint
//! after each batch.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::checkpoint::Checkpoint;
use super::state_file::StateFile;
use crate::billing::CHECK_MODEL;
use crate::client::pagination::{detect_stripped_query, next_cursor};
use crate::client::{Client, ClientError, Retry};
use crate::domain::ledger::{EVENT_RETENTION_SECONDS, EVENT_VISIBILITY_DELAY_SECONDS};
use crate::domain::time::Timestamp;
use crate::wire::ledger::{EventPage, EventQuery, UsageEvent};

pub const PAGE_SIZE: usize = 1000;
/// Events are listed only once they are a minute old, so polling faster would gain little.
const POLL_INTERVAL: Duration = Duration::from_secs(5);

pub struct Feed<'a> {
    pub client: &'a Client,
    pub checkpoint: Checkpoint,
    pub state: Option<StateFile>,
    /// Whether to keep polling for new events, and to retry transient errors indefinitely.
    pub follow: bool,
    pub warn: &'a dyn Fn(&str),
}

impl Feed<'_> {
    /// Calls `consume` with up to `batch_size` events at a time. Returning `Ok` acknowledges them.
    pub async fn run(
        mut self,
        batch_size: usize,
        mut consume: impl AsyncFnMut(&[UsageEvent]) -> Result<()>,
    ) -> Result<()> {
        loop {
            self.catch_up(batch_size, &mut consume).await?;
            if !self.follow {
                return Ok(());
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Consumes one listing, from the checkpoint to the server's `complete_until` watermark.
    async fn catch_up(
        &mut self,
        batch_size: usize,
        consume: &mut impl AsyncFnMut(&[UsageEvent]) -> Result<()>,
    ) -> Result<()> {
        let (start, mut cursor) = (self.checkpoint.clone(), None::<String>);
        loop {
            let EventPage { mut items, pagination, complete_until } =
                self.fetch_page(start.since, cursor.as_deref()).await?;
            ensure!(
                items.iter().all(|event| event.timestamp >= start.since),
                ClientError::QueryStripped
            );
            if cursor.is_none() {
                // If a mistyped year were saved, the feed would silently stall until then.
                ensure!(
                    start.since <= complete_until.plus_seconds(EVENT_VISIBILITY_DELAY_SECONDS),
                    "the start time {} is in the future",
                    start.since
                );
                self.warn_if_expired(complete_until);
                // Save now, so that an unwritable state file fails before anything is delivered.
                // Saving before the first response would bind the file to a mistyped URL.
                self.advance(start.clone())?;
            }
            cursor = next_cursor(pagination, cursor.as_deref())?;

            items.retain(|event| {
                event.model_slug != CHECK_MODEL && Checkpoint::after(event) > start
            });
            for events in items.chunks(batch_size) {
                consume(events).await?;
                events.last().map_or(Ok(()), |last| self.advance(Checkpoint::after(last)))?;
            }
            if cursor.is_none() {
                return self.advance(Checkpoint::at(complete_until));
            }
        }
    }

    async fn fetch_page(
        &self,
        since: Timestamp,
        cursor: Option<&str>,
    ) -> Result<EventPage, ClientError> {
        let query = EventQuery {
            start_time: since,
            end_time: None,
            limit: PAGE_SIZE,
            api_keys: Vec::new(),
            external_entity_ids: Vec::new(),
        };
        let retry = Retry::default();
        loop {
            match retry.run(async || self.client.list_events(&query, cursor).await).await {
                Err(error) if self.follow && error.is_transient() => {
                    (self.warn)(&format!("warning: {error}. Retrying"));
                    tokio::time::sleep(POLL_INTERVAL).await;
                }
                page => return page.map_err(detect_stripped_query),
            }
        }
    }

    /// Advances and saves the checkpoint, which never moves backwards. An instance with a slow
    /// clock may end a listing before the checkpoint, and rewinding would redeliver events.
    fn advance(&mut self, to: Checkpoint) -> Result<()> {
        self.checkpoint = to.max(self.checkpoint.clone());
        self.state.as_ref().map_or(Ok(()), |state| state.save(&self.checkpoint))
    }

    fn warn_if_expired(&self, complete_until: Timestamp) {
        let oldest =
            complete_until.plus_seconds(EVENT_VISIBILITY_DELAY_SECONDS - EVENT_RETENTION_SECONDS);
        if self.checkpoint.since < oldest {
            (self.warn)(&format!(
                "warning: any events from {} to {oldest} have expired. `keyward usage` still has \
                 their totals",
                self.checkpoint.since
            ));
        }
    }
}
