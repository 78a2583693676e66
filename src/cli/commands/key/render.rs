//! Renders keys and verdicts as text.

use crate::cli::limits::format_limit;
use crate::cli::money::{BALANCE_HEADINGS, balance_cells, format_budgets, format_unit};
use crate::cli::output::{align_columns, columns, table};
use crate::domain::id::GroupId;
use crate::domain::key::KeyState;
use crate::domain::limits::EffectiveLimit;
use crate::domain::money::EffectiveBudget;
use crate::domain::time::Timestamp;
use crate::wire::key::{FoundKey, KeyView};
use crate::wire::status::KeyStatus;
use crate::wire::verdict::{Verdict, VerdictReason};

/// Above this many models, `key list` shows a count instead of the slugs, to keep lines short.
const MAX_MODELS_LISTED: usize = 3;

pub fn list(keys: &[KeyView]) -> Vec<String> {
    let rows = keys.iter().map(|key| {
        let models = match &key.restrictions.allowed_models {
            None => "all".to_owned(),
            Some(slugs) if slugs.len() > MAX_MODELS_LISTED => format!("{} models", slugs.len()),
            Some(slugs) => slugs.join(", "),
        };
        [
            key.prefix.as_str().to_owned(),
            key.created_at.to_string(),
            if key.enabled { "yes" } else { "paused" }.to_owned(),
            expiry(key),
            last_use(key),
            models,
            own_limits(key),
            key.name.clone().unwrap_or_default(),
        ]
    });
    table(
        ["PREFIX", "CREATED", "ENABLED", "EXPIRES", "LAST USED", "MODELS", "OWN LIMITS", "NAME"],
        rows,
    )
}

/// Shows "no record" rather than "never", because releases before 0.3 did not track last use.
fn last_use(key: &KeyView) -> String {
    key.last_used_at.map_or("no record".to_owned(), |time| time.to_string())
}

fn own_limits(key: &KeyView) -> String {
    let limits: Vec<String> = key.restrictions.limits().map(format_limit).collect();
    if limits.is_empty() { "none".to_owned() } else { limits.join(", ") }
}

fn expiry(key: &KeyView) -> String {
    match key.expires_at {
        Some(end) if end <= Timestamp::now() => format!("{end} (expired)"),
        Some(end) => end.to_string(),
        None => "never".to_owned(),
    }
}

pub fn details(record: &FoundKey) -> Vec<String> {
    let key = &record.key;
    let state = match record.state {
        KeyState::Disabled if key.enabled => {
            "DISABLED (its group or an ancestor is paused)".to_owned()
        }
        KeyState::Disabled => "DISABLED (the key is paused)".to_owned(),
        state => state.to_string(),
    };
    let mut rows = vec![("prefix", key.prefix.as_str().to_owned()), ("state", state)];
    rows.extend(record.revoked_at.map(|time| ("revoked at", time.to_string())));
    rows.extend(record.revoked_by.as_ref().map(|id| ("revoked by", format!("credential {id}"))));
    rows.extend(key.name.clone().map(|name| ("name", name)));
    rows.push(("group", format!("{} ({})", record.external_entity_id, record.group_id)));
    rows.extend([("created", key.created_at.to_string()), ("expires", expiry(key))]);
    let models = key.restrictions.allowed_models.as_ref().map(|slugs| slugs.join(", "));
    rows.extend([
        ("last used", last_use(key)),
        ("models", models.unwrap_or_else(|| "all of its group's".to_owned())),
        ("own limits", own_limits(key)),
    ]);
    rows.extend(format_budgets(&key.restrictions.budgets).map(|budgets| ("own budgets", budgets)));
    columns(rows.into_iter().map(|(label, value)| [label.to_owned(), value]))
}

pub fn status(status: &KeyStatus) -> Vec<String> {
    let source = |group: &GroupId, is_own: bool, is_pooled: bool| match () {
        _ if is_own => "this key".to_owned(),
        _ if is_pooled => format!("{group} (pooled)"),
        _ if *group == status.group_id => "its group".to_owned(),
        _ => group.to_string(),
    };
    let fields = [
        ("prefix", status.prefix.as_str().to_owned()),
        ("state", status.state.to_string()),
        ("group", format!("{} ({})", status.external_entity_id, status.group_id)),
        ("models", status.models.join(", ")),
    ];
    let mut blocks = vec![columns(fields.map(|(label, value)| [label.to_owned(), value]))];
    if !status.limits.is_empty() {
        let rows = status.limits.iter().map(|entry| {
            let EffectiveLimit { limit, source_group, source_key, .. } = &entry.effective;
            [
                entry.slug.clone().unwrap_or_else(|| "all".to_owned()),
                format_limit(limit),
                entry.used.to_string(),
                entry.remaining.to_string(),
                entry.reset_at.to_string(),
                source(source_group, source_key.is_some(), entry.pooled),
            ]
        });
        blocks.push(table(["MODEL", "LIMIT", "USED", "REMAINING", "RESETS", "FROM"], rows));
    }
    if !status.budgets.is_empty() {
        let header = BALANCE_HEADINGS.into_iter().chain(["FROM"]).map(str::to_owned).collect();
        let rows = status.budgets.iter().map(|entry| {
            let EffectiveBudget { source_group, source_key, .. } = &entry.balance.effective;
            let source = source(source_group, source_key.is_some(), entry.pooled);
            balance_cells(&entry.balance).into_iter().chain([source]).collect()
        });
        blocks.push(align_columns(std::iter::once(header).chain(rows), usize::MAX));
    }
    blocks.join(&String::new())
}

pub fn verdict(verdict: &Verdict) -> Vec<String> {
    let mut rows = vec![("verdict", verdict.code.to_string())];
    if let Some(holder) = &verdict.holder {
        rows.push(("prefix", holder.prefix.as_str().to_owned()));
        rows.push(("group", format!("{} ({})", holder.external_entity_id, holder.group_id)));
    }
    if let Some(grant) = &verdict.grant {
        let slugs: Vec<&str> =
            grant.effective_models.iter().map(|model| model.slug.as_str()).collect();
        rows.extend(grant.name.clone().map(|name| ("name", name)));
        rows.push(("models", slugs.join(", ")));
        for allowance in grant.allowances.iter().flatten() {
            rows.push((
                "left",
                format!("{} of {}", allowance.remaining, with_source(&allowance.limit)),
            ));
        }
        for balance in &grant.budgets {
            rows.push((
                "left",
                format!("{} of {}", balance.remaining, budget_name(&balance.effective)),
            ));
        }
    }
    if verdict.reason == Some(VerdictReason::NoPrice) {
        rows.push(("reason", "a budget applies, and the model has no price".to_owned()));
    }
    rows.extend(verdict.budget.as_ref().map(|budget| ("exceeds", budget_name(budget))));
    if let Some((exceeded, seconds)) = verdict.limit.as_ref().zip(verdict.retry_after_seconds) {
        rows.push(("limit", with_source(exceeded)));
        let never_fits = verdict.retryable == Some(false);
        let wait = if never_fits {
            "never: the request is larger than the limit".to_owned()
        } else {
            format!("{seconds} s")
        };
        rows.push(("retry in", wait));
    }
    columns(rows.into_iter().map(|(label, value)| [label.to_owned(), value]))
}

fn with_source(limit: &EffectiveLimit) -> String {
    match limit.source_key {
        Some(_) => format!("{}, the key's own", format_limit(&limit.limit)),
        None => format!("{} from {}", format_limit(&limit.limit), limit.source_group),
    }
}

fn budget_name(
    EffectiveBudget { budget, source_group, source_key, .. }: &EffectiveBudget,
) -> String {
    match source_key {
        Some(_) => format!("the key's own {} budget", format_unit(budget.unit)),
        None => format!("the {} budget from {source_group}", format_unit(budget.unit)),
    }
}
