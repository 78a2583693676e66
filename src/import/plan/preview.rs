//! Builds the dry run's preview of the first rows, so that the user can check how they were parsed.

use crate::import::heuristics::key_shape::redact;
use crate::import::rows::row::{GroupRef, Row, RowSecret};
use crate::import::rows::summary::RowPreview;

const PREVIEW_ROWS: usize = 5;

pub fn first_rows(rows: &[Row]) -> Vec<RowPreview> {
    rows.iter().take(PREVIEW_ROWS).map(preview).collect()
}

fn preview(row: &Row) -> RowPreview {
    let key = match &row.secret {
        RowSecret::Digest(digest) => format!("{} digest", digest.scheme()),
        RowSecret::Key(_) => {
            format!("{} characters", row.secret.key().unwrap_or_default().chars().count())
        }
    };
    // `redact` hides only text that looks like a key, which a short key or a passphrase does not.
    // So also search for the row's own key.
    let shown = |text: &String| match row.secret.key() {
        Some(key) if text.contains(key) => "…".to_owned(),
        _ => redact(text),
    };
    let group = row.group_ref.as_ref().map(|group_ref| match group_ref {
        GroupRef::Id(id) => id.to_string(),
        GroupRef::External(id) => shown(id),
    });
    let name = row.name.as_ref().map(shown);
    RowPreview {
        location: row.location,
        action: row.action,
        paused: row.paused().is_some(),
        key,
        name,
        group,
        expires_at: row.expires_at,
    }
}
