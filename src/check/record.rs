//! The step that records a call.

use anyhow::{Result, ensure};

use super::scratch::{MODEL, Scratch};
use crate::billing::usage::totals;
use crate::domain::time::{Date, Timestamp};
use crate::wire::ledger::TotalQuery;
use crate::wire::usage::UsageReport;

impl Scratch<'_> {
    /// Events are withheld for a minute, so only the total is looked for.
    pub async fn record(&self) -> Result<()> {
        let group = self.group(&self.root, Vec::new()).await?;
        let report = UsageReport {
            key: self.register(&group, "").await?.into(),
            model: MODEL.to_owned(),
            tokens: 43,
            input_tokens: Some(31),
            output_tokens: Some(12),
            cached_tokens: Some(24),
            estimated: false,
            request_id: "sent twice".to_owned(),
            reservation: None,
        };
        self.client.report(&report).await?;
        self.client.report(&report).await?;

        // The function's day may not be this machine's, around midnight.
        let today = Date::of(Timestamp::now());
        let (start_date, end_date) = (today.plus_days(-1), today.plus_days(2));
        let query = TotalQuery { start_date, end_date, group_id: Some(group) };
        let mut found = Vec::new();
        totals::for_each(self.client, &query, |it| {
            found.push([it.requests, it.input_tokens, it.cached_tokens, it.output_tokens]);
            Ok(())
        })
        .await?;
        let expected = [[1, 31, 24, 12]];
        ensure!(
            found == expected,
            "the requests and the input, cached and output tokens are {found:?}, not {expected:?}"
        );
        Ok(())
    }
}
