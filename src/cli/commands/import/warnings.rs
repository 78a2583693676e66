//! Warns about the ways in which imported keys may be less restricted than in the source system.

use std::collections::BTreeSet;

use crate::import::mapping::systems::SourceSystem;
use crate::import::plan::{ImportOptions, ImportPlan};

/// A filter can build a different phrase from each row's data, which would flood the terminal.
const MAX_PHRASES: usize = 20;

pub fn add_to(plan: &mut ImportPlan, system: Option<&SourceSystem>, options: &ImportOptions) {
    let mut warnings = unknown(plan);
    plan.summary.export_command =
        system.filter(|_| !warnings.is_empty()).map(SourceSystem::export_command);
    warnings.extend(not_carried(plan, options));
    plan.summary.warnings.extend(warnings);
}

fn unknown(plan: &ImportPlan) -> Vec<String> {
    let policies = plan.active_rows().filter_map(|row| row.policy.as_ref());
    let checks: BTreeSet<&String> = policies.flat_map(|policy| &policy.unknown).collect();
    let warning = |check| {
        format!(
            "a key that the source system rejects may be active in Keyward. The file does not show: {check}"
        )
    };
    checks.into_iter().take(MAX_PHRASES).map(warning).collect()
}

fn not_carried(plan: &ImportPlan, options: &ImportOptions) -> Option<String> {
    let not_carried = &plan.summary.not_carried;
    let kinds = not_carried.by_kind();
    let mut counts: Vec<String> =
        kinds.iter().take(MAX_PHRASES).map(|(kind, keys)| format!("{kind} ({keys})")).collect();
    if kinds.len() > MAX_PHRASES {
        counts.push(format!("{} more kinds", kinds.len() - MAX_PHRASES));
    }
    let remedies: BTreeSet<&str> = (not_carried.enforceable())
        .map(|field| match (field.is_budget(), options.sync) {
            _ if field.is_about_group() && !options.create_groups => {
                ". A group's models and budgets need --create-groups"
            }
            (true, _) if !options.with_budgets => ". --with-budgets carries budgets over",
            (true, false) => ". --sync sets the budgets that existing keys and groups lack",
            (true, true) => ". Existing budgets keep their amounts",
            (false, _) if !options.with_limits => ". --with-limits carries models and limits over",
            (false, false) => ". --sync sets limits on existing keys and groups that have none",
            (false, true) => {
                ". Existing keys and groups that have their own models or limits keep them"
            }
        })
        .collect();
    let advice = String::from_iter(remedies);
    let counts = counts.join(", ");
    (!kinds.is_empty()).then(|| {
        format!("not carried over, by number of keys: {counts}. --json lists the lines{advice}")
    })
}
