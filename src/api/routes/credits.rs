//! Adds a credit to a group's or a key's budget, and lists those credits.

use super::keys::lookup::{PREFIX_DESCRIPTION, query_prefix};
use crate::api::auth::Caller;
use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::api::log::{AuditEvent, AuditedCredit};
use crate::api::pagination::{PageQuery, Pager};
use crate::domain::id::GroupId;
use crate::domain::json::{Field, Object};
use crate::domain::money::{Amount, BudgetUnit, Credit, CreditTarget};
use crate::domain::prefix::Prefix;
use crate::domain::text::MAX_TEXT_LENGTH;
use crate::domain::workspace::Scope;
use crate::store::{CreditOutcome, ReadSet, Snapshot};
use crate::wire::credit::NewCredit;
use crate::wire::json::Json;
use crate::wire::page::Page;

const MAX_NOTE_LENGTH: usize = 1024;

fn target(group_id: Option<String>, prefix: Option<Prefix>) -> Result<CreditTarget, ApiError> {
    match (group_id, prefix) {
        (Some(id), None) => {
            GroupId::parse(&id).map(CreditTarget::Group).or(Err(ApiError::GroupNotFound))
        }
        (None, Some(prefix)) => Ok(CreditTarget::Key(prefix)),
        _ => Err(ApiError::Invalid("Specify exactly one of group_id and prefix".to_owned())),
    }
}

fn target_reads(reads: ReadSet, target: Option<&CreditTarget>) -> ReadSet {
    match target {
        Some(CreditTarget::Group(id)) => reads.lineage(Some(id)),
        Some(CreditTarget::Key(prefix)) => reads.key([prefix]),
        None => reads,
    }
}

impl NewCredit {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let mut body = Object::parse(body)?;
        let prefix = |field: Field| field.parsed(PREFIX_DESCRIPTION, Prefix::parse);
        let credit = Self {
            id: body.field("id").text(1..=MAX_TEXT_LENGTH)?,
            amount: Amount::parse_signed(body.field("amount"))?,
            unit: body.field("unit").optional(BudgetUnit::parse)?,
            note: body.field("note").optional(|note| note.text(0..=MAX_NOTE_LENGTH))?,
            target: target(
                body.field("group_id").optional(Field::string)?,
                body.field("prefix").optional(prefix)?,
            )?,
        };
        // A misspelt unit would otherwise make a temporary credit permanent.
        if body.has_unknown_fields() {
            let message = "The body has an unknown field. Its fields are id, amount, unit, note, group_id and prefix";
            return Err(ApiError::Invalid(message.to_owned()));
        }
        Ok(credit)
    }
}

/// Checks that the target is live, and counts a budget that would enforce the credit. Returns its
/// group.
async fn check_target(
    context: &RequestContext,
    caller: &Caller,
    snapshot: Snapshot,
    credit: &Credit,
) -> Result<GroupId, ApiError> {
    let (group_id, levels) = match &credit.target {
        CreditTarget::Group(id) => {
            (id.clone(), context.live_group(caller, Some(id), &snapshot).await?.budget_levels())
        }
        CreditTarget::Key(prefix) => {
            let resolved = context.resolve(snapshot, prefix).await?;
            if !resolved.is_live() {
                return Err(ApiError::KeyNotFound);
            }
            if credit.note.iter().chain([&credit.id]).any(|text| resolved.key.appears_in(text)) {
                return Err(ApiError::Invalid("id and note must not contain the key".to_owned()));
            }
            (resolved.key.group_id.clone(), Vec::from_iter(resolved.key.budget_level()))
        }
    };
    let (owner, unit) = (credit.target.owner(), credit.unit);
    if !levels.iter().any(|level| level.owner == owner && level.units().any(|own| own == unit)) {
        return Err(ApiError::Invalid(format!(
            "No {unit} budget is counted at this group or key, so the credit would not be enforced. \
             Credit the ancestor that pools the budget, or give this one a budget, whose amount can be 0"
        )));
    }
    Ok(group_id)
}

/// Add a credit to a budget
///
/// Repeating a credit changes nothing, and returns the original.
#[utoipa::path(
    post,
    path = "/v1/gateway/credits",
    operation_id = "add_credit",
    tag = "credits",
    request_body = NewCredit,
    responses((status = 200, description = "The credit", body = Credit)),
)]
pub async fn add(context: RequestContext) -> ApiResult<Credit> {
    let request = NewCredit::parse(&context.body);
    let parsed = request.as_ref().ok();
    let reads = |reads: ReadSet| {
        let reads = reads.credit(parsed.map(|credit| credit.id.as_str()));
        target_reads(reads, parsed.map(|credit| &credit.target))
    };
    let (caller, snapshot) = context.authenticate(Scope::Management, reads).await?;
    let NewCredit { id, amount, unit, target, note } = request?;
    let unit = unit.unwrap_or(BudgetUnit::Total);
    let credit = Credit { id, amount, unit, target, note, created_at: context.now() };

    // A retry succeeds even if the target or its budget has since gone.
    let existing = match snapshot.credit(&credit.id)? {
        Some(existing) => existing,
        None => {
            let group_id = check_target(&context, &caller, snapshot, &credit).await?;
            match context.store().add_credit(&caller.workspace, &credit).await? {
                CreditOutcome::IdTaken(existing) => existing,
                CreditOutcome::Added => {
                    context.audit(&caller, audit_event(&credit, &group_id));
                    return Ok(Json(credit));
                }
            }
        }
    };
    if existing.is_same_as(&credit) { Ok(Json(existing)) } else { Err(ApiError::CreditIdTaken) }
}

fn audit_event<'a>(credit: &'a Credit, group_id: &'a GroupId) -> AuditEvent<'a> {
    let Credit { id, amount, unit, target, .. } = credit;
    AuditEvent {
        prefix: if let CreditTarget::Key(prefix) = target { Some(prefix) } else { None },
        credit: Some(AuditedCredit { credit_id: id, amount: *amount, unit: *unit }),
        ..AuditEvent::of_group("credit.add", group_id)
    }
}

fn query_target(context: &RequestContext) -> Result<CreditTarget, ApiError> {
    let prefix = context.non_empty_query("prefix")?.map(|_| query_prefix(context)).transpose()?;
    target(context.non_empty_query("group_id")?, prefix)
}

/// List a group's or a key's credits, oldest first
///
/// The group may be deleted, and the key revoked.
#[utoipa::path(
    get,
    path = "/v1/gateway/credits",
    operation_id = "list_credits",
    tag = "credits",
    params(
        ("group_id" = Option<String>, Query, description = "Either this or `prefix` is required"),
        ("prefix" = Option<String>, Query, min_length = 16, max_length = 16),
        PageQuery,
    ),
    responses((status = 200, description = "A page of credits", body = Page<Credit>)),
)]
pub async fn list(context: RequestContext) -> ApiResult<Page<Credit>> {
    let target = query_target(&context);
    let reads = |reads| target_reads(reads, target.as_ref().ok());
    let (caller, snapshot) = context.authenticate(Scope::View, reads).await?;
    let target = target?;
    match &target {
        CreditTarget::Group(id) if snapshot.lineage(Some(id))?.is_none() => {
            // This fails, as a missing group or another workspace's.
            context.live_group(&caller, Some(id), &snapshot).await?;
        }
        CreditTarget::Key(prefix) if snapshot.key(Some(prefix))?.is_none() => {
            return Err(ApiError::KeyNotFound);
        }
        _ => {}
    }

    let owner = target.owner();
    let mut pager = Pager::new(&context, format!("credits#{}", String::from(owner.clone())))?;
    let after = pager.start(|text| is_list_position(text).then(|| text.to_owned()))?;
    let credits =
        context.store().list_credits(&caller.workspace, &owner, after, pager.limit + 1).await?;
    let all_fit = credits.into_iter().all(|(position, credit)| pager.try_push(&position, credit));
    Ok(Json(pager.finish(!all_fit)))
}

/// A forged cursor must not make the query invalid.
fn is_list_position(text: &str) -> bool {
    text.len() <= MAX_TEXT_LENGTH && text.starts_with(|first: char| first.is_ascii_digit())
}
