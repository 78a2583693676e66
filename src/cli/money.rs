//! Parses amounts and `--budget UNIT=AMOUNT`, formats balances, and warns of missing prices.

use serde_json::json;

use super::output::Output;
use crate::client::{Client, Feature};
use crate::domain::json::Field;
use crate::domain::money::{Amount, Balance, Budget, BudgetUnit};
use crate::wire::group::GroupView;

pub const BUDGET_FEATURE: (Feature, &str) = (Feature::PricesAndBudgets, "--budget");

pub fn parse_amount(text: &str) -> Result<Amount, String> {
    Amount::parse_non_negative(Field::new("an amount", json!(text))).map_err(|error| error.0)
}

pub fn parse_signed_amount(text: &str) -> Result<Amount, String> {
    Amount::parse_signed(Field::new("an amount", json!(text))).map_err(|error| error.0)
}

pub fn parse_unit(text: &str) -> Result<BudgetUnit, &'static str> {
    text.to_uppercase().parse().or(Err("a budget's unit is day, month or total"))
}

pub fn parse_budget(text: &str) -> Result<Budget, String> {
    let (unit, amount) =
        text.split_once('=').ok_or("expected a budget such as total=5 or month=500")?;
    Ok(Budget { unit: parse_unit(unit)?, amount: parse_amount(amount)? })
}

pub fn format_unit(unit: BudgetUnit) -> String {
    unit.to_string().to_lowercase()
}

/// Formats budgets as they are written in `--budget`. `None` if there is none.
pub fn format_budgets(budgets: &[Budget]) -> Option<String> {
    let each =
        budgets.iter().map(|budget| format!("{}={}", format_unit(budget.unit), budget.amount));
    (!budgets.is_empty()).then(|| Vec::from_iter(each).join(", "))
}

pub const BALANCE_HEADINGS: [&str; 7] =
    ["BUDGET", "AMOUNT", "CREDITS", "SPENT", "HELD", "REMAINING", "RESETS"];

/// In the order of [`BALANCE_HEADINGS`].
pub fn balance_cells(balance: &Balance) -> [String; 7] {
    let Balance { effective, credits, spent, held, remaining, reset_at } = balance;
    [
        format_unit(effective.budget.unit),
        effective.budget.amount.to_string(),
        credits.to_string(),
        spent.to_string(),
        held.to_string(),
        remaining.to_string(),
        reset_at.map(|time| time.to_string()).unwrap_or_default(),
    ]
}

/// Warns of the group's models that a budget makes unusable. `key_models` is set for a key with a
/// budget of its own, and accepts the slugs that it may call.
///
/// Best effort: the change is already stored, so a failed read must not fail the command.
pub async fn warn_of_unpriced_models(
    client: &Client,
    group: &GroupView,
    key_models: Option<&dyn Fn(&str) -> bool>,
    out: &Output,
) {
    let has_budget =
        async || client.get_budgets(&group.id).await.is_ok_and(|all| !all.items.is_empty());
    let slugs = group.unpriced_slugs().map(String::as_str);
    let unpriced =
        Vec::from_iter(slugs.filter(|slug| key_models.is_none_or(|allows| allows(slug))));
    if !unpriced.is_empty() && (key_models.is_some() || has_budget().await) {
        out.eprint(&format!(
            "warning: under a budget, calls to a model with no price are rejected: {}. \
             Set a price with `keyward price set`",
            unpriced.join(", ")
        ));
    }
}
