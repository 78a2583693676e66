//! Tokens that are known only after the model has answered, and a group's usage today and this month.

use std::collections::BTreeMap;

use crate::api::body::{Field, Object};
use crate::api::context::Call;
use crate::api::error::{ApiError, Reply};
use crate::api::judge::{Found, look_up};
use crate::domain::group::{Lineage, MAX_TEXT_LENGTH};
use crate::domain::ledger::Split;
use crate::domain::limits::{Limit, Owner, Sealed, Spender, Window};
use crate::domain::workspace::Scope;
use crate::store::{Read, Report};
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
pub async fn report(call: Call) -> Reply<Done> {
    let report = UsageReport::parse(&call.body);
    let asked = report.as_ref().ok();
    let (key, slug) = (asked.map(|asked| &asked.key), asked.map(|asked| asked.model.as_str()));
    let sealed = asked.and_then(|asked| asked.reservation.as_deref()).map(Sealed::parse);
    let also = |read: Read| match &sealed {
        // The event names the group that admitted the call, so that is read with the key.
        Some(Some(Sealed { claims, .. })) => read.spending(&Spender::of_reservation(claims), slug),
        _ => read.legacy_receipt(asked.map(|asked| asked.request_id.as_str())),
    };
    let Found { records, seen } = look_up(&call, key, slug, also).await?;
    let asked = report?;
    let not_ours = || ApiError::Invalid(format!("reservation must be {ISSUED}"));
    let sealed = sealed.map(|sealed| sealed.ok_or_else(not_ours)).transpose()?;
    let (key, now) = (records.first().ok_or(ApiError::KeyNotFound)?, call.now());

    let open = |sealed: Sealed| sealed.open(&records, &asked.model, now).ok_or_else(not_ours);
    let report = Report {
        key,
        records: &records,
        secret: &asked.key,
        slug: &asked.model,
        request_id: &asked.request_id,
        tokens: asked.tokens,
        split: Split::of(
            asked.tokens,
            asked.input_tokens,
            asked.output_tokens,
            asked.cached_tokens,
        ),
        estimated: asked.estimated,
        reservation: sealed.map(open).transpose()?,
        now,
    };
    call.store().report(seen, report).await?;
    Ok(DONE)
}

/// The nearest usage limit of each type and unit, and the group that it is counted at.
fn nearest_usage_limits(lineage: &Lineage, slug: &str) -> Vec<(Owner, Limit)> {
    let mut nearest: Vec<(Owner, Limit)> = Vec::new();
    for level in lineage.levels(slug, |limit| !limit.unit.is_rate()) {
        for limit in level.limits.iter().map(|it| it.limit) {
            if !nearest.iter().any(|(_, nearer)| nearer.measures_the_same(&limit)) {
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
pub async fn show(call: Call) -> Reply<GroupUsage> {
    let (caller, lineage) = call.open_group(Scope::View).await?;
    let mut limits = Vec::new();
    for slug in lineage.slugs() {
        limits.extend(nearest_usage_limits(&lineage, slug).into_iter().map(|it| (slug, it)));
    }
    let read =
        limits.iter().fold(caller.read(), |read, (slug, (owner, _))| read.counter(owner, slug));
    let counters = call.store().read(read).await?;

    let mut usage: BTreeMap<String, Vec<LimitUsage>> = BTreeMap::new();
    for (slug, (owner, Limit { kind, unit, threshold })) in limits {
        let counter = counters.counter(&owner, slug)?;
        let window = Window::at(kind, unit, counter.time(call.now()));
        let count = counter.counts.get(&window);
        let current_usage = count.map(|&count| count.try_into().unwrap_or(u64::MAX));
        let reset_at = count.map(|_| window.end());
        let entry = LimitUsage { kind, unit, threshold, current_usage, reset_at };
        usage.entry(slug.to_owned()).or_default().push(entry);
    }
    Ok(Json(GroupUsage { customer_id: lineage.group.external_entity_id.clone(), usage }))
}
