//! Places a call's hold on its accounts: on all of them, or on none.
//!
//! Each account gets one conditional update, and never a transaction, which would conflict with
//! concurrent calls. Holds are at-least-once and cancellations at-most-once, so a lost response can
//! only hold too much, and only until that hold expires. Spend is never affected.

use futures_util::future::join_all;

use crate::domain::id::Id;
use crate::domain::money::{AccountState, Amount, BudgetExceeded, BudgetLevel, Hold};
use crate::domain::owner::CounterOwner;
use crate::domain::time::Timestamp;
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::ItemKey;
use crate::store::handle::Store;
use crate::store::items::account;
use crate::store::items::snapshot::Snapshot;

pub struct HoldPlacer<'a> {
    pub store: &'a Store,
    /// Must contain the call's accounts.
    pub snapshot: &'a Snapshot,
    /// What each account must have available when the hold is written.
    pub required: Amount,
    pub hold: Hold,
    pub now: Timestamp,
}

impl HoldPlacer<'_> {
    pub fn is_nearly_full(&self, state: &AccountState) -> bool {
        state.is_nearly_full(self.required, self.hold)
    }

    /// Concurrent calls could each win the last of a different account, and all be rejected. So
    /// accounts that are nearly full are written in order, and all others with the first of those.
    pub async fn place(
        &self,
        states: &[AccountState<'_>],
    ) -> Result<Result<(), BudgetExceeded>, StoreError> {
        let (nearly_full, mut batch): (Vec<_>, Vec<_>) =
            states.iter().partition(|state| self.is_nearly_full(state));
        let (mut nearly_full, mut placed) = (nearly_full.into_iter(), Vec::new());
        batch.extend(nearly_full.next());
        while !batch.is_empty() {
            let outcomes = join_all(batch.iter().map(|state| self.place_one(state))).await;
            let mut failure = None;
            for (state, outcome) in batch.iter().zip(outcomes) {
                match outcome {
                    Ok(Ok(())) => placed.push(&state.level.owner),
                    other => failure = failure.or(Some(other)),
                }
            }
            if let Some(failure) = failure {
                self.cancel(placed).await;
                return failure;
            }
            batch = Vec::from_iter(nearly_full.next());
        }
        Ok(Ok(()))
    }

    /// Best effort: a hold that is not cancelled expires.
    pub async fn cancel(&self, owners: impl IntoIterator<Item = &CounterOwner>) {
        let cancel = |owner| account::cancel_hold(&self.snapshot.workspace, owner, self.hold);
        let writes = Vec::from_iter(owners.into_iter().map(cancel));
        join_all(writes.iter().map(|write| self.store.table.write_at_most_once(write))).await;
    }

    /// A failed condition shows that others have placed holds, but not whether they have since been
    /// released, so the account is read again.
    async fn place_one(
        &self,
        state: &AccountState<'_>,
    ) -> Result<Result<(), BudgetExceeded>, StoreError> {
        let Self { store, snapshot, required, hold, now } = *self;
        let (workspace, owner) = (&snapshot.workspace, &state.level.owner);
        let (mut ceiling, mut backoff) = (state.ceiling(required), Backoff::default());
        loop {
            let (items, id) = (snapshot.account_items(owner)?, Id::random());
            let write = account::place_hold((workspace, owner), items, hold, ceiling, &id, now);
            if store.table.write(&write).await?.is_applied("write_id", id.as_str()) {
                return Ok(Ok(()));
            }
            backoff.wait().await?;
            let items = store.table.partition(&ItemKey::account(workspace, owner)).await?;
            let current = AccountState::new(state.level, &account::decode(&items)?, now);
            if let Some(exceeded) = BudgetExceeded::find(&current.balances, required, now) {
                return Ok(Err(exceeded));
            }
            ceiling = current.ceiling(required);
        }
    }
}

impl Store {
    /// Removes expired sums from accounts that have gathered many. Best effort, and usually there is
    /// nothing to write.
    pub async fn compact_accounts(
        &self,
        snapshot: &Snapshot,
        levels: &[BudgetLevel],
        now: Timestamp,
    ) {
        let accounts = levels.iter().filter_map(|level| snapshot.account_items(&level.owner).ok());
        let writes = Vec::from_iter(accounts.filter_map(|items| account::compact(items, now)));
        let all = join_all(writes.iter().map(|write| self.table.write_at_most_once(write)));
        tokio::time::timeout(self.table.timeouts.optional_write, all).await.ok();
    }
}
