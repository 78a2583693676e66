//! A verify request, and the verdict that it returns.

use secrecy::SecretString;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::expose;
use crate::domain::group::EffectiveModel;
use crate::domain::id::GroupId;
use crate::domain::key::{KeyState, ResolvedKey};
use crate::domain::limits::{Allowance, EffectiveLimit, LimitExceeded, Mode};
use crate::domain::money::{Balance, BudgetExceeded, CallSize, EffectiveBudget};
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
    #[serde(flatten)]
    pub size: CallSize,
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

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum VerdictReason {
    /// A budget applies, and the model has no price to charge it.
    NoPrice,
}

/// Why a valid key's call to an allowed model is not admitted.
pub enum Rejection {
    Limit(LimitExceeded),
    Budget(BudgetExceeded),
    NoPrice,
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
    /// With `USAGE_EXCEEDED`, in place of `limit`: a budget that does not cover the call. With
    /// `RATE_LIMITED`: one that would, but for other open calls' holds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub budget: Option<EffectiveBudget>,
    /// With `limit` or `budget`. True if it is an ancestor's, which other groups share.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pooled: Option<bool>,
    /// With some `MODEL_NOT_ALLOWED` verdicts.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<VerdictReason>,
    /// With `limit` or `budget`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub retry_after_seconds: Option<i64>,
    /// With `limit` or `budget`. False if the call is larger than the threshold, or the budget is
    /// exhausted.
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
#[derive(Default, Serialize, Deserialize, ToSchema)]
pub struct Grant {
    pub name: Option<String>,
    #[schema(required = false)]
    pub effective_models: Vec<EffectiveModel>,
    /// With a model: each effective limit, nearest first.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub allowances: Option<Vec<Allowance>>,
    /// With a model: each budget in force, nearest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub budgets: Vec<Balance>,
    /// With `tokens` above 0, or with any token field for a model that has a price. Pass it to
    /// `/v1/gateway/usage` with the call's total.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reservation: Option<String>,
}

impl VerdictCode {
    /// Whether the key authenticates nobody, which HTTP answers with a 401.
    pub fn is_invalid_key(self) -> bool {
        matches!(self, Self::NotFound | Self::Revoked | Self::Expired)
    }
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
        budget: None,
        pooled: None,
        reason: None,
        retry_after_seconds: None,
        retryable: None,
    };

    pub fn admitted(&self) -> Option<(&Holder, &Grant)> {
        self.holder.as_ref().zip(self.grant.as_ref()).filter(|_| self.valid)
    }

    pub fn new(holder: Holder, code: VerdictCode) -> Self {
        Self { valid: code == VerdictCode::Valid, code, holder: Some(holder), ..Self::NOT_FOUND }
    }

    /// `mode` is that of the holder's group.
    pub fn rejected(holder: Holder, mode: Mode, rejection: Rejection) -> Self {
        let source = match &rejection {
            Rejection::Limit(LimitExceeded { limit, .. }) => {
                Some((&limit.source_key, limit.declared_by()))
            }
            Rejection::Budget(BudgetExceeded { budget, .. }) => {
                Some((&budget.source_key, budget.declared_by()))
            }
            Rejection::NoPrice => None,
        };
        let pooled =
            source.map(|(key, group)| key.is_none() && mode.is_pooled(&holder.group_id, group));
        let exceeded = |holder, is_rate_limited, retry_after_seconds, retryable| {
            let code =
                if is_rate_limited { VerdictCode::RateLimited } else { VerdictCode::UsageExceeded };
            Self {
                pooled,
                retry_after_seconds: Some(retry_after_seconds),
                retryable: Some(retryable),
                ..Self::new(holder, code)
            }
        };
        match rejection {
            Rejection::Limit(LimitExceeded { limit, retry_after_seconds, retryable }) => {
                let verdict =
                    exceeded(holder, limit.limit.unit.is_rate(), retry_after_seconds, retryable);
                Self { limit: Some(limit), ..verdict }
            }
            Rejection::Budget(BudgetExceeded { budget, retry_after_seconds, retryable }) => Self {
                budget: Some(budget),
                ..exceeded(holder, retryable, retry_after_seconds, retryable)
            },
            Rejection::NoPrice => Self {
                reason: Some(VerdictReason::NoPrice),
                ..Self::new(holder, VerdictCode::ModelNotAllowed)
            },
        }
    }
}

impl VerifyRequest {
    /// A request that names no model, and so charges nothing.
    pub fn identify(key: SecretString) -> Self {
        Self { key, model: None, size: CallSize::default() }
    }
}
