//! `GET /v1/key`: what a customer may know about its own key.
//!
//! The first four fields are OpenRouter's, which some clients read. The response has no group ids,
//! and nothing from which other customers' usage of a pooled limit or budget could be worked out.

use std::cmp::Reverse;

use axum::response::{IntoResponse, Response};
use secrecy::SecretString;
use serde::Serialize;
use serde_json::value::RawValue;

use super::admission::with_verify_timeout;
use super::context::CallContext;
use super::error::ProxyError;
use crate::domain::key::KeyState;
use crate::domain::limits::Limit;
use crate::domain::money::{Amount, BudgetUnit, Price};
use crate::domain::time::Timestamp;
use crate::wire::error::Code;
use crate::wire::json::Json;
use crate::wire::status::{BudgetStatus, KeyStatus};
use crate::wire::verdict::{Verdict, VerdictCode};

#[derive(Serialize)]
struct Envelope {
    data: KeyInfo,
}

#[derive(Serialize)]
struct KeyInfo {
    label: String,
    limit: Option<Box<RawValue>>,
    limit_remaining: Option<Box<RawValue>>,
    limit_reset: Option<&'static str>,
    expires_at: Option<Timestamp>,
    models: Vec<String>,
    prices: Vec<Price>,
    limits: Vec<LimitInfo>,
}

#[derive(Serialize)]
struct LimitInfo {
    slug: Option<String>,
    #[serde(flatten)]
    limit: Limit,
    /// `None` for a pooled limit.
    remaining: Option<u64>,
    reset_at: Timestamp,
}

/// A JSON number with exactly the amount's digits.
fn json_number(amount: Amount) -> Option<Box<RawValue>> {
    RawValue::from_string(amount.to_string()).ok()
}

impl From<KeyStatus> for KeyInfo {
    fn from(status: KeyStatus) -> Self {
        // Of several exhausted budgets, the one that resets last, as in the 402.
        let tightest = status.budgets.iter().min_by_key(|BudgetStatus { balance, .. }| {
            (balance.remaining.max(Amount::ZERO), Reverse(balance.effective.budget.unit))
        });
        let total = |budget: &BudgetStatus| json_number(budget.balance.allowance());
        let limits = status.limits.into_iter().map(|limit| LimitInfo {
            slug: limit.slug,
            limit: limit.effective.limit,
            remaining: (!limit.pooled).then_some(limit.remaining),
            reset_at: limit.reset_at,
        });
        Self {
            label: status.name.unwrap_or_else(|| status.prefix.as_str().to_owned()),
            limit: tightest.filter(|budget| !budget.pooled).and_then(total),
            limit_remaining: tightest.and_then(|budget| json_number(budget.balance.remaining)),
            limit_reset: tightest.and_then(|budget| match budget.balance.effective.budget.unit {
                BudgetUnit::Day => Some("daily"),
                BudgetUnit::Month => Some("monthly"),
                BudgetUnit::Total => None,
            }),
            expires_at: status.expires_at,
            models: status.models,
            prices: status.prices.into_iter().map(|effective| effective.price).collect(),
            limits: limits.collect(),
        }
    }
}

pub async fn get(ctx: &mut CallContext, key: SecretString) -> Result<Response, ProxyError> {
    let denied = |code| ProxyError::Denied(Box::new(Verdict { code, ..Verdict::NOT_FOUND }));
    let (permit, outbox) = (ctx.verify_permit(&key).await?, ctx.outbox.clone());
    // In a task of its own, so that an invalid key is counted even if its client disconnects.
    let lookup = tokio::spawn(async move {
        let status = outbox.keyward.key_status(key).await;
        match &status {
            Ok(status) => permit.record(status.state.into(), Some(&status.group_id)),
            Err(error) if error.code() == Some(Code::KeyNotFound) => {
                permit.record(VerdictCode::NotFound, None);
                return Err(denied(VerdictCode::NotFound));
            }
            Err(_) => {}
        }
        Ok(status?)
    });
    let joined = with_verify_timeout(lookup).await?;
    let status =
        joined.map_err(|error| ProxyError::VerifyFailed { cause: error.to_string() })??;
    ctx.identity.prefix = Some(status.prefix.clone());
    ctx.identity.group_id = Some(status.group_id.clone());
    ctx.identity.customer = Some(status.external_entity_id.clone());
    if status.state != KeyState::Valid {
        return Err(denied(status.state.into()));
    }
    Ok(Json(Envelope { data: status.into() }).into_response())
}
