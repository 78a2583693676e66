//! Lists the balance of every budget in a workspace.

use std::collections::BTreeSet;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Serialize;

use crate::client::{Client, ClientError, Retry};
use crate::domain::id::GroupId;
use crate::domain::money::Balance;
use crate::wire::error::Code;
use crate::wire::group::GroupSummary;

/// A new AWS account may be limited to 10 concurrent Lambda instances, which customers need too.
const CONCURRENCY: usize = 4;

#[derive(Serialize)]
pub struct GroupBalance {
    pub external_entity_id: String,
    pub group_id: GroupId,
    #[serde(flatten)]
    pub balance: Balance,
}

/// Whether at least `percent` of the balance's allowance is used.
pub fn is_spent_to(balance: &Balance, percent: u32) -> bool {
    let (total, used) = (balance.allowance(), balance.allowance() - balance.remaining);
    used.nanos().saturating_mul(100) >= total.nanos().saturating_mul(percent.into())
}

/// Each balance appears once, with the group that counts it, ordered by external id.
pub async fn list(client: &Client) -> Result<Vec<GroupBalance>, ClientError> {
    let retry = Retry::default();
    let mut groups = client.list_groups().await?;
    let declaring =
        groups.iter().filter(|group| !group.budgets.is_empty() || group.plan_group_id.is_some());
    let declaring: BTreeSet<String> = declaring.map(|group| group.id.to_string()).collect();
    groups.retain(|group| {
        let mut sources = group.id.self_and_ancestors().filter(|id| has_own_balance(group, id));
        sources.any(|id| declaring.contains(id.as_str()))
    });
    groups.sort_by(|a, b| a.metadata.external_entity_id.cmp(&b.metadata.external_entity_id));

    let balances = async |group: GroupSummary| {
        let items = match retry.run(|| client.get_budgets(&group.id)).await {
            Ok(budgets) => budgets.items,
            // It was deleted after it was listed.
            Err(error) if error.code() == Some(Code::GroupNotFound) => Vec::new(),
            Err(error) => return Err(error),
        };
        let counted =
            items.into_iter().filter(|item| has_own_balance(&group, item.effective.declared_by()));
        Ok(Vec::from_iter(counted.map(|balance| GroupBalance {
            external_entity_id: group.metadata.external_entity_id.clone(),
            group_id: group.id.clone(),
            balance,
        })))
    };
    stream::iter(groups).map(balances).buffered(CONCURRENCY).try_concat().await
}

/// Whether `group` has a balance of its own under a budget that `source` declares.
fn has_own_balance(group: &GroupSummary, source: &GroupId) -> bool {
    !group.hierarchy.limit_enforcement.is_pooled(&group.id, source)
}
