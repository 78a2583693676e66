//! The steps that test limits, reservations, usage reports and budgets.

use anyhow::{Context, Result, ensure};

use super::scratch_group::{CONCURRENCY, ScratchGroup, daily_limit, models, prefix_of};
use crate::billing::CHECK_MODEL;
use crate::billing::usage::totals;
use crate::domain::limits::LimitType::{Request, Token};
use crate::domain::money::{Amount, Budget, BudgetUnit, CreditTarget, Price, UnitPrices};
use crate::domain::time::{Date, Timestamp};
use crate::domain::usage::TokenUsage;
use crate::wire::credit::NewCredit;
use crate::wire::error::Code;
use crate::wire::group_request::GroupChange;
use crate::wire::ledger::TotalQuery;
use crate::wire::usage::UsageReport;
use crate::wire::verdict::VerdictCode;

impl ScratchGroup<'_> {
    async fn count_admitted(&self, key: &str) -> Result<usize> {
        let codes = self.verify_concurrently(key).await?;
        Ok(codes.into_iter().filter(|code| *code == VerdictCode::Valid).count())
    }

    pub async fn limit(&self) -> Result<()> {
        let group = self.create_child(&self.root, daily_limit(Request, 11)).await?;
        let key = self.register(&group, "").await?;
        let mut admitted = 0;
        for _ in 0..3 {
            admitted += self.count_admitted(&key).await?;
        }
        ensure!(admitted == 11, "a limit of 11 admitted {admitted} of {} calls", 3 * CONCURRENCY);
        Ok(())
    }

    pub async fn cascade(&self) -> Result<()> {
        let parent = self.create_child(&self.root, daily_limit(Request, 7)).await?;
        let mut admitted = Vec::new();
        for _ in 0..2 {
            let group = self.create_child(&parent, daily_limit(Request, 5)).await?;
            let key = self.register(&group, "").await?;
            admitted.push(self.count_admitted(&key).await?);
        }
        ensure!(
            admitted == [5, 2],
            "two children with a limit of 5, under a parent with a limit of 7, admitted {admitted:?}"
        );

        let lower =
            GroupChange { models: Some(models(daily_limit(Request, 4))), ..GroupChange::default() };
        let error = self.client.update_group(&parent, &lower).await.err();
        let error = error.context("a parent's limit was lowered below its children's")?;
        ensure!(error.code() == Some(Code::ExceedsParentLimit), error);
        Ok(())
    }

    pub async fn reservation(&self) -> Result<()> {
        let group = self.create_child(&self.root, daily_limit(Token, 1000)).await?;
        let key = self.register(&group, "").await?;
        let reservation = self.verify(&key, 900).await?.grant.and_then(|grant| grant.reservation);
        let reservation = reservation.context("verify returned no reservation")?;
        for request_id in ["first", "repeat"] {
            let report = UsageReport {
                key: Some(key.as_str().into()),
                prefix: None,
                model: CHECK_MODEL.to_owned(),
                tokens: 100,
                input_tokens: None,
                output_tokens: None,
                cached_tokens: None,
                cache_write_tokens: None,
                estimated: false,
                served: false,
                request_id: request_id.to_owned(),
                reservation: Some(reservation.clone()),
            };
            self.client.report(&report).await?;
        }
        let allowances = self.verify(&key, 0).await?.grant.and_then(|grant| grant.allowances);
        let remaining =
            allowances.iter().flatten().next().map_or(0, |allowance| allowance.remaining);
        ensure!(remaining == 900, "after using 100 of 1,000 tokens, {remaining} are left");
        Ok(())
    }

    /// Spends a prepaid credit that covers one call, and is sent twice.
    pub async fn budget(&self) -> Result<()> {
        let group = self.create_child(&self.root, Vec::new()).await?;
        let (key, amount) = (self.register(&group, "").await?, Amount::NANO);
        let unit_prices = UnitPrices { per_request: Some(amount), ..UnitPrices::default() };
        let prepaid: GroupChange = GroupChange {
            prices: Some(vec![Price { slug: CHECK_MODEL.to_owned(), unit_prices }]),
            budgets: Some(vec![Budget { unit: BudgetUnit::Total, amount: Amount::ZERO }]),
            ..GroupChange::default()
        };
        self.client.update_group(&group, &prepaid).await?;
        self.expect_verdict(&key, VerdictCode::UsageExceeded).await?;

        let (id, target) = (format!("keyward-check-{group}"), CreditTarget::Group(group.clone()));
        let credit = NewCredit { id, amount, unit: None, target, note: None };
        self.client.add_credit(&credit).await?;
        self.client.add_credit(&credit).await?;
        let reservation = self.verify(&key, 1).await?.grant.and_then(|grant| grant.reservation);
        ensure!(reservation.is_some(), "the call after a credit was not admitted");
        self.expect_verdict(&key, VerdictCode::RateLimited).await?;

        let usage = TokenUsage { input: 1, ..TokenUsage::default() };
        let (model, request_id) = (CHECK_MODEL.to_owned(), "prepaid".to_owned());
        let report =
            UsageReport::new(None, &prefix_of(&key)?, model, request_id, reservation, usage);
        self.client.report(&report).await?;
        let balances = self.client.get_budgets(&group).await?.items;
        let is_spent = matches!(balances.as_slice(), [balance]
            if (balance.credits, balance.spent, balance.held) == (amount, amount, Amount::ZERO));
        ensure!(is_spent, "the credit and the call were not each counted once");
        Ok(())
    }

    /// Checks that a duplicate report is counted once. Events are withheld for a minute, so only
    /// the daily total is checked.
    pub async fn usage_report(&self) -> Result<()> {
        let group = self.create_child(&self.root, Vec::new()).await?;
        let report = UsageReport {
            key: Some(self.register(&group, "").await?.into()),
            prefix: None,
            model: CHECK_MODEL.to_owned(),
            tokens: 43,
            input_tokens: Some(31),
            output_tokens: Some(12),
            cached_tokens: Some(24),
            cache_write_tokens: None,
            estimated: false,
            served: false,
            request_id: "sent twice".to_owned(),
            reservation: None,
        };
        self.client.report(&report).await?;
        self.client.report(&report).await?;

        // Around midnight, the function's date may differ from this machine's.
        let today = Date::of(Timestamp::now());
        let (start_date, end_date) = (today.plus_days(-1), today.plus_days(2));
        let query = TotalQuery { start_date, end_date, group_id: Some(group) };
        let mut actual = Vec::new();
        totals::for_each(self.client, &query, |total| {
            actual.push([
                total.requests,
                total.input_tokens,
                total.cached_tokens,
                total.output_tokens,
            ]);
            Ok(())
        })
        .await?;
        let expected = [[1, 31, 24, 12]];
        ensure!(
            actual == expected,
            "the requests and the input, cached and output tokens are {actual:?}, not {expected:?}"
        );
        Ok(())
    }
}
