//! Pages through the daily usage totals.

use anyhow::{Result, ensure};

use crate::client::pagination::{detect_stripped_query, next_cursor};
use crate::client::{Client, ClientError, Retry};
use crate::domain::ledger::DailyTotal;
use crate::wire::ledger::TotalQuery;

/// Calls `consume` with each total. A total outside `query` means that a query parameter was
/// stripped in transit, and is an error.
pub async fn for_each(
    client: &Client,
    query: &TotalQuery,
    mut consume: impl FnMut(DailyTotal) -> Result<()>,
) -> Result<()> {
    let (retry, mut cursor) = (Retry::default(), None::<String>);
    loop {
        let page = retry.run(async || client.list_totals(query, cursor.as_deref()).await).await;
        let page = page.map_err(detect_stripped_query)?;
        for total in page.items {
            let matches_query = (query.start_date..query.end_date).contains(&total.date)
                && query.group_id.as_ref().is_none_or(|group| total.group_id.is_within(group));
            ensure!(matches_query, ClientError::QueryStripped);
            consume(total)?;
        }
        cursor = next_cursor(page.pagination, cursor.as_deref())?;
        if cursor.is_none() {
            return Ok(());
        }
    }
}
