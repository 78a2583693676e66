//! Decides whether a key may call a model, and if so charges its limits and holds its budgets.
//!
//! The checks run in this order: the key exists; it is not revoked, paused or expired; the model is
//! allowed; and its limits and budgets admit the call. A storage error is returned as an error and
//! never as a verdict (fail closed).

use super::admission::{Admitter, Call};
use super::lookup::KeyMatch;
use crate::domain::key::{KeyRecord, KeyState, ResolvedKey, budgets_for_key};
use crate::domain::time::Timestamp;
use crate::store::{Store, StoreError};
use crate::wire::verdict::{Grant, Holder, Verdict, VerdictCode};

/// Without a `call`, the key is only identified.
pub async fn verify(
    store: &Store,
    KeyMatch { records, mut snapshot }: KeyMatch,
    call: Option<Call<'_>>,
    clock: impl Fn() -> Timestamp,
) -> Result<Verdict, StoreError> {
    let matches = store.resolve(&mut snapshot, records, call.map(|call| call.slug)).await?;
    let now = clock();
    let Some(resolved) = ResolvedKey::deciding(&matches, now) else {
        return Ok(Verdict::NOT_FOUND);
    };
    let (key, lineage, state) = (&resolved.key, &resolved.lineage, resolved.state(now));
    let holder = Holder::of(resolved, &matches);
    if state != KeyState::Valid {
        return Ok(Verdict::new(holder, state.into()));
    }

    let records: &[&KeyRecord] = &Vec::from_iter(matches.iter().map(|resolved| &resolved.key));
    let key_allows = |slug: &str| records.iter().all(|record| record.restrictions.allows(slug));
    let mut grant = Grant { name: key.name.clone(), ..Grant::default() };
    if let Some(call) = call {
        let budgets = &budgets_for_key(records.iter().copied(), lineage);
        store.remember_budgets(&snapshot.workspace, &key.counter_scope(), budgets);
        store.read_accounts(&mut snapshot, budgets).await?;

        let snapshot = &snapshot;
        let admitter = Admitter { store, snapshot, key, records, lineage, budgets, call, now };
        let admit = async {
            let is_allowed = lineage.allows(call.slug) && key_allows(call.slug);
            if is_allowed { Some(admitter.admit(&mut grant).await) } else { None }
        };
        let (outcome, (), ()) = tokio::join!(
            admit,
            store.record_use(snapshot, records.iter().copied(), now),
            store.compact_accounts(snapshot, budgets, now),
        );
        match outcome.transpose()? {
            Some(Ok(())) => {}
            Some(Err(rejection)) => return Ok(Verdict::rejected(holder, key.mode, rejection)),
            None => return Ok(Verdict::new(holder, VerdictCode::ModelNotAllowed)),
        }
    }

    grant.effective_models = lineage.effective_models();
    grant.effective_models.retain(|model| key_allows(&model.slug));
    Ok(Verdict { grant: Some(grant), ..Verdict::new(holder, VerdictCode::Valid) })
}
