//! Carries budgets over to a key or group, and records their spend as negative credits.
//!
//! The ids of those credits are the only record of what earlier runs sent. An operator's credits and
//! Keyward's own spend play no part, so no run undoes a top-up.

use crate::client::{Client, ClientError, Retry};
use crate::domain::money::{Amount, Budget, BudgetUnit, Credit, CreditTarget};
use crate::domain::secret::sha256_hex;
use crate::domain::time::Timestamp;
use crate::import::heuristics::budgets::SourceBudget;
use crate::wire::credit::NewCredit;
use crate::wire::group_request::GroupChange;
use crate::wire::key_request::KeyChange;

#[derive(Clone, Copy)]
pub struct BudgetSender<'a> {
    pub client: &'a Client,
    pub retry: &'a Retry,
    pub sync: bool,
}

/// The result of reconciling an existing key's or group's budgets with the file's.
#[derive(Default)]
pub struct ReconciledBudgets {
    /// Its budgets in Keyward afterwards.
    pub budgets: Vec<Budget>,
    pub is_changed: bool,
    /// Whether it still lacks a budget that is exhausted in the file.
    pub lacks_exhausted: bool,
    pub notes: Vec<String>,
}

impl BudgetSender<'_> {
    /// Records the spend of a key or group that has just been created with `wanted`.
    pub async fn record_initial_spend(
        &self,
        target: &CreditTarget,
        wanted: &[SourceBudget],
    ) -> Result<(), ClientError> {
        for source in wanted {
            if let Some(credit) = SentSpend::of(target, source, &[], Timestamp::now()).next {
                self.retry.run(|| self.client.add_credit(&credit)).await?;
            }
        }
        Ok(())
    }

    /// With `--sync`, adds the budgets that the target lacks, and any increase in spend. Otherwise
    /// only finishes what an interrupted run began. An existing amount is never changed.
    pub async fn reconcile(
        &self,
        target: &CreditTarget,
        wanted: &[SourceBudget],
        existing: &[Budget],
    ) -> Result<ReconciledBudgets, ClientError> {
        let mut result = ReconciledBudgets { budgets: existing.to_vec(), ..Default::default() };
        if wanted.is_empty() {
            return Ok(result);
        }
        let subject = match target {
            CreditTarget::Key(_) => "this key",
            CreditTarget::Group(_) => "this key's group",
        };
        let credits = self.client.list_credits(target).await?;
        let now = Timestamp::now();
        for source in wanted {
            let Budget { unit, amount } = source.budget;
            match existing.iter().find(|own| own.unit == unit) {
                None if self.sync => {
                    result.budgets.push(source.budget);
                    self.set_budgets(target, &result.budgets).await?;
                    result.is_changed = true;
                    result.notes.push(format!("--sync has given {subject} the file's {unit} budget"));
                }
                None => {
                    result.lacks_exhausted |= source.is_exhausted_at(now);
                    continue;
                }
                Some(own) if own.amount != amount => result.notes.push(format!(
                    "{subject} has a different {unit} budget in Keyward than in the file, and keeps it"
                )),
                Some(_) => {}
            }
            let SentSpend { count, next } = SentSpend::of(target, source, &credits, now);
            let Some(credit) = next else { continue };
            let was_interrupted = count == 0 && existing.contains(&source.budget);
            result.notes.push(if self.sync || was_interrupted {
                self.retry.run(|| self.client.add_credit(&credit)).await?;
                result.is_changed = true;
                format!("{subject} has been charged the file's additional spend")
            } else {
                format!("{subject} has additional spend in the file: --sync charges it")
            });
        }
        Ok(result)
    }

    async fn set_budgets(&self, target: &CreditTarget, list: &[Budget]) -> Result<(), ClientError> {
        let budgets = Some(list.to_vec());
        match target {
            CreditTarget::Key(prefix) => {
                let change: KeyChange = KeyChange { budgets, ..KeyChange::default() };
                self.retry.run(|| self.client.update_key(prefix, &change)).await.map(drop)
            }
            CreditTarget::Group(id) => {
                let change: GroupChange = GroupChange { budgets, ..GroupChange::default() };
                self.retry.run(|| self.client.update_group(id, &change)).await.map(drop)
            }
        }
    }
}

/// What imports have sent for one budget.
struct SentSpend {
    /// The number of credits, in any window.
    count: usize,
    /// The credit for the file's spend that has not been sent yet.
    next: Option<NewCredit>,
}

impl SentSpend {
    /// An id is `import:TARGET:UNIT:NUMBER:RESET`. Concurrent runs compute the same number, so only
    /// one of their credits is accepted. `RESET` ends the source system's window, which need not be
    /// Keyward's: until then, its exports still include the spend that the credit stands for.
    fn of(
        target: &CreditTarget,
        source: &SourceBudget,
        credits: &[Credit],
        now: Timestamp,
    ) -> Self {
        let unit = source.budget.unit;
        let stem = id_stem(target, unit);
        let (mut count, mut unsent) = (0, source.spent_at(now));
        for credit in credits {
            let Some(rest) = credit.id.strip_prefix(&stem) else { continue };
            let reset = rest.split_once(':').and_then(|(_, reset)| Timestamp::parse(reset));
            count += 1;
            if reset.is_none_or(|end| end > now) {
                unsent += credit.amount;
            }
        }
        let reset = source.resets_at.map_or("never".to_owned(), String::from);
        let next = (unsent > Amount::ZERO).then(|| NewCredit {
            id: format!("{stem}{count}:{reset}"),
            amount: Amount::ZERO - unsent,
            unit: Some(unit),
            target: target.clone(),
            note: Some("Spend in the source system".to_owned()),
        });
        Self { count, next }
    }
}

/// The target is hashed because a key's prefix is part of the key.
fn id_stem(target: &CreditTarget, unit: BudgetUnit) -> String {
    let name = match target {
        CreditTarget::Key(prefix) => format!("key {}", prefix.as_str()),
        CreditTarget::Group(id) => format!("group {id}"),
    };
    format!("import:{:.24}:{unit}:", sha256_hex(&name))
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;
    use crate::domain::id::GroupId;
    use crate::import::heuristics::budgets::budgets;

    #[test]
    fn spend_is_sent_once_per_window_of_the_source_system() {
        let (target, mut credits) = (CreditTarget::Group(GroupId::random_root()), Vec::new());
        for (today, spent, resets_at, expected) in [
            ("2030-01-20", 4, "2030-02-15", Some("-4")),
            ("2030-01-21", 3, "2030-02-15", None),
            // Keyward's month has ended, but the source system's has not.
            ("2030-02-02", 4, "2030-02-15", None),
            // The reset was postponed, which does not clear the spend.
            ("2030-02-03", 5, "2030-02-20", Some("-1")),
            ("2030-02-21", 9, "2030-02-20", None),
            ("2030-02-21", 2, "2030-03-20", Some("-2")),
        ] {
            let now = Timestamp::parse(&format!("{today}T00:00:00Z")).unwrap();
            let list =
                json!([{"unit": "MONTH", "amount": 9, "spent": spent, "resets_at": resets_at}]);
            let source = budgets("budgets", &list).unwrap()[0];
            let next = SentSpend::of(&target, &source, &credits, now).next;
            assert_eq!(
                next.as_ref().map(|next| next.amount.to_string()).as_deref(),
                expected,
                "{today}"
            );
            credits.extend(next.map(|NewCredit { id, amount, target, note, .. }| Credit {
                id,
                amount,
                unit: BudgetUnit::Month,
                target,
                note,
                created_at: now,
            }));
        }
    }
}
