//! Validates a row by the server's rules, so that a dry run reports what the server would reject.

use super::options::{GroupSettings, ImportOptions};
use crate::domain::key::{
    ApiKey, Fingerprint, InvalidKey, MAX_ADOPTED_LENGTH, MAX_NAME_LENGTH, MIN_HASHED_LENGTH,
    adopted_key_appears_in, shannon_entropy,
};
use crate::domain::text::MAX_TEXT_LENGTH;
use crate::import::rows::row::{GroupRef, Row, RowAction, RowSecret};

/// In bits per character.
const MIN_ENTROPY_TO_ADOPT: f64 = 2.0;

/// Validates an active row, and marks its key for adoption if it cannot be registered.
pub fn validate(row: &mut Row, options: &ImportOptions) -> Result<(), String> {
    if row.action == RowAction::Skip {
        return Ok(());
    }
    let owner = match &row.group_ref {
        Some(GroupRef::External(id)) => Some(id),
        _ => None,
    };
    let contains_secret = |text: &String| match &row.secret {
        RowSecret::Key(_) => {
            row.secret.key().is_some_and(|key| key.len() >= MIN_HASHED_LENGTH && text.contains(key))
        }
        RowSecret::Digest(digest) => {
            adopted_key_appears_in(digest.scheme(), &Fingerprint::of_digest(digest).hash, text)
        }
    };
    let is_invalid_label =
        |text: &String| text.chars().count() > MAX_TEXT_LENGTH || contains_secret(text);
    let invalid_label = |field: &str| {
        format!("{field} must have at most {MAX_TEXT_LENGTH} characters, and not contain the key")
    };
    if row.name.as_ref().is_some_and(|name| name.chars().count() > MAX_NAME_LENGTH) {
        return Err(format!("name is longer than {MAX_NAME_LENGTH} characters"));
    } else if owner.is_some_and(is_invalid_label) {
        return Err(invalid_label("external_entity_id"));
    } else if row.name.as_ref().is_some_and(contains_secret) {
        return Err(InvalidKey::ContainedInName.to_string());
    }

    let mut rejected = row.policy.iter().flat_map(|policy| &policy.rejected);
    let own_models = options.limits_of(row).and_then(|own| own.allowed_models.as_ref());
    let GroupSettings { name, models, .. } = options.group_settings_of(row);
    if let Some((_, cause)) = rejected.find(|(field, _)| options.carries(row, *field)) {
        return Err(cause.clone());
    } else if own_models.into_iter().chain(models).flatten().any(contains_secret) {
        return Err("allowed_models and group_models must not contain the key".to_owned());
    } else if name.is_some_and(is_invalid_label) {
        return Err(invalid_label("group_name"));
    }

    let Some(key) = row.secret.key() else { return Ok(()) };
    let Err(rule) = ApiKey::validate(key.into(), None) else { return Ok(()) };
    if row.secret.digest().is_none() || shannon_entropy(key) < MIN_ENTROPY_TO_ADOPT {
        return Err(format!(
            "{rule}. Even --adopt needs {MIN_HASHED_LENGTH} to {MAX_ADOPTED_LENGTH} characters with \
             {MIN_ENTROPY_TO_ADOPT} bits of entropy each"
        ));
    }
    if !options.adopt {
        return Err(format!("{rule}: use --adopt"));
    }
    row.action = RowAction::Adopt;
    Ok(())
}
