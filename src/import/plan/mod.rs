//! Plans an import without contacting the server: validates the rows, deduplicates them and
//! resolves prefix collisions.

mod options;
mod plausibility;
mod preview;
mod validate;

use std::collections::HashMap;

pub use self::options::{GroupSettings, ImportOptions};
use self::plausibility::check_plausibility;
use self::preview::first_rows;
use self::validate::validate;
use crate::domain::money::BudgetUnit;
use crate::domain::prefix::PREFIX_LENGTH;
use crate::domain::time::{Date, Timestamp};
use crate::import::rows::ParsedFile;
use crate::import::rows::policy::Enforced;
use crate::import::rows::row::{GroupRef, Row, RowAction};
use crate::import::rows::summary::{Diagnostic, ImportSummary};

/// A few keys may share a prefix by chance, and then the first is registered. If more than this
/// many do, the source system gives all of its keys a common prefix, and none is registered.
const MAX_ACCIDENTAL_COLLISIONS: usize = 10;

/// The rows to send, and the summary so far.
pub struct ImportPlan {
    /// In file order, including inactive rows. No two active rows share a key or a prefix.
    pub rows: Vec<Row>,
    /// Rows that duplicate an active row of `rows`. They are sent last.
    pub duplicates: Vec<Row>,
    pub summary: ImportSummary,
}

impl ImportPlan {
    pub fn new(parsed: ParsedFile, options: &ImportOptions) -> Self {
        let (mut rows, mut summary) = check_plausibility(parsed, options.expected.as_ref());
        rows.retain_mut(|row| {
            let own = row
                .group_ref
                .take()
                .filter(|group_ref| options.group_by_owner || matches!(group_ref, GroupRef::Id(_)));
            row.group_ref = own.or_else(|| options.group.clone().map(GroupRef::Id));
            let checked = validate(row, options);
            checked.map_err(|message| summary.fail(row.location, row.prefix(), message)).is_ok()
        });
        let mut plan = Self { rows, duplicates: Vec::new(), summary };
        plan.fail_group_conflicts(options);
        plan.deduplicate(options);
        plan.resolve_prefix_collisions(options.adopt);
        plan.note_monthly_reset(options);
        plan
    }

    pub fn active_rows(&self) -> impl Iterator<Item = &Row> {
        self.rows.iter().filter(|row| row.action != RowAction::Skip)
    }

    /// Fills in the summary with what the import would do.
    pub fn summarise_dry_run(&mut self, options: &ImportOptions) {
        self.summary.ready = Some(self.active_rows().count());
        self.summary.already_present = self.duplicates.len();
        self.summary.first_rows = first_rows(&self.rows);
        for row in &self.rows {
            if row.action == RowAction::Skip {
                self.summary.skip(row.location, row.prefix());
            } else {
                self.summary.count_new_key(row, row.action);
                let group = options.group_settings_of(row);
                let enforced = Enforced {
                    key: options.restrictions_of(row),
                    has_group_models: group.models.is_some(),
                    group_budgets: group.budgets.iter().map(|source| source.budget).collect(),
                };
                self.summary.not_carried.add(row, &enforced);
            }
        }
        let budgeted = self.budgeted_rows(options).count();
        if budgeted > 0 {
            self.summary.add_note(format!(
                "keys under a budget: {budgeted}. Their models need prices, which a dry run does not check"
            ));
        }
    }

    /// The active rows whose key or group gets a budget.
    pub fn budgeted_rows<'a>(&'a self, options: &ImportOptions) -> impl Iterator<Item = &'a Row> {
        self.active_rows().filter(|row| {
            !options.budgets_of(row).is_empty()
                || !options.group_settings_of(row).budgets.is_empty()
        })
    }

    fn note_monthly_reset(&mut self, options: &ImportOptions) {
        let is_monthly = |row| {
            let mut budgets =
                options.budgets_of(row).iter().chain(options.group_settings_of(row).budgets);
            budgets.any(|source| source.budget.unit == BudgetUnit::Month)
        };
        let next = BudgetUnit::Month.window_at(Timestamp::now()).end().map(Date::of);
        if let Some(next) = next.filter(|_| self.active_rows().any(is_monthly)) {
            self.summary.add_note(format!(
                "monthly budgets reset on the 1st at midnight UTC, next on {next}, whatever their date in the source system"
            ));
        }
    }

    /// The first row that describes an owner's group defines it, and any that disagrees fails.
    fn fail_group_conflicts(&mut self, options: &ImportOptions) {
        let (mut first_rows, mut rejected) = (HashMap::new(), Vec::new());
        for row in &self.rows {
            let settings = options.group_settings_of(row);
            let Some(GroupRef::External(owner)) = &row.group_ref else { continue };
            if settings == GroupSettings::default() {
                continue;
            }
            let (first, defined) = *first_rows.entry(owner).or_insert((row.location, settings));
            if settings != defined {
                let message =
                    format!("{first} gives this key's group a different name, models or budgets");
                self.summary.fail(row.location, row.prefix(), message);
                rejected.push(row.location);
            }
        }
        self.rows.retain(|row| rejected.binary_search(&row.location).is_err());
    }

    /// Handles a key that is listed more than once. If any of its rows is disabled or expired, the
    /// key is not imported. Otherwise the first paused row, or else the first row, wins, and any
    /// row that conflicts with it fails.
    fn deduplicate(&mut self, options: &ImportOptions) {
        self.rows.sort_by_cached_key(|row| {
            (row.secret.identity(), row.action != RowAction::Skip, row.paused().is_none())
        });
        let mut first = None;
        let mut conflicts = Vec::with_capacity(self.rows.len());
        for row in &self.rows {
            let identity = row.secret.identity();
            match first {
                Some((known, first)) if known == identity && row.action != RowAction::Skip => {
                    conflicts.push(Some(conflict(first, row, options)));
                }
                _ => {
                    first = Some((identity, row));
                    conflicts.push(None);
                }
            }
        }
        let mut kept = conflicts.iter();
        let duplicates = self.rows.extract_if(.., |_| kept.next().is_some_and(Option::is_some));
        for (row, conflict) in duplicates.zip(conflicts.iter().flatten()) {
            match conflict {
                Some(message) => self.summary.fail(row.location, row.prefix(), message.clone()),
                None => self.duplicates.push(row),
            }
        }
    }

    /// Of the keys that share a prefix, at most the first can be registered. The others are adopted
    /// if `adopt` is set, and otherwise fail.
    fn resolve_prefix_collisions(&mut self, adopt: bool) {
        let total = self.active_rows().count();
        self.rows.sort_unstable_by(|a, b| {
            (claimed_prefix(a), a.location).cmp(&(claimed_prefix(b), b.location))
        });
        let mut rejected = Vec::new();
        for colliding in self.rows.chunk_by_mut(|a, b| {
            claimed_prefix(a).is_some() && claimed_prefix(a) == claimed_prefix(b)
        }) {
            let count = colliding.len();
            let is_by_design = count > MAX_ACCIDENTAL_COLLISIONS || (count > 2 && count == total);
            let Some((first, others)) = colliding.split_first_mut().filter(|_| count > 1) else {
                continue;
            };
            if adopt {
                others
                    .iter_mut()
                    .chain(is_by_design.then_some(first))
                    .for_each(|row| row.action = RowAction::Adopt);
                continue;
            }
            rejected.extend(others.iter().map(|row| row.location));
            if is_by_design {
                rejected.push(first.location);
                self.summary.failed += count;
                self.summary.problems.push(shared_prefix_problem(first, count));
                continue;
            }
            for row in others {
                let message = format!(
                    "its prefix collides with a different key's on {}: use --adopt",
                    first.location
                );
                self.summary.fail(row.location, row.prefix(), message);
            }
        }
        rejected.sort_unstable();
        self.rows.retain(|row| rejected.binary_search(&row.location).is_err());
        self.rows.sort_unstable_by_key(|row| row.location);
    }
}

/// The prefix that registering the row would claim.
fn claimed_prefix(row: &Row) -> Option<&str> {
    let key = row.secret.key().filter(|_| row.action == RowAction::Register)?;
    key.get(..key.char_indices().nth(PREFIX_LENGTH)?.0)
}

/// Describes how a duplicate row conflicts with the winning one, if it does.
fn conflict(first: &Row, duplicate: &Row, options: &ImportOptions) -> Option<String> {
    let difference = if first.action == RowAction::Skip {
        "marks this key as disabled or expired"
    } else if first.paused().is_some() && duplicate.paused().is_none() {
        "marks this key as paused"
    } else if options.limits_of(first) != options.limits_of(duplicate) {
        "gives this key different limits"
    } else if options.budgets_of(first) != options.budgets_of(duplicate) {
        "gives this key different budgets or spend"
    } else if first.group_ref != duplicate.group_ref {
        "puts this key in another group"
    } else if first.expires_at != duplicate.expires_at {
        "gives this key a different expiry"
    } else {
        return None;
    };
    Some(format!("{} {difference}", first.location))
}

fn shared_prefix_problem(first: &Row, count: usize) -> Diagnostic {
    let message = format!(
        "{count} keys start with the same 16 characters, so none of them is imported: a registered \
         key needs a unique prefix. Use --adopt to import them by digest"
    );
    Diagnostic { location: Some(first.location), prefix: first.prefix(), message: message.into() }
}
