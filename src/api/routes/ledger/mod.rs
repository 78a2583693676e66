//! Lists the usage ledger: each call's event, and the daily totals.

mod event_cursor;

use self::event_cursor::EventCursor;
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::pagination::{self, PageQuery, Pager};
use crate::domain::id::GroupId;
use crate::domain::ledger::{DailyTotal, listable_range};
use crate::domain::time::{Date, Timestamp};
use crate::domain::workspace::Scope;
use crate::store::MergeStep;
use crate::wire::json::Json;
use crate::wire::ledger::{EventPage, EventQuery, MAX_DAYS, TotalQuery, UsageEvent};
use crate::wire::page::Page;

/// A position goes into a DynamoDB sort key, which is limited to 1,024 bytes. Valid ones are far
/// shorter.
const MAX_POSITION_LENGTH: usize = 512;

impl EventQuery {
    fn parse(context: &RequestContext) -> Result<Self, ApiError> {
        let time = |name: &str| {
            let Some(text) = context.non_empty_query(name)? else { return Ok(None) };
            // An offset's `+` that was not escaped arrives as a space.
            let time = Timestamp::parse_rounding_up(&text)
                .or_else(|| Timestamp::parse_rounding_up(&text.replace(' ', "+")));
            let example = "such as 2030-01-31T00:00:00Z";
            let invalid =
                || ApiError::Invalid(format!("{name} must be an RFC 3339 time, {example}"));
            time.map(Some).ok_or_else(invalid)
        };
        let missing = || ApiError::Invalid("start_time is required without a cursor".to_owned());
        let (start_time, end_time) = (time("start_time")?.ok_or_else(missing)?, time("end_time")?);
        if end_time.is_some_and(|end| end < start_time) {
            return Err(ApiError::Invalid("end_time must not be before start_time".to_owned()));
        }
        Ok(Self {
            start_time,
            end_time,
            limit: pagination::limit(context)?,
            api_keys: context.non_empty_query_values("api_keys"),
            external_entity_ids: context.non_empty_query_values("external_entity_ids"),
        })
    }
}

/// List recorded calls, oldest first
///
/// Events appear after one minute and are kept for 100 days. A page may be short or empty before
/// the last one.
#[utoipa::path(
    get,
    path = "/v1/gateway/events",
    operation_id = "list_events",
    tag = "usage",
    params(
        EventQuery,
        ("cursor" = Option<String>, Query, description = "The cursor from the previous page. All other parameters are then ignored"),
    ),
    responses((status = 200, description = "A page of events", body = EventPage)),
)]
pub async fn events(context: RequestContext) -> ApiResult<EventPage> {
    let (caller, _) = context.authenticate(Scope::View, |read| read).await?;
    let list = format!("events#{}", caller.workspace);
    let mut cursor = match context.non_empty_query("cursor")? {
        None => EventCursor::start(EventQuery::parse(&context)?),
        Some(cursor) => pagination::decode_cursor(&list, &cursor)
            .and_then(|json| EventCursor::from_json(&json))
            .ok_or(ApiError::InvalidCursor)?,
    };
    check_position(cursor.position.as_deref())?;
    // The first page fixes the end of the range. A later page may be served by an instance whose
    // clock is behind, and must still reach that end.
    let now = context.now();
    let end = cursor.query.end_time.unwrap_or(now);
    let mut times = listable_range(cursor.query.start_time, end, now);
    if cursor.position.is_some() {
        times.end = end;
    }
    let complete_until = *cursor.query.end_time.insert(times.end);

    let mut pager = Pager::at(list, cursor.query.limit, None);
    let events = context.store().events(&caller.workspace, times);
    let mut events = events.for_page(cursor.position.as_deref(), pager.limit);
    let has_more = loop {
        match events.next().await? {
            MergeStep::Item(at, event) => {
                if cursor.matches(&event) && !pager.try_push(&at, UsageEvent::from(event)) {
                    break true;
                }
                cursor.position = Some(at);
            }
            MergeStep::Truncated => break true,
            MergeStep::End => break false,
        }
    };
    pager.skip_to(&cursor.into_json());
    let Page { items, pagination } = pager.finish(has_more);
    Ok(Json(EventPage { items, pagination, complete_until }))
}

fn check_position(position: Option<&str>) -> Result<(), ApiError> {
    if position.is_some_and(|position| position.len() > MAX_POSITION_LENGTH) {
        Err(ApiError::InvalidCursor)
    } else {
        Ok(())
    }
}

impl TotalQuery {
    fn parse(context: &RequestContext) -> Result<Self, ApiError> {
        let date = |name: &str| {
            let invalid = || ApiError::Invalid(format!("{name} must be a date such as 2030-01-31"));
            context.query(name)?.as_deref().and_then(Date::parse).ok_or_else(invalid)
        };
        let (start_date, end_date) = (date("start_date")?, date("end_date")?);
        if !(start_date..=start_date.plus_days(MAX_DAYS)).contains(&end_date) {
            let message = format!("end_date must be 0 to {MAX_DAYS} days after start_date");
            return Err(ApiError::Invalid(message));
        }
        let group_id = context.non_empty_query("group_id")?.map(|id| GroupId::parse(&id));
        let group_id = group_id.transpose().map_err(|_| ApiError::GroupNotFound)?;
        Ok(Self { start_date, end_date, group_id })
    }
}

/// List daily totals of recorded calls
///
/// Totals are updated immediately, equal the sum of their events, and never expire. A page may be
/// short or empty before the last one.
#[utoipa::path(
    get,
    path = "/v1/gateway/usage/daily",
    operation_id = "list_totals",
    tag = "usage",
    params(TotalQuery, PageQuery),
    responses((status = 200, description = "A page of totals", body = Page<DailyTotal>)),
)]
pub async fn totals(context: RequestContext) -> ApiResult<Page<DailyTotal>> {
    let query = TotalQuery::parse(&context);
    let group = query.as_ref().ok().and_then(|query| query.group_id.as_ref());
    let (caller, snapshot) = context.authenticate(Scope::View, |read| read.lineage(group)).await?;
    let TotalQuery { start_date, end_date, group_id } = query?;
    // A deleted group is still invoiced, so only one that never existed is an error.
    if group_id.is_some() && snapshot.lineage(group_id.as_ref())?.is_none() {
        context.live_group(&caller, group_id.as_ref(), &snapshot).await?;
    }

    let group = group_id.as_ref().map_or("", GroupId::as_str);
    let list = format!("totals#{}#{start_date}#{end_date}#{group}", caller.workspace);
    let (mut pager, dates) = (Pager::new(&context, list)?, start_date..end_date);
    let position = pager.start(|position| Some(position.to_owned()))?;
    check_position(position.as_deref())?;
    let totals = context.store().totals(&caller.workspace, dates.clone(), group_id.as_ref());
    let mut totals = totals.for_page(position.as_deref(), pager.limit);
    let has_more = loop {
        match totals.next().await? {
            MergeStep::Item(at, total) if !dates.contains(&total.date) => pager.skip_to(&at),
            MergeStep::Item(at, total) => {
                if !pager.try_push(&at, total) {
                    break true;
                }
            }
            MergeStep::Truncated => break true,
            MergeStep::End => break false,
        }
    };
    Ok(Json(pager.finish(has_more)))
}
