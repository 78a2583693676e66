//! `keyward group update`: sends a change, and reports what it took away.

use anyhow::{Result, ensure};
use serde::Deserialize;
use serde_json::json;

use super::args::UpdateArgs;
use super::model_edit::{ModelEdit, describe_removals};
use super::print_group;
use crate::cli::group_edit::{EditedGroup, edit_group};
use crate::cli::group_selector::GroupPositional;
use crate::cli::output::Output;
use crate::cli::{input, money};
use crate::client::Client;
use crate::domain::group::Model;
use crate::domain::money::{Balance, BudgetUnit};
use crate::wire::group::GroupView;

pub async fn run(
    client: &Client,
    group: GroupPositional,
    args: UpdateArgs,
    out: &Output,
) -> Result<()> {
    let (edit, confirms_removals) = (args.model_edit(), args.confirms_removals());
    let request = args.into_request(client).await?;
    let mut old_budgets = None;
    let make_change = async |before: &GroupView| {
        let mut change = request.clone();
        if !edit.is_empty() {
            change.models = Some(json!(edit.apply(before.models.clone())?));
        }
        if let Some(models) = change.models.as_ref().filter(|_| confirms_removals) {
            confirm_removals(before, &Vec::<Model>::deserialize(models)?)?;
        }
        if change.plan_group_id.is_some() {
            old_budgets = Some(own_budgets(client, before).await?);
        }
        Ok(change)
    };
    let id = group.resolve(client).await?;
    let EditedGroup { before, after } = edit_group(client, &id, make_change).await?;

    print_group(client, &after, out).await?;
    for note in notes(&before, &after, &edit) {
        out.eprint(&format!("note: {note}"));
    }
    // The change is already stored, so a failed read must not fail the command.
    if let Some(old) = old_budgets.filter(|_| before.plan_group_id != after.plan_group_id)
        && let Ok(new) = own_budgets(client, &after).await
    {
        for warning in budget_warnings(&old, &new) {
            out.eprint(&format!("warning: {warning}"));
        }
    }
    money::warn_of_unpriced_models(client, &after, None, out).await;
    Ok(())
}

fn confirm_removals(before: &GroupView, models: &[Model]) -> Result<()> {
    let removals = describe_removals(&before.models, models);
    let question = format!(
        "--model replaces all of the group's models, which removes {}. To keep them, use --add-model. Continue?",
        removals.join("; ")
    );
    ensure!(removals.is_empty() || input::confirm(&question)?, "nothing was changed");
    Ok(())
}

fn notes(before: &GroupView, after: &GroupView, edit: &ModelEdit) -> Vec<String> {
    let mut removed = describe_removals(&before.models, &after.models);
    let mut budgets = before.budgets.clone();
    budgets.retain(|old| after.budgets.iter().all(|new| new.unit != old.unit));
    removed.extend(money::format_budgets(&budgets).map(|it| format!("the group's budget {it}")));
    let mut notes = Vec::from_iter(removed.iter().map(|what| format!("removed {what}")));

    if budgets.iter().any(|budget| budget.unit == BudgetUnit::Total) {
        notes.push(
            "prepaid balances that relied on it, its followers' too, are no longer enforced or charged"
                .to_owned(),
        );
    }

    let [could_call, can_call] =
        [before, after].map(|group| Vec::from_iter(group.slugs().map(String::as_str)));
    let listed = Vec::from_iter(after.models.iter().map(|model| model.slug.as_str()));
    let mut note = |text: &str, slugs: &[&str], matches: &dyn Fn(&&str) -> bool| {
        let slugs = Vec::from_iter(slugs.iter().copied().filter(matches));
        notes.extend((!slugs.is_empty()).then(|| format!("{text}: {}", slugs.join(", "))));
    };
    if before.plan_group_id != after.plan_group_id {
        note("its keys can no longer call", &could_call, &|slug| !can_call.contains(slug));
        note("the price has changed for", &can_call, &|slug| {
            could_call.contains(slug) && before.price(slug) != after.price(slug)
        });
    }
    if can_call.iter().any(|slug| is_limited(after, slug)) {
        note("added with no limit, unlike the group's other models", &can_call, &|slug| {
            let is_added = edit.add.iter().any(|added| added == slug);
            is_added && !is_limited(after, slug)
        });
    }
    note("dropped by a plan or an ancestor, and refused until a limit applies", &listed, &|slug| {
        !can_call.contains(slug)
    });
    note("still allowed through its plan or parent", &can_call, &|slug| {
        edit.remove.iter().any(|removed| removed == slug)
    });
    if edit.add.is_empty() && !edit.limits.is_empty() {
        note("--limit does not reach models from its plan or parent", &can_call, &|slug| {
            !listed.contains(slug)
        });
    }
    notes
}

fn is_limited(group: &GroupView, slug: &str) -> bool {
    let model = group.effective_models.iter().find(|model| model.slug == slug);
    model.is_some_and(|model| !(model.rate_limits.is_empty() && model.usage_limits.is_empty()))
}

/// Excludes the pools that the group shares with others.
async fn own_budgets(client: &Client, group: &GroupView) -> Result<Vec<Balance>> {
    let mode = group.hierarchy.limit_enforcement;
    let mut balances = client.get_budgets(&group.id).await?.items;
    balances.retain(|balance| !mode.is_pooled(&group.id, balance.effective.declared_by()));
    Ok(balances)
}

/// Spend stays counted when the amount changes, so a lower total takes prepaid money away.
fn budget_warnings(old: &[Balance], new: &[Balance]) -> impl Iterator<Item = String> {
    let amount = |balance: &Balance| balance.effective.budget.amount;
    [BudgetUnit::Total, BudgetUnit::Month, BudgetUnit::Day].into_iter().filter_map(move |unit| {
        let [old, new] = [old, new].map(|all| all.iter().find(|it| it.effective.budget.unit == unit));
        match (unit, old, new) {
            (BudgetUnit::Total, Some(old), None) => Some(format!(
                "the group no longer has a total budget, so its balance of {} is neither enforced nor charged",
                old.remaining
            )),
            (BudgetUnit::Total, Some(old), Some(new)) if amount(new) < amount(old) => Some(format!(
                "the total budget fell from {} to {}, which leaves {}",
                amount(old),
                amount(new),
                new.remaining
            )),
            (BudgetUnit::Total, None, Some(new)) => {
                Some(format!("the group now has a total budget, with {} left", new.remaining))
            }
            (_, Some(_), None) => {
                Some(format!("the group no longer has a {} budget", money::format_unit(unit)))
            }
            _ => None,
        }
    })
}
