//! Decides whether a key may call a model. Every route that admits customers comes through here.
//!
//! A caller waits for each round trip to DynamoDB, and which groups and counters to read is known
//! only once the key has been read. So each instance remembers which groups a key led to last time,
//! and reads them in the same round trip as the credential and the key. Only if the key is new to
//! this instance, or has moved, is another round trip needed.

use secrecy::{ExposeSecret, SecretString};

use super::context::RequestContext;
use super::error::ApiError;
use crate::domain::key::{Fingerprint, KeyRecord, KeyState, levels};
use crate::domain::limits::{CounterScope, Reservation};
use crate::domain::secret::sha256_hex;
use crate::domain::workspace::Scope;
use crate::store::{Limiter, ReadSet, Snapshot};
use crate::wire::verdict::{Grant, Holder, Verdict, VerdictCode};

pub struct Found {
    /// One key can match several records, if it was both registered and adopted, or adopted under
    /// several schemes. It spends in the group of the first.
    pub records: Vec<KeyRecord>,
    pub snapshot: Snapshot,
}

/// Authenticates a gateway, and in the same round trip reads the customer's key and `extra_reads`.
pub async fn look_up(
    context: &RequestContext,
    key: Option<&SecretString>,
    slug: Option<&str>,
    extra_reads: impl FnOnce(ReadSet) -> ReadSet,
) -> Result<Found, ApiError> {
    let candidates = key.map(Fingerprint::all_of).unwrap_or_default();
    // This read happens before the credential is checked, and a remembered key makes it larger and
    // slower, which could tell a stranger that the key exists. So the name under which a key is
    // remembered includes the credential.
    let hint_name = context.token.as_ref().zip(candidates.first()).map(|(token, candidate)| {
        sha256_hex(&format!("{}{}", candidate.hash.hex(), token.secret.expose_secret()))
    });
    let hints = &context.store().cache.hints;
    let hinted = hint_name.as_ref().and_then(|name| hints.get(name)).unwrap_or_default();
    let reads = |read: ReadSet| {
        let mut read = extra_reads(read).key(candidates.iter().map(|candidate| &candidate.prefix));
        for scope in &hinted {
            read = read.groups_and_counters(scope, slug);
        }
        read
    };
    let (_, snapshot) = context.authenticate(Scope::Verify, reads).await?;

    let mut records = Vec::new();
    for candidate in &candidates {
        records.extend(
            snapshot.key(Some(&candidate.prefix))?.filter(|record| candidate.matches(record)),
        );
    }
    if let Some(name) = hint_name.filter(|_| !records.is_empty()) {
        hints.put(name, records.iter().map(CounterScope::of_key).collect());
    }
    Ok(Found { records, snapshot })
}

/// A valid call that names a model spends one request and `tokens`.
pub async fn judge(
    context: &RequestContext,
    snapshot: Found,
    model: Option<&str>,
    tokens: u64,
) -> Result<Verdict, ApiError> {
    let (store, Found { records, mut snapshot }) = (context.store(), snapshot);
    let matches = store.resolve(&mut snapshot, records, model).await?;
    let now = context.now();
    // A key is valid only while all its records are, so that none can bring a revoked key back.
    let Some(resolved) = matches.iter().min_by_key(|resolved| resolved.state(now)) else {
        return Ok(Verdict::NOT_FOUND);
    };
    let (key, lineage, state) = (&resolved.key, &resolved.lineage, resolved.state(now));
    let holder = Holder::of(resolved, &matches);
    if state != KeyState::Valid {
        return Ok(Verdict::about(holder, state.into()));
    }

    let records = || matches.iter().map(|resolved| &resolved.key);
    let key_allows = |slug: &str| records().all(|record| record.restrictions.allows(slug));
    let (mut allowances, mut reservation) = (None, None);
    if let Some(slug) = model {
        let spend = async {
            if !(lineage.allows(slug) && key_allows(slug)) {
                return None;
            }
            let limiter = Limiter { store, slug, snapshot: &snapshot, now };
            Some(limiter.admit(&levels(records(), lineage, slug, |_| true), tokens).await)
        };
        let (spent, ()) = tokio::join!(spend, store.record_use(&snapshot, records(), now));
        let receipt = match spent.transpose()? {
            Some(Ok(receipt)) => receipt,
            Some(Err(refusal)) => return Ok(Verdict::limited(holder, refusal)),
            None => return Ok(Verdict::about(holder, VerdictCode::ModelNotAllowed)),
        };
        allowances = Some(receipt.allowances);
        if tokens > 0 {
            reservation =
                Reservation::new(key, tokens, receipt.reserved_levels, now).sign(key, slug);
        }
    }

    let mut effective_models = lineage.effective_models();
    effective_models.retain(|model| key_allows(&model.slug));
    let grant = Grant { name: key.name.clone(), effective_models, allowances, reservation };
    Ok(Verdict { grant: Some(grant), ..Verdict::about(holder, VerdictCode::Valid) })
}
