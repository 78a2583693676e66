//! The ways in which a file's keys may be freer here than they were in the old system.

use std::collections::BTreeSet;

use crate::import::mapping::systems::System;
use crate::import::plan::{Options, Plan};

/// A filter can make a phrase of each row's own data, which would fill the terminal.
const MOST_PHRASES: usize = 20;

pub fn of(plan: &Plan, system: Option<&System>, options: &Options) -> Vec<String> {
    unknown(plan, system).chain(not_carried(plan, options)).collect()
}

fn unknown(plan: &Plan, system: Option<&System>) -> impl Iterator<Item = String> {
    let terms = plan.live().filter_map(|row| row.terms.as_ref());
    let risks: BTreeSet<&String> = terms.flat_map(|terms| &terms.unknown).collect();
    let advice =
        system.map(|system| format!(". docs/import.md has the export for {}", system.name));
    let advice = advice.unwrap_or_default();
    risks.into_iter().take(MOST_PHRASES).map(move |risk| {
        format!("keys that the old system refuses may be live here, since the file cannot show this: {risk}{advice}")
    })
}

fn not_carried(plan: &Plan, options: &Options) -> Option<String> {
    let losses = &plan.report.not_carried;
    let kinds = losses.by_kind();
    let mut counts: Vec<String> =
        kinds.iter().take(MOST_PHRASES).map(|(kind, keys)| format!("{kind} ({keys})")).collect();
    if kinds.len() > MOST_PHRASES {
        counts.push(format!("{} more kinds", kinds.len() - MOST_PHRASES));
    }
    let advice = match (losses.has_limits(), options.carries_limits, options.syncs) {
        (false, ..) => "",
        (true, false, _) => ". --with-limits carries models and limits over",
        (true, true, false) => ". --sync gives limits to keys that are here and have none",
        (true, true, true) => ". Keys that are here with other limits keep them",
    };
    let counts = counts.join(", ");
    (!kinds.is_empty()).then(|| {
        format!("not carried over, by number of keys: {counts}. --json lists the lines{advice}")
    })
}
