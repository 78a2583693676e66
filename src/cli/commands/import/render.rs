//! Renders an import's summary for the terminal.

use std::collections::HashMap;

use crate::cli::output::table;
use crate::import::rows::summary::{Diagnostic, ImportSummary};

/// `--json` lists all of them.
const MAX_NOTES: usize = 20;
const MAX_ROWS_NAMED: usize = 3;

fn diagnostic(Diagnostic { location, prefix, message }: &Diagnostic) -> String {
    match (location, prefix) {
        (Some(location), Some(prefix)) => format!("{location} ({}): {message}", prefix.as_str()),
        (Some(location), None) => format!("{location}: {message}"),
        (None, _) => message.to_string(),
    }
}

/// Groups notes by message, in order of first appearance.
fn by_message(notes: &[Diagnostic]) -> Vec<Vec<&Diagnostic>> {
    let mut groups: HashMap<&str, (usize, Vec<&Diagnostic>)> = HashMap::new();
    for (position, note) in notes.iter().enumerate() {
        groups.entry(&note.message).or_insert((position, Vec::new())).1.push(note);
    }
    let mut groups = Vec::from_iter(groups.into_values());
    groups.sort_unstable_by_key(|(position, _)| *position);
    groups.into_iter().map(|(_, notes)| notes).collect()
}

fn shared_note(notes: Vec<&Diagnostic>) -> Option<String> {
    let (first, count) = (notes.first()?, notes.len());
    if count == 1 {
        return Some(diagnostic(first));
    }
    let locations = notes.iter().filter_map(|note| Some(note.location?.to_string()));
    let named = Vec::from_iter(locations.take(MAX_ROWS_NAMED)).join("; ");
    let rest = if count > MAX_ROWS_NAMED { "; --json lists the rest" } else { "" };
    Some(format!("{count} rows ({named}{rest}): {}", first.message))
}

pub fn notes(summary: &ImportSummary) -> impl Iterator<Item = String> {
    let groups = by_message(&summary.notes);
    let more = groups.len().checked_sub(MAX_NOTES).filter(|more| *more > 0);
    let shown = groups.into_iter().take(MAX_NOTES).filter_map(shared_note);
    shown
        .chain(more.map(|more| format!("{more} more, which --json lists")))
        .map(|note| format!("note: {note}"))
        .chain(summary.warnings.iter().map(|warning| format!("warning: {warning}")))
        .chain(summary.export_command.into_iter().flat_map(export_advice))
}

/// The command's lines have no prefix, so that they can be copied and pasted.
fn export_advice(command: &str) -> impl Iterator<Item = String> {
    let lead = "To include the missing information, export with this command:";
    std::iter::once(lead).chain(command.lines()).map(str::to_owned)
}

pub fn lines(summary: &ImportSummary) -> impl Iterator<Item = String> {
    let missing = summary.not_in_file.iter().map(|key| {
        let name = key.name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
        format!(
            "active in Keyward, but not in the file: {}{name} in group {}",
            key.prefix.as_str(),
            key.group_id
        )
    });
    let preview = if summary.ready.is_some() { dry_run_preview(summary) } else { Vec::new() };
    preview
        .into_iter()
        .chain(summary.problems.iter().map(diagnostic))
        .chain(missing)
        .chain([totals(summary)])
}

fn dry_run_preview(summary: &ImportSummary) -> Vec<String> {
    let Some(reading) = &summary.reading else { return Vec::new() };
    let mut description = format!("Read as {}", reading.format);
    if let Some(system) = reading.system {
        description += &format!(" from {system}");
    }
    if !reading.columns.is_empty() {
        description += &format!(", using {}", reading.columns.join(", "));
    }
    let rows = summary.first_rows.iter().map(|row| {
        [
            row.location.to_string(),
            format!("{}{}", row.action, if row.paused { " paused" } else { "" }),
            row.key.clone(),
            row.expires_at.map_or("never".to_owned(), |end| end.to_string()),
            row.group.clone().unwrap_or_default(),
            row.name.clone().unwrap_or_default(),
        ]
    });
    let rows = table(["ROW", "WOULD", "KEY", "EXPIRES", "GROUP", "NAME"], rows);
    if summary.first_rows.is_empty() {
        vec![description]
    } else {
        [vec![description], rows].concat()
    }
}

fn totals(summary: &ImportSummary) -> String {
    let ImportSummary { registered, adopted, already_present, skipped, failed, .. } = summary;
    let mut line = match summary.ready {
        Some(ready) => {
            let registered = ready - adopted;
            format!(
                "Dry run: {ready} ready ({registered} to register, {adopted} to adopt), {already_present} repeated"
            )
        }
        None if *adopted > 0 => format!(
            "{registered} registered ({adopted} by digest), {already_present} already present"
        ),
        None => format!("{registered} registered, {already_present} already present"),
    };
    line += &format!(", {skipped} skipped (disabled or expired), {failed} failed");
    for (count, label) in [
        (summary.paused, "imported as paused"),
        (summary.updated, "updated"),
        (summary.groups_created, "groups created"),
        (summary.unfinished, "unfinished"),
    ] {
        if count > 0 {
            line += &format!(", {count} {label}");
        }
    }
    line
}
