//! The steps that spend from limits.

use anyhow::{Context, Result, ensure};

use super::scratch::{AT_ONCE, MODEL, Scratch, daily, models};
use crate::domain::limits::LimitType::{Request, Token};
use crate::wire::error::Code;
use crate::wire::group_request::GroupChange;
use crate::wire::usage::UsageReport;
use crate::wire::verdict::VerdictCode;

impl Scratch<'_> {
    async fn admitted(&self, key: &str) -> Result<usize> {
        Ok(self.codes(key).await?.into_iter().filter(|code| *code == VerdictCode::Valid).count())
    }

    pub async fn limit(&self) -> Result<()> {
        let key = self.register(&self.group(&self.root, daily(Request, 11)).await?, "").await?;
        let mut admitted = 0;
        for _ in 0..3 {
            admitted += self.admitted(&key).await?;
        }
        ensure!(admitted == 11, "a limit of 11 admitted {admitted} of {} calls", 3 * AT_ONCE);
        Ok(())
    }

    pub async fn cascade(&self) -> Result<()> {
        let parent = self.group(&self.root, daily(Request, 7)).await?;
        let mut admitted = Vec::new();
        for _ in 0..2 {
            let key = self.register(&self.group(&parent, daily(Request, 5)).await?, "").await?;
            admitted.push(self.admitted(&key).await?);
        }
        ensure!(admitted == [5, 2], "two children of 5 under a parent of 7 admitted {admitted:?}");

        let lower =
            GroupChange { models: Some(models(daily(Request, 4))), ..GroupChange::default() };
        let refusal = self.client.update_group(&parent, &lower).await.err();
        let refusal = refusal.context("a parent was lowered below its children")?;
        ensure!(refusal.code() == Some(Code::ExceedsParentLimit), refusal);
        Ok(())
    }

    pub async fn reservation(&self) -> Result<()> {
        let key = self.register(&self.group(&self.root, daily(Token, 1000)).await?, "").await?;
        let reservation = self.verify(&key, 900).await?.grant.and_then(|grant| grant.reservation);
        let reservation = reservation.context("verify gave no reservation")?;
        for request_id in ["first", "repeat"] {
            let report = UsageReport {
                key: key.as_str().into(),
                model: MODEL.to_owned(),
                tokens: 100,
                input_tokens: None,
                output_tokens: None,
                cached_tokens: None,
                estimated: false,
                request_id: request_id.to_owned(),
                reservation: Some(reservation.clone()),
            };
            self.client.report(&report).await?;
        }
        let allowances = self.verify(&key, 0).await?.grant.and_then(|grant| grant.allowances);
        let left = allowances.iter().flatten().next().map_or(0, |allowance| allowance.remaining);
        ensure!(left == 900, "after using 100 of 1,000 tokens, {left} are left");
        Ok(())
    }
}
