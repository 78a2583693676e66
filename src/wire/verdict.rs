//! A verify request, and the verdict that it returns.

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::expose;
use crate::domain::group::EffectiveModel;
use crate::domain::id::GroupId;
use crate::domain::key::{KeyState, ResolvedKey};
use crate::domain::limits::{Allowance, EffectiveLimit, LimitExceeded};
use crate::domain::prefix::Prefix;

#[derive(Serialize, ToSchema)]
// The published schema name stays, for generated clients.
#[schema(as = Question)]
pub struct VerifyRequest {
    #[schema(value_type = String)]
    #[serde(serialize_with = "expose::key")]
    pub key: SecretString,
    /// If omitted, the key is only identified and nothing is charged.
    pub model: Option<String>,
    /// Tokens to reserve. A report to `/v1/gateway/usage` settles them.
    #[schema(default = 0)]
    pub tokens: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema, strum::Display)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[strum(serialize_all = "SCREAMING_SNAKE_CASE")]
pub enum VerdictCode {
    Valid,
    NotFound,
    Revoked,
    Disabled,
    Expired,
    ModelNotAllowed,
    RateLimited,
    UsageExceeded,
}

#[derive(Serialize, Deserialize, ToSchema)]
pub struct Verdict {
    pub valid: bool,
    pub code: VerdictCode,
    #[serde(flatten)]
    #[schema(value_type = Holder)]
    pub holder: Option<Holder>,
    #[serde(flatten)]
    #[schema(value_type = Grant)]
    pub grant: Option<Grant>,
    /// With `RATE_LIMITED` and `USAGE_EXCEEDED`: a limit that the call can never fit or, if there
    /// is none, the exceeded limit with the longest wait.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub limit: Option<EffectiveLimit>,
    /// With `limit`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after_seconds: Option<i64>,
    /// With `limit`. False if the call is larger than the threshold, and so can never fit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retryable: Option<bool>,
}

/// Present in every verdict except `NOT_FOUND`.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Holder {
    #[schema(required = false)]
    pub prefix: Prefix,
    #[schema(required = false)]
    pub group_id: GroupId,
    #[schema(required = false)]
    pub external_entity_id: String,
    /// If the key matches several records, the prefixes of the others.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub other_prefixes: Vec<Prefix>,
}

/// Present only with `VALID`.
#[derive(Serialize, Deserialize, ToSchema)]
pub struct Grant {
    pub name: Option<String>,
    #[schema(required = false)]
    pub effective_models: Vec<EffectiveModel>,
    /// With a model: each effective limit, nearest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allowances: Option<Vec<Allowance>>,
    /// With a model and `tokens` above 0. Pass it to `/v1/gateway/usage` with the call's total.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reservation: Option<String>,
}

impl From<KeyState> for VerdictCode {
    fn from(state: KeyState) -> Self {
        match state {
            KeyState::Revoked => Self::Revoked,
            KeyState::Disabled => Self::Disabled,
            KeyState::Expired => Self::Expired,
            KeyState::Valid => Self::Valid,
        }
    }
}

impl Holder {
    /// `resolved` is one of `matches`.
    pub fn of(resolved: &ResolvedKey, matches: &[ResolvedKey]) -> Self {
        let prefixes = matches.iter().map(|other| &other.key.prefix);
        Self {
            prefix: resolved.key.prefix.clone(),
            group_id: resolved.key.group_id.clone(),
            external_entity_id: resolved.lineage.group.external_entity_id.clone(),
            other_prefixes: prefixes
                .filter(|prefix| **prefix != resolved.key.prefix)
                .cloned()
                .collect(),
        }
    }
}

impl Verdict {
    pub const NOT_FOUND: Self = Self {
        valid: false,
        code: VerdictCode::NotFound,
        holder: None,
        grant: None,
        limit: None,
        retry_after_seconds: None,
        retryable: None,
    };

    pub fn admitted(&self) -> Option<(&Holder, &Grant)> {
        self.holder.as_ref().zip(self.grant.as_ref()).filter(|_| self.valid)
    }

    pub fn new(holder: Holder, code: VerdictCode) -> Self {
        Self { valid: code == VerdictCode::Valid, code, holder: Some(holder), ..Self::NOT_FOUND }
    }

    pub fn limited(
        holder: Holder,
        LimitExceeded { limit, retry_after_seconds, retryable }: LimitExceeded,
    ) -> Self {
        let is_rate = limit.limit.unit.is_rate();
        let code = if is_rate { VerdictCode::RateLimited } else { VerdictCode::UsageExceeded };
        Self {
            limit: Some(limit),
            retry_after_seconds: Some(retry_after_seconds),
            retryable: Some(retryable),
            ..Self::new(holder, code)
        }
    }
}
