//! Decides whether a key may call a model, and charges its limits if so.
//!
//! The checks run in this order: the key exists; it is not revoked, paused or expired; the model is
//! allowed; and every limit has capacity. A storage error is returned as an error and never as a
//! verdict (fail closed).

use super::lookup::KeyMatch;
use crate::domain::id::Id;
use crate::domain::key::{KeyState, levels_for_key};
use crate::domain::limits::Reservation;
use crate::domain::time::Timestamp;
use crate::store::{Limiter, Store, StoreError};
use crate::wire::verdict::{Grant, Holder, Verdict, VerdictCode};

/// With a `model`, a valid call is charged one request and `tokens`. Without one, the key is only
/// identified.
pub async fn verify(
    store: &Store,
    KeyMatch { records, mut snapshot }: KeyMatch,
    model: Option<&str>,
    tokens: u64,
    clock: impl Fn() -> Timestamp,
) -> Result<Verdict, StoreError> {
    let matches = store.resolve(&mut snapshot, records, model).await?;
    let now = clock();
    // A key is valid only while all its records are, so that adopting cannot undo a revocation.
    let Some(resolved) = matches.iter().min_by_key(|resolved| resolved.state(now)) else {
        return Ok(Verdict::NOT_FOUND);
    };
    let (key, lineage, state) = (&resolved.key, &resolved.lineage, resolved.state(now));
    let holder = Holder::of(resolved, &matches);
    if state != KeyState::Valid {
        return Ok(Verdict::new(holder, state.into()));
    }

    let records = || matches.iter().map(|resolved| &resolved.key);
    let key_allows = |slug: &str| records().all(|record| record.restrictions.allows(slug));
    let (mut allowances, mut reservation) = (None, None);
    if let Some(slug) = model {
        let admit = async {
            if !(lineage.allows(slug) && key_allows(slug)) {
                return None;
            }
            let limiter = Limiter { store, slug, snapshot: &snapshot, now };
            Some(limiter.admit(&levels_for_key(records(), lineage, slug, |_| true), tokens).await)
        };
        let (outcome, ()) = tokio::join!(admit, store.record_use(&snapshot, records(), now));
        let admission = match outcome.transpose()? {
            Some(Ok(admission)) => admission,
            Some(Err(exceeded)) => return Ok(Verdict::limited(holder, exceeded)),
            None => return Ok(Verdict::new(holder, VerdictCode::ModelNotAllowed)),
        };
        allowances = Some(admission.allowances);
        if tokens > 0 {
            let unsigned = Reservation {
                id: Id::random(),
                issued_at: now,
                tokens,
                group: key.group_id.clone(),
                mode: key.mode,
                reserved_levels: admission.reserved_levels,
            };
            reservation = unsigned.sign(&key.reservation_secret(), slug);
        }
    }

    let mut effective_models = lineage.effective_models();
    effective_models.retain(|model| key_allows(&model.slug));
    let grant = Grant { name: key.name.clone(), effective_models, allowances, reservation };
    Ok(Verdict { grant: Some(grant), ..Verdict::new(holder, VerdictCode::Valid) })
}
