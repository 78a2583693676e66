//! Warns of models that a key cannot call: its group lacks them, or its budget needs their price.
//!
//! This is valid, since the group can gain either later, but it is usually a mistake.

use crate::cli::money::warn_of_unpriced_models;
use crate::cli::output::Output;
use crate::client::Client;
use crate::domain::id::GroupId;
use crate::domain::key::Restrictions;

/// Best effort: the key is already stored, so a failure to fetch the group must not fail the command.
pub async fn warn(client: &Client, group: &GroupId, restrictions: &Restrictions, out: &Output) {
    if restrictions.budgets.is_empty() && restrictions.allowed_models.is_none() {
        return;
    }
    let Ok(group) = client.get_group(group).await else { return };
    if !restrictions.budgets.is_empty() {
        warn_of_unpriced_models(client, &group, Some(&|slug| restrictions.allows(slug)), out).await;
    }
    let Some(allowed) = &restrictions.allowed_models else { return };
    let missing: Vec<&str> =
        allowed.iter().map(String::as_str).filter(|slug| !group.allows(slug)).collect();
    if !missing.is_empty() {
        let missing = missing.join(", ");
        out.eprint(&format!("note: the key's group lacks {missing}, which the key cannot call"));
    }
}
