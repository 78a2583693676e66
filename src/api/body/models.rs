//! Reads a group's `models`, and a key's own models and limits.
//! A limit that could not be enforced is refused, never stored.

use super::{Field, Object};
use crate::api::error::ApiError;
use crate::domain::group::{Group, MAX_MODELS, MAX_TEXT_LENGTH, Model};
use crate::domain::key::Restrictions;
use crate::domain::limits::{Limit, LimitType, Unit};

pub fn parse(field: Field, min_models: usize) -> Result<Vec<Model>, ApiError> {
    let elements = field.array()?;
    if !(min_models..=MAX_MODELS).contains(&elements.len()) {
        return Err(ApiError::Invalid(format!(
            "models must hold {min_models} to {MAX_MODELS} models"
        )));
    }
    let mut models: Vec<Model> = Vec::new();
    for (index, element) in elements.enumerate() {
        let mut fields = element.object()?;
        let slug = fields.field("slug").text(1..=MAX_TEXT_LENGTH)?;
        if models.iter().any(|earlier| earlier.slug == slug) {
            return Err(ApiError::Invalid(format!("models[{index}].slug repeats an earlier slug")));
        }
        models.push(Model {
            slug,
            rate_limits: rate_limits(&mut fields)?,
            usage_limits: usage_limits(&mut fields)?,
        });
    }
    Ok(models)
}

pub fn check_inheritance(group: &Group) -> Result<(), ApiError> {
    if group.inherits_models && group.id.parent().is_none() {
        return Err(ApiError::Invalid("inherit_models needs a parent to inherit from".to_owned()));
    }
    Ok(())
}

pub fn restrictions(body: &mut Object) -> Result<Restrictions, ApiError> {
    Ok(Restrictions {
        allowed_models: body.field("allowed_models").optional(allowed_models)?,
        rate_limits: rate_limits(body)?,
        usage_limits: usage_limits(body)?,
    })
}

/// An empty list means "all" in some systems and "none" in others, so it is refused.
fn allowed_models(field: Field) -> Result<Vec<String>, ApiError> {
    let slugs = field.array()?;
    if !(1..=MAX_MODELS).contains(&slugs.len()) {
        return Err(ApiError::Invalid(format!(
            "allowed_models must hold 1 to {MAX_MODELS} slugs, or be null for all of the group's"
        )));
    }
    slugs.map(|slug| slug.text(1..=MAX_TEXT_LENGTH)).collect()
}

fn rate_limits(fields: &mut Object) -> Result<Vec<Limit>, ApiError> {
    limits(fields.field("rate_limits"), &Unit::RATE_UNITS)
}

fn usage_limits(fields: &mut Object) -> Result<Vec<Limit>, ApiError> {
    limits(fields.field("usage_limits"), &Unit::USAGE_UNITS)
}

fn limits(field: Field, units: &[Unit]) -> Result<Vec<Limit>, ApiError> {
    let path = field.path().to_owned();
    let mut limits: Vec<Limit> = Vec::new();
    for element in field.optional(Field::array)?.into_iter().flatten() {
        let mut fields = element.object()?;
        let limit = Limit {
            kind: fields.field("type").one_of(&[LimitType::Request, LimitType::Token])?,
            unit: fields.field("unit").one_of(units)?,
            threshold: fields.field("threshold").integer()?,
        };
        if limits.iter().any(|earlier| earlier.conflicts_with(&limit)) {
            let per_unit =
                if limit.unit.is_rate() { String::new() } else { format!(" per {}", limit.unit) };
            let message = format!("{path} may hold only one {} limit{per_unit}", limit.kind);
            return Err(ApiError::Invalid(message));
        }
        limits.push(limit);
    }
    Ok(limits)
}
