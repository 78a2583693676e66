//! Tokens that are known only after the model has answered, and a group's usage today and this month.

use std::collections::BTreeMap;

use crate::api::body::{Field, Object};
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::judge::{Found, look_up};
use crate::domain::group::{Lineage, MAX_TEXT_LENGTH};
use crate::domain::ledger::Split;
use crate::domain::limits::{CounterOwner, CounterScope, Limit, SignedReservation, Window};
use crate::domain::workspace::Scope;
use crate::store::{ReadSet, Report};
use crate::wire::json::{DONE, Done, Json};
use crate::wire::usage::{GroupUsage, LimitUsage, UsageReport};

const ISSUED: &str = "one that verify gave for this key and model in the last 24 hours";

impl UsageReport {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let mut body = Object::parse(body)?;
        // A 400 is final, and would leave a served call unbilled. So these never fail a report.
        let split = ["input_tokens", "output_tokens", "cached_tokens"]
            .map(|name| body.field(name).optional(Field::integer));
        let [input_tokens, output_tokens, cached_tokens] = match split {
            [Ok(input), Ok(output), cached] => [input, output, cached.unwrap_or(None)],
            _ => [None; 3],
        };
        Ok(Self {
            input_tokens,
            output_tokens,
            cached_tokens,
            estimated: body.field("estimated").boolean().unwrap_or(false),
            key: body.field("key").string()?.into(),
            model: body.field("model").string()?,
            tokens: body.field("tokens").integer()?,
            request_id: body.field("request_id").text(1..=MAX_TEXT_LENGTH)?,
            reservation: body
                .field("reservation")
                .optional(|field| field.parsed(ISSUED, |text| Some(text.to_owned())))?,
        })
    }
}

/// Report tokens after the model has answered
///
/// They count past any threshold, and for a key that has been revoked meanwhile. After a 200
/// the call is in the record of usage, once.
#[utoipa::path(
    post,
    path = "/v1/gateway/usage",
    operation_id = "report_usage",
    tag = "gateway",
    request_body = UsageReport,
    responses((status = 200, description = "Counted and recorded", body = Done)),
)]
pub async fn report(context: RequestContext) -> ApiResult<Done> {
    let report = UsageReport::parse(&context.body);
    let parsed = report.as_ref().ok();
    let (key, slug) =
        (parsed.map(|parsed| &parsed.key), parsed.map(|parsed| parsed.model.as_str()));
    let signed =
        parsed.and_then(|parsed| parsed.reservation.as_deref()).map(SignedReservation::parse);
    let extra_reads = |read: ReadSet| match &signed {
        // The event names the group that admitted the call, so that is read with the key.
        Some(Some(SignedReservation { claims, .. })) => {
            read.groups_and_counters(&CounterScope::of_reservation(claims), slug)
        }
        _ => read.legacy_idempotency_record(parsed.map(|parsed| parsed.request_id.as_str())),
    };
    let Found { records, snapshot } = look_up(&context, key, slug, extra_reads).await?;
    let parsed = report?;
    let not_ours = || ApiError::Invalid(format!("reservation must be {ISSUED}"));
    let signed = signed.map(|signed| signed.ok_or_else(not_ours)).transpose()?;
    let (key, now) = (records.first().ok_or(ApiError::KeyNotFound)?, context.now());

    let open = |signed: SignedReservation| {
        signed.verify(&records, &parsed.model, now).ok_or_else(not_ours)
    };
    let report = Report {
        key,
        records: &records,
        secret: &parsed.key,
        slug: &parsed.model,
        request_id: &parsed.request_id,
        tokens: parsed.tokens,
        split: Split::of(
            parsed.tokens,
            parsed.input_tokens,
            parsed.output_tokens,
            parsed.cached_tokens,
        ),
        estimated: parsed.estimated,
        reservation: signed.map(open).transpose()?,
        now,
    };
    context.store().report(snapshot, report).await?;
    Ok(DONE)
}

/// The nearest usage limit of each type and unit, and the group that it is counted at.
fn nearest_usage_limits(lineage: &Lineage, slug: &str) -> Vec<(CounterOwner, Limit)> {
    let mut nearest: Vec<(CounterOwner, Limit)> = Vec::new();
    for level in lineage.levels(slug, |limit| !limit.unit.is_rate()) {
        for limit in level.limits.iter().map(|it| it.limit) {
            if !nearest.iter().any(|(_, nearer)| nearer.has_same_dimension(&limit)) {
                nearest.push((level.owner.clone(), limit));
            }
        }
    }
    nearest
}

/// Get a group's usage today and this month
#[utoipa::path(
    get,
    path = "/v1/gateway/groups/{group_id}/usage",
    operation_id = "get_usage",
    tag = "groups",
    responses((status = 200, description = "The usage", body = GroupUsage)),
)]
pub async fn show(context: RequestContext) -> ApiResult<GroupUsage> {
    let (caller, lineage) = context.authorize_group(Scope::View).await?;
    let mut limits = Vec::new();
    for slug in lineage.slugs() {
        limits.extend(nearest_usage_limits(&lineage, slug).into_iter().map(|it| (slug, it)));
    }
    let read =
        limits.iter().fold(caller.read(), |read, (slug, (owner, _))| read.counter(owner, slug));
    let counters = context.store().read(read).await?;

    let mut usage: BTreeMap<String, Vec<LimitUsage>> = BTreeMap::new();
    for (slug, (owner, Limit { kind, unit, threshold })) in limits {
        let counter = counters.counter(&owner, slug)?;
        let window = Window::at(kind, unit, counter.time(context.now()));
        let count = counter.counts.get(&window);
        let current_usage = count.map(|&count| count.try_into().unwrap_or(u64::MAX));
        let reset_at = count.map(|_| window.end());
        let entry = LimitUsage { kind, unit, threshold, current_usage, reset_at };
        usage.entry(slug.to_owned()).or_default().push(entry);
    }
    Ok(Json(GroupUsage { customer_id: lineage.group.external_entity_id.clone(), usage }))
}
