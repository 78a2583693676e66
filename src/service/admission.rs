//! Admits one call under its limits and budgets: it is charged and held at all of them, or at none.

use futures_util::future::OptionFuture;

use crate::domain::group::Lineage;
use crate::domain::id::Id;
use crate::domain::key::{KeyRecord, levels_for_key};
use crate::domain::ledger::{LedgerEntry, LedgerEvent, new_event_id};
use crate::domain::limits::{
    Admission, AppliedCharge, ChargeBatch, Reservation, summarize_charges,
};
use crate::domain::money::{
    AccountState, Amount, BillingTerms, BudgetExceeded, BudgetLevel, CallSize, UnitPrices,
    plan_hold,
};
use crate::domain::time::Timestamp;
use crate::domain::usage::TokenUsage;
use crate::store::{Deduplicator, HoldPlacer, Limiter, RecordOutcome, Snapshot, Store, StoreError};
use crate::wire::verdict::{Grant, Rejection};

/// The call that a verify is asked to admit.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub slug: &'a str,
    pub billing: Billing<'a>,
}

#[derive(Clone, Copy)]
pub enum Billing<'a> {
    /// The gateway reports the call's usage when it ends.
    OnReport(CallSize),
    /// The gateway never sees the call end. If the model has a `per_request` price, the call is
    /// recorded at admission, under this id.
    PerRequest { request_id: &'a str },
}

pub struct Admitter<'a> {
    pub store: &'a Store,
    /// Must contain the call's counters and accounts.
    pub snapshot: &'a Snapshot,
    /// The record that the call is billed to.
    pub key: &'a KeyRecord,
    /// Every record that the key matches.
    pub records: &'a [&'a KeyRecord],
    pub lineage: &'a Lineage,
    pub budgets: &'a [BudgetLevel],
    pub call: Call<'a>,
    pub now: Timestamp,
}

impl Call<'_> {
    fn size(self) -> CallSize {
        match self.billing {
            Billing::OnReport(size) => size,
            Billing::PerRequest { .. } => CallSize::default(),
        }
    }

    fn tokens(self) -> u64 {
        self.size().tokens.unwrap_or(0)
    }

    /// The price, if this call can be billed at it.
    fn prices(self, lineage: &Lineage) -> Option<UnitPrices> {
        let is_reported = matches!(self.billing, Billing::OnReport(_));
        lineage.price(self.slug).filter(|prices| is_reported || prices.per_request.is_some())
    }

    /// Whether anything will settle it, and so release a hold.
    fn will_be_settled(self) -> bool {
        match self.billing {
            Billing::OnReport(size) => size.is_stated(),
            Billing::PerRequest { .. } => true,
        }
    }
}

impl Admitter<'_> {
    fn limiter(&self) -> Limiter<'_> {
        Limiter { store: self.store, slug: self.call.slug, snapshot: self.snapshot, now: self.now }
    }

    /// On success, fills in the parts of `grant` that describe the call.
    ///
    /// Most rejections are evident from the snapshot, and then nothing is written. An exhausted
    /// budget is reported before a limit, and a limit before other calls' holds, which pass soonest.
    pub async fn admit(&self, grant: &mut Grant) -> Result<Result<(), Rejection>, StoreError> {
        let Self { store, snapshot, records, lineage, budgets, call, now, .. } = *self;
        let prices = call.prices(lineage);
        if prices.is_none() && !budgets.is_empty() {
            return Ok(Err(Rejection::NoPrice));
        }
        let cost = prices.unwrap_or_default().estimate(call.size());
        let accounts = self.account_states(budgets)?;
        let balances = || accounts.iter().flat_map(|account| &account.balances);
        let over_budget = BudgetExceeded::find(balances(), cost.required, now);

        let levels = levels_for_key(records.iter().copied(), lineage, call.slug, |_| true);
        let batches = match (over_budget, self.limiter().plan(&levels, call.tokens())?) {
            (Some(budget), _) if !budget.retryable => return Ok(Err(Rejection::Budget(budget))),
            (_, Err(limit)) => return Ok(Err(Rejection::Limit(limit))),
            (Some(budget), _) => return Ok(Err(Rejection::Budget(budget))),
            (None, Ok(batches)) => batches,
        };
        let hold = plan_hold(&accounts, cost, now).filter(|_| call.will_be_settled());
        let placer =
            hold.map(|hold| HoldPlacer { store, snapshot, required: cost.required, hold, now });
        let charged = match self.write(batches, placer.as_ref(), &accounts).await? {
            Ok(charged) => charged,
            Err(rejection) => return Ok(Err(rejection)),
        };

        let Admission { allowances, reserved_levels } = summarize_charges(&levels, &charged);
        let terms = prices.map(|prices| BillingTerms::new(prices, budgets, hold));
        match (call.billing, terms) {
            (Billing::PerRequest { request_id }, Some(terms)) => {
                let id = Id::random();
                if let Err(error) = self.record(&id, request_id, &terms).await {
                    // Whatever the error, an earlier attempt may have committed and released the hold.
                    let fenced = self.fence(&id).await;
                    if !matches!(fenced, Ok(RecordOutcome::Duplicate(_))) {
                        let placer = placer.as_ref().filter(|_| fenced.is_ok());
                        self.roll_back(charged, placer, &accounts).await;
                        return Err(error);
                    }
                }
            }
            (_, billing) if call.tokens() > 0 || (billing.is_some() && call.will_be_settled()) => {
                let reservation = Reservation {
                    id: Id::random(),
                    issued_at: now,
                    tokens: call.tokens(),
                    group: self.key.group_id.clone(),
                    mode: self.key.mode,
                    reserved_levels,
                    billing,
                };
                grant.reservation = reservation.sign(&self.key.reservation_secret(), call.slug);
            }
            _ => {}
        }
        grant.allowances = Some(allowances);
        grant.budgets = balances().cloned().collect();
        for balance in &mut grant.budgets {
            balance.held += hold.map_or(Amount::ZERO, |hold| hold.amount);
        }
        Ok(Ok(()))
    }

    fn account_states<'l>(
        &self,
        budgets: &'l [BudgetLevel],
    ) -> Result<Vec<AccountState<'l>>, StoreError> {
        let state = |level: &'l BudgetLevel| {
            Ok(AccountState::new(level, &self.snapshot.account(&level.owner)?, self.now))
        };
        budgets.iter().map(state).collect()
    }

    /// Places the holds and charges the limits concurrently, unless both are nearly full. Calls that
    /// a budget then rejects would briefly use up the limit, and get others rejected until its window
    /// ends. So in that case the holds go first.
    async fn write(
        &self,
        batches: Vec<ChargeBatch<'_>>,
        placer: Option<&HoldPlacer<'_>>,
        accounts: &[AccountState<'_>],
    ) -> Result<Result<Vec<AppliedCharge>, Rejection>, StoreError> {
        let (limiter, tokens) = (self.limiter(), self.call.tokens());
        let Some(placer) = placer else {
            return Ok(limiter.apply(batches, tokens).await?.map_err(Rejection::Limit));
        };
        let holds_go_first = accounts.iter().any(|account| placer.is_nearly_full(account))
            && batches.iter().flatten().any(|level| level.is_nearly_full(tokens, self.now));
        let (holds, charges) = (placer.place(accounts), limiter.apply(batches, tokens));
        let (holds, charges) = if holds_go_first {
            if let Err(budget) = holds.await? {
                return Ok(Err(Rejection::Budget(budget)));
            }
            (Ok(Ok(())), charges.await)
        } else {
            tokio::join!(holds, charges)
        };
        // A half that failed has rolled itself back, which leaves the other.
        let failure = match holds {
            Ok(Ok(())) => {
                if !matches!(charges, Ok(Ok(_))) {
                    self.roll_back(Vec::new(), Some(placer), accounts).await;
                }
                return Ok(charges?.map_err(Rejection::Limit));
            }
            Ok(Err(budget)) => Ok(Err(Rejection::Budget(budget))),
            Err(error) => Err(error),
        };
        if let Ok(Ok(charged)) = charges {
            limiter.roll_back(charged).await;
        }
        failure
    }

    async fn roll_back(
        &self,
        charged: Vec<AppliedCharge>,
        placer: Option<&HoldPlacer<'_>>,
        accounts: &[AccountState<'_>],
    ) {
        let owners = accounts.iter().map(|account| &account.level.owner);
        let holds = OptionFuture::from(placer.map(|placer| placer.cancel(owners)));
        let limiter = self.limiter();
        tokio::join!(holds, limiter.roll_back(charged));
    }

    /// Settles a call that is billed by the request.
    async fn record(
        &self,
        id: &Id,
        request_id: &str,
        terms: &BillingTerms,
    ) -> Result<(), StoreError> {
        let (group, usage) = (&self.lineage.group, TokenUsage::default());
        let cost = terms.prices.cost(usage);
        let event = LedgerEvent {
            id: new_event_id(),
            recorded_at: self.now,
            request_id: request_id.to_owned(),
            model: self.call.slug.to_owned(),
            group_id: group.id.clone(),
            external_entity_id: group.external_entity_id.clone(),
            prefix: self.key.prefix.clone(),
            usage,
            cost: Some(cost),
        };
        let entry = LedgerEntry { event: Some(event), postings: terms.postings(cost, self.now) };
        self.deduplicator(id).record(&entry, &[]).await.map(drop)
    }

    /// Takes the idempotency record of a [`Self::record`] that failed, so that it can never commit.
    /// The outcome is `Duplicate` if it already has.
    async fn fence(&self, id: &Id) -> Result<RecordOutcome, StoreError> {
        let nothing = LedgerEntry { event: None, postings: Vec::new() };
        self.deduplicator(id).record(&nothing, &[]).await
    }

    fn deduplicator(&self, id: &Id) -> Deduplicator<'_> {
        Deduplicator::for_reservation(self.store, &self.snapshot.workspace, id, self.now)
    }
}
