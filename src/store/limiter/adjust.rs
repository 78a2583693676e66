//! Applies a usage report's adjustments to the counters, each at most once.
//!
//! An adjustment that certainly failed is returned, so that a retry of the report can apply it. When
//! a write's outcome is unknown, repeating it blindly could count a call many times. So a charge is
//! repeated only as a compare-and-swap that proves the first attempt was not applied, and a refund
//! is never repeated. Either way a counter ends up wrong by at most one call's tokens.

use futures_util::future::join_all;

use super::Limiter;
use crate::domain::id::Id;
use crate::domain::limits::{Adjustment, Charge, PendingCharge, UnconfirmedWrite};
use crate::store::dynamo::backoff::Backoff;
use crate::store::dynamo::error::StoreError;
use crate::store::dynamo::write::WriteOutcome;
use crate::store::items::counter;

/// Each may run into the attempt timeout, and the request needs time to save what is pending.
const MAX_UNCONFIRMED_ATTEMPTS: u32 = 3;

impl Limiter<'_> {
    /// Applies the adjustments concurrently, and leaves in `adjustments` those to retry.
    pub async fn adjust(&self, adjustments: &mut Vec<Adjustment>) -> Result<(), StoreError> {
        let writes = std::mem::take(adjustments).into_iter().map(|mut adjustment| async move {
            let result = match &mut adjustment {
                Adjustment::Charge(charge) => self.charge_once(charge).await,
                Adjustment::Refund(refund) => match self.snapshot.counter(&refund.owner, self.slug)
                {
                    Ok(counter) => self.refund(refund, counter).await,
                    Err(error) => Err(error),
                },
            };
            (adjustment, result)
        });
        let mut outcome = Ok(());
        for (adjustment, result) in join_all(writes).await {
            let Err(error) = result else { continue };
            if matches!(adjustment, Adjustment::Charge(_)) || !error.is_outcome_unknown() {
                adjustments.push(adjustment);
            }
            outcome = Err(error);
        }
        outcome
    }

    /// Adds tokens that were already used, even beyond the thresholds.
    async fn charge_once(&self, pending: &mut PendingCharge) -> Result<(), StoreError> {
        let PendingCharge { level, tokens, unconfirmed } = pending;
        let item_key = self.item_key(&level.owner);
        let mut item = self.snapshot.item(&item_key)?.cloned();
        let (mut backoff, mut attempts) = (Backoff::default(), 0);
        loop {
            let last_write_id = counter::last_write_id(item.as_ref());
            let charge = Charge::unchecked(
                &self.decode(level, item.as_ref())?,
                &level.limits,
                *tokens,
                self.now,
            );
            let write_id =
                unconfirmed.as_ref().map_or_else(Id::random, |write| write.write_id.clone());
            let mut write = counter::charge(item_key.clone(), &charge, &write_id);
            if let Some(UnconfirmedWrite { previous_write_id, .. }) = unconfirmed {
                if previous_write_id.as_deref() != last_write_id {
                    // Either our attempt was applied, or another call has hidden whether it was.
                    return Ok(());
                }
                write = counter::unless_charged_since(write, last_write_id);
            }
            match self.store.table.write_at_most_once(&write).await {
                Ok(WriteOutcome::Written(_)) => return Ok(()),
                Ok(WriteOutcome::ConditionFailed(current)) => item = current,
                Err(error) if error.is_outcome_unknown() => {
                    let previous_write_id = last_write_id.map(str::to_owned);
                    *unconfirmed = Some(UnconfirmedWrite { write_id, previous_write_id });
                    attempts += 1;
                    if attempts == MAX_UNCONFIRMED_ATTEMPTS {
                        return Err(error);
                    }
                }
                Err(error) => return Err(error),
            }
            backoff.wait().await?;
        }
    }
}
