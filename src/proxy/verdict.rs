//! Reads a verdict from any release of Keyward.
//!
//! A later release may add codes, limit types and units. Those must not make a valid key look
//! invalid, so the parts that only fill in headers and messages are dropped if they are unknown. The
//! parts that decide the call are required.

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::error::ProxyError;
use crate::domain::group::EffectiveModel;
use crate::domain::id::GroupId;
use crate::domain::prefix::Prefix;
use crate::wire::verdict::{Grant, Holder, Verdict, VerdictCode};

#[derive(Deserialize)]
pub struct RawVerdict {
    valid: bool,
    code: Lenient,
    prefix: Option<Prefix>,
    group_id: Option<GroupId>,
    external_entity_id: Option<String>,
    reservation: Option<String>,
    effective_models: Option<Vec<ListedModel>>,
    allowances: Option<Vec<Lenient>>,
    limit: Option<Lenient>,
    budget: Option<Lenient>,
    pooled: Option<bool>,
    reason: Option<Lenient>,
    retry_after_seconds: Option<i64>,
    retryable: Option<bool>,
}

/// A value that this release may not know.
#[derive(Deserialize)]
struct Lenient(Box<RawValue>);

impl Lenient {
    fn known<T: DeserializeOwned>(self) -> Option<T> {
        serde_json::from_str(self.0.get()).ok()
    }
}

/// The proxy has no use for a model's limits.
#[derive(Deserialize)]
struct ListedModel {
    slug: String,
}

impl RawVerdict {
    pub fn interpret(self) -> Result<Verdict, ProxyError> {
        let identity = self.prefix.zip(self.group_id).zip(self.external_entity_id);
        let holder = identity.map(|((prefix, group_id), external_entity_id)| Holder {
            prefix,
            group_id,
            external_entity_id,
            other_prefixes: Vec::new(),
        });
        let code = match (self.valid, self.code.known()) {
            (true, Some(VerdictCode::Valid) | None) if holder.is_some() => VerdictCode::Valid,
            (false, Some(code)) if code != VerdictCode::Valid => code,
            (false, None) => return Err(ProxyError::UnknownRejection),
            _ => {
                let cause = "Keyward's verdict is incomplete or contradicts itself".to_owned();
                return Err(ProxyError::VerifyFailed { cause });
            }
        };
        let models = self.effective_models.into_iter().flatten().map(|ListedModel { slug }| {
            EffectiveModel { slug, rate_limits: Vec::new(), usage_limits: Vec::new() }
        });
        let grant = self.valid.then(|| Grant {
            effective_models: models.collect(),
            allowances: self
                .allowances
                .map(|all| all.into_iter().filter_map(Lenient::known).collect()),
            reservation: self.reservation,
            ..Grant::default()
        });
        Ok(Verdict {
            valid: self.valid,
            code,
            holder,
            grant,
            limit: self.limit.and_then(Lenient::known),
            budget: self.budget.and_then(Lenient::known),
            pooled: self.pooled,
            reason: self.reason.and_then(Lenient::known),
            retry_after_seconds: self.retry_after_seconds,
            retryable: self.retryable,
        })
    }
}
