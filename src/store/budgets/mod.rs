//! Reads budget accounts. `holds` and `credits` write to them, as does the ledger's transaction.

pub mod credits;
pub mod holds;

use crate::domain::id::Id;
use crate::domain::limits::CounterScope;
use crate::domain::money::BudgetLevel;
use crate::domain::owner::CounterOwner;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::item::ItemKey;
use crate::store::handle::Store;
use crate::store::items::read_set::ReadSet;
use crate::store::items::snapshot::Snapshot;

fn group_accounts(scope: &CounterScope) -> impl Iterator<Item = CounterOwner> {
    scope.mode.metered_groups(&scope.group).into_iter().map(CounterOwner::Group)
}

impl Store {
    /// Adds the accounts that a call is likely to need. Which groups have budgets is known only once
    /// they are read, so to save a round trip every one is assumed to, until it is seen not to.
    pub fn prefetch_accounts(&self, reads: ReadSet, scope: &CounterScope) -> ReadSet {
        let has_budget = |owner: &CounterOwner| {
            self.cache.has_budget.get(&ItemKey::account(&reads.workspace, owner)).unwrap_or(true)
        };
        let groups: Vec<CounterOwner> = group_accounts(scope).filter(has_budget).collect();
        reads.accounts(groups.iter().chain(&scope.key_account))
    }

    /// Records which of the scope's groups are among `levels`, for [`Self::prefetch_accounts`].
    pub fn remember_budgets(&self, workspace: &Id, scope: &CounterScope, levels: &[BudgetLevel]) {
        for owner in group_accounts(scope) {
            let has_budget = levels.iter().any(|level| level.owner == owner);
            self.cache.has_budget.put(ItemKey::account(workspace, &owner), has_budget);
        }
    }

    /// Reads those of the levels' accounts that `snapshot` lacks.
    pub async fn read_accounts(
        &self,
        snapshot: &mut Snapshot,
        levels: &[BudgetLevel],
    ) -> Result<(), StoreError> {
        let owners = levels.iter().map(|level| &level.owner);
        self.extend(snapshot, ReadSet::new(&snapshot.workspace).accounts(owners)).await
    }
}
