//! Reads how much of each limit and budget is used, without charging anything.

use crate::domain::key::{ResolvedKey, budgets_for_key};
use crate::domain::limits::Level;
use crate::domain::money::{Balance, BudgetLevel};
use crate::domain::owner::CounterOwner;
use crate::domain::time::Timestamp;
use crate::store::{ReadSet, Snapshot, Store, StoreError};
use crate::wire::status::{BudgetStatus, KeyStatus, LimitStatus};

/// In the order of `levels`. `snapshot` must contain their accounts.
pub fn balances(
    snapshot: &Snapshot,
    levels: &[BudgetLevel],
    now: Timestamp,
) -> Result<Vec<Balance>, StoreError> {
    let mut balances = Vec::new();
    for level in levels {
        balances.extend(snapshot.account(&level.owner)?.balances(level, now));
    }
    Ok(balances)
}

/// `matches` are the records of one key. `None` if there is none.
pub async fn key_status(
    store: &Store,
    mut snapshot: Snapshot,
    matches: &[ResolvedKey],
    now: Timestamp,
) -> Result<Option<KeyStatus>, StoreError> {
    let Some(resolved @ ResolvedKey { key, lineage }) = ResolvedKey::deciding(matches, now) else {
        return Ok(None);
    };
    let records = || matches.iter().map(|resolved| &resolved.key);
    let mut models = lineage.slugs();
    models
        .retain(|slug| lineage.allows(slug) && records().all(|key| key.restrictions.allows(slug)));

    // A key's own limits span all models, so their counter needs no slug.
    let own = records().filter_map(|key| Some((None, key.key_level(|_| true)?)));
    let mut limit_levels: Vec<(Option<&str>, Level)> = own.collect();
    for &slug in &models {
        limit_levels
            .extend(lineage.levels(slug, |_| true).into_iter().map(|level| (Some(slug), level)));
    }
    let budget_levels = budgets_for_key(records(), lineage);
    let reads =
        ReadSet::new(&snapshot.workspace).accounts(budget_levels.iter().map(|level| &level.owner));
    let reads = limit_levels
        .iter()
        .fold(reads, |reads, (slug, level)| reads.counter(&level.owner, slug.unwrap_or_default()));
    store.extend(&mut snapshot, reads).await?;

    let is_pooled =
        |owner: &CounterOwner| matches!(owner, CounterOwner::Group(id) if *id != key.group_id);
    let (mut limits, mut budgets) = (Vec::new(), Vec::new());
    for (slug, level) in limit_levels {
        let counter = snapshot.counter(&level.owner, slug.unwrap_or_default())?;
        for effective in level.limits {
            let state = counter.limit_state(&effective.limit, now);
            limits.push(LimitStatus {
                slug: slug.map(str::to_owned),
                effective,
                used: counter.count(state.window).try_into().unwrap_or(u64::MAX),
                remaining: state.remaining(),
                reset_at: state.window.end(),
                pooled: is_pooled(&level.owner),
            });
        }
    }
    for level in &budget_levels {
        let balances = snapshot.account(&level.owner)?.balances(level, now).into_iter();
        budgets.extend(
            balances.map(|balance| BudgetStatus { balance, pooled: is_pooled(&level.owner) }),
        );
    }
    let mut prices = lineage.effective_prices();
    prices.retain(|effective| models.contains(&effective.price.slug.as_str()));
    Ok(Some(KeyStatus {
        prefix: key.prefix.clone(),
        name: key.name.clone(),
        group_id: key.group_id.clone(),
        external_entity_id: lineage.group.external_entity_id.clone(),
        state: resolved.state(now),
        expires_at: records().filter_map(|key| key.expires_at).min(),
        models: models.into_iter().map(str::to_owned).collect(),
        prices,
        limits,
        budgets,
    }))
}
