//! An import's report as lines for a terminal.

use crate::cli::output::table;
use crate::import::rows::summary::{Remark, Report};

/// `--json` has them all.
const MOST_NOTES: usize = 20;

fn remark(Remark { place, prefix, message }: &Remark) -> String {
    match (place, prefix) {
        (Some(place), Some(prefix)) => format!("{place} ({}): {message}", prefix.as_str()),
        (Some(place), None) => format!("{place}: {message}"),
        (None, _) => message.to_string(),
    }
}

pub fn notes(report: &Report) -> impl Iterator<Item = String> {
    let more = report.notes.len().checked_sub(MOST_NOTES).filter(|more| *more > 0);
    let shown = report.notes.iter().take(MOST_NOTES).map(remark);
    shown
        .chain(more.map(|more| format!("{more} more, which --json lists")))
        .map(|note| format!("note: {note}"))
        .chain(report.warnings.iter().map(|warning| format!("warning: {warning}")))
        .chain(report.export_command.into_iter().flat_map(export_advice))
}

/// The command's lines stand alone, so that they can be pasted.
fn export_advice(command: &str) -> impl Iterator<Item = String> {
    let lead = "To include what the file cannot show, export with this command:";
    std::iter::once(lead).chain(command.lines()).map(str::to_owned)
}

pub fn lines(report: &Report) -> impl Iterator<Item = String> {
    let missing = report.not_in_file.iter().map(|key| {
        let name = key.name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
        format!(
            "live here, but not in the file: {}{name} in group {}",
            key.prefix.as_str(),
            key.group_id
        )
    });
    let rehearsal = if report.ready.is_some() { rehearsal(report) } else { Vec::new() };
    rehearsal
        .into_iter()
        .chain(report.problems.iter().map(remark))
        .chain(missing)
        .chain([summary(report)])
}

fn rehearsal(report: &Report) -> Vec<String> {
    let Some(reading) = &report.reading else { return Vec::new() };
    let mut how = format!("Read as {}", reading.format);
    if let Some(system) = reading.system {
        how += &format!(" from {system}");
    }
    if !reading.columns.is_empty() {
        how += &format!(", using {}", reading.columns.join(", "));
    }
    let rows = report.first_rows.iter().map(|row| {
        [
            row.place.to_string(),
            format!("{}{}", row.action, if row.paused { " paused" } else { "" }),
            row.key.clone(),
            row.expires_at.map_or("never".to_owned(), |end| end.to_string()),
            row.group.clone().unwrap_or_default(),
            row.name.clone().unwrap_or_default(),
        ]
    });
    let rows = table(["ROW", "WOULD", "KEY", "EXPIRES", "GROUP", "NAME"], rows);
    if report.first_rows.is_empty() { vec![how] } else { [vec![how], rows].concat() }
}

fn summary(report: &Report) -> String {
    let Report { registered, adopted, already_present, skipped, failed, .. } = report;
    let mut summary = match report.ready {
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
    summary += &format!(", {skipped} skipped (disabled or expired), {failed} failed");
    for (count, label) in [
        (report.paused, "paused on arrival"),
        (report.updated, "updated"),
        (report.groups_created, "groups created"),
        (report.unfinished, "unfinished"),
    ] {
        if count > 0 {
            summary += &format!(", {count} {label}");
        }
    }
    summary
}
