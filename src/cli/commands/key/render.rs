//! Renders keys and verdicts as text.

use crate::cli::limits::format_limit;
use crate::cli::output::{columns, table};
use crate::domain::key::KeyState;
use crate::domain::limits::EffectiveLimit;
use crate::domain::time::Timestamp;
use crate::wire::key::{FoundKey, KeyView};
use crate::wire::verdict::Verdict;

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
    rows.extend(key.name.clone().map(|name| ("name", name)));
    rows.push(("group", format!("{} ({})", record.external_entity_id, record.group_id)));
    rows.extend([("created", key.created_at.to_string()), ("expires", expiry(key))]);
    let models = key.restrictions.allowed_models.as_ref().map(|slugs| slugs.join(", "));
    rows.extend([
        ("last used", last_use(key)),
        ("models", models.unwrap_or_else(|| "all of its group's".to_owned())),
        ("own limits", own_limits(key)),
    ]);
    columns(rows.into_iter().map(|(label, value)| [label.to_owned(), value]))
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
    }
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
