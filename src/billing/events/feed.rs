//! Reads events a page at a time, hands them on in batches, and moves the position after each.

use std::time::Duration;

use anyhow::{Result, ensure};

use super::position::Position;
use super::state::StateFile;
use crate::billing::CHECK_MODEL;
use crate::client::pages::{blame_the_way, next_cursor};
use crate::client::{Client, Failure, Retry};
use crate::domain::ledger::{EVENT_RETENTION_SECONDS, EVENT_VISIBILITY_DELAY_SECONDS};
use crate::domain::time::Timestamp;
use crate::wire::ledger::{EventPage, EventQuery, UsageEvent};

pub const PAGE: usize = 1000;
/// Events are a minute old when they are listed, so asking more often would gain little.
const BETWEEN_LISTINGS: Duration = Duration::from_secs(5);

pub struct Feed<'a> {
    pub client: &'a Client,
    pub position: Position,
    pub state: Option<StateFile>,
    /// Whether to go on for ever, and to wait out faults that may pass.
    pub follow: bool,
    pub note: &'a dyn Fn(&str),
}

impl Feed<'_> {
    /// Gives `take` up to `batch` events at a time. Once it returns `Ok`, they count as handed on.
    pub async fn run(
        mut self,
        batch: usize,
        mut take: impl AsyncFnMut(&[UsageEvent]) -> Result<()>,
    ) -> Result<()> {
        loop {
            self.catch_up(batch, &mut take).await?;
            if !self.follow {
                return Ok(());
            }
            tokio::time::sleep(BETWEEN_LISTINGS).await;
        }
    }

    /// One listing, from the position to wherever the record is complete.
    async fn catch_up(
        &mut self,
        batch: usize,
        take: &mut impl AsyncFnMut(&[UsageEvent]) -> Result<()>,
    ) -> Result<()> {
        let (start, mut cursor) = (self.position.clone(), None::<String>);
        loop {
            let EventPage { mut items, pagination, complete_until } =
                self.page(start.since, cursor.as_deref()).await?;
            ensure!(items.iter().all(|event| event.timestamp >= start.since), Failure::QueryLost);
            if cursor.is_none() {
                // Saved, a mistyped year would stop the feed until then without a word.
                ensure!(
                    start.since <= complete_until.plus_seconds(EVENT_VISIBILITY_DELAY_SECONDS),
                    "the start, {}, is in the future",
                    start.since
                );
                self.warn_of_expiry(complete_until);
                // A file that cannot be written must show before anything is handed on. Any
                // earlier, and a mistyped address would be saved as the file's own.
                self.advance(start.clone())?;
            }
            cursor = next_cursor(pagination, cursor.as_deref())?;

            items.retain(|event| event.model_slug != CHECK_MODEL && Position::after(event) > start);
            for events in items.chunks(batch) {
                take(events).await?;
                events.last().map_or(Ok(()), |last| self.advance(Position::after(last)))?;
            }
            if cursor.is_none() {
                return self.advance(Position::at(complete_until));
            }
        }
    }

    async fn page(&self, since: Timestamp, cursor: Option<&str>) -> Result<EventPage, Failure> {
        let query = EventQuery {
            start_time: since,
            end_time: None,
            limit: PAGE,
            api_keys: Vec::new(),
            external_entity_ids: Vec::new(),
        };
        let retry = Retry::default();
        loop {
            match retry.run(async || self.client.list_events(&query, cursor).await).await {
                Err(failure) if self.follow && failure.may_pass().is_some() => {
                    (self.note)(&format!("warning: {failure}. Trying again"));
                    tokio::time::sleep(BETWEEN_LISTINGS).await;
                }
                page => return page.map_err(blame_the_way),
            }
        }
    }

    /// Never goes back. An instance whose clock is behind may end a listing short of the position,
    /// and events would then be handed on again.
    fn advance(&mut self, to: Position) -> Result<()> {
        self.position = to.max(self.position.clone());
        self.state.as_ref().map_or(Ok(()), |state| state.save(&self.position))
    }

    fn warn_of_expiry(&self, complete_until: Timestamp) {
        let oldest =
            complete_until.plus_seconds(EVENT_VISIBILITY_DELAY_SECONDS - EVENT_RETENTION_SECONDS);
        if self.position.since < oldest {
            (self.note)(&format!(
                "warning: any events from {} to {oldest} have expired. `keyward usage` still has \
                 their totals",
                self.position.since
            ));
        }
    }
}
