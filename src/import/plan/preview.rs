//! The first rows of a file as they were read, for a person to judge.

use crate::import::heuristics::key_shape::discreet;
use crate::import::rows::row::{Row, Secret, Target};
use crate::import::rows::summary::Sample;

const ROWS: usize = 5;

pub fn first_rows(rows: &[Row]) -> Vec<Sample> {
    rows.iter().take(ROWS).map(sample).collect()
}

fn sample(row: &Row) -> Sample {
    let key = match &row.secret {
        Secret::Digest(digest) => format!("{} digest", digest.scheme()),
        Secret::Key(_) => {
            format!("{} characters", row.secret.key().unwrap_or_default().chars().count())
        }
    };
    // `discreet` hides only text that looks like a key, which a short or wordy key does not. So the
    // row's own key is searched for as well.
    let shown = |text: &String| match row.secret.key() {
        Some(key) if text.contains(key) => "…".to_owned(),
        _ => discreet(text),
    };
    let group = row.target.as_ref().map(|target| match target {
        Target::Id(id) => id.to_string(),
        Target::External(id) => shown(id),
    });
    let name = row.name.as_ref().map(shown);
    Sample {
        place: row.place,
        action: row.action,
        paused: row.paused().is_some(),
        key,
        name,
        group,
        expires_at: row.expires_at,
    }
}
