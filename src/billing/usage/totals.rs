//! Reads every page of the daily totals.

use anyhow::{Result, ensure};

use crate::client::pagination::{blame_the_way, next_cursor};
use crate::client::{Client, Failure, Retry};
use crate::domain::ledger::DailyTotal;
use crate::wire::ledger::TotalQuery;

pub async fn for_each(
    client: &Client,
    query: &TotalQuery,
    mut take: impl FnMut(DailyTotal) -> Result<()>,
) -> Result<()> {
    let (retry, mut cursor) = (Retry::default(), None::<String>);
    loop {
        let page = retry.run(async || client.list_totals(query, cursor.as_deref()).await).await;
        let page = page.map_err(blame_the_way)?;
        for total in page.items {
            let was_asked_for = (query.start_date..query.end_date).contains(&total.date)
                && query.group_id.as_ref().is_none_or(|group| total.group_id.is_within(group));
            ensure!(was_asked_for, Failure::QueryLost);
            take(total)?;
        }
        cursor = next_cursor(page.pagination, cursor.as_deref())?;
        if cursor.is_none() {
            return Ok(());
        }
    }
}
