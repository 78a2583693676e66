//! Warns when a key allows a model that its group lacks.
//!
//! This is valid, since the group can gain the model later, but it is usually a typo.

use crate::cli::output::Output;
use crate::client::Client;
use crate::domain::id::GroupId;

/// Prints the slugs in `allowed` that the group lacks. Best effort: the key is already stored, so a
/// failure to fetch the group must not fail the command.
pub async fn warn(client: &Client, group: &GroupId, allowed: Option<&[String]>, out: &Output) {
    let Some(allowed) = allowed else { return };
    let Ok(group) = client.get_group(group).await else { return };
    let group_has = |slug: &str| group.effective_models.iter().any(|model| model.slug == slug);
    let missing: Vec<&str> =
        allowed.iter().map(String::as_str).filter(|slug| !group_has(slug)).collect();
    if !missing.is_empty() {
        let missing = missing.join(", ");
        out.eprint(&format!("note: the key's group lacks {missing}, which the key cannot call"));
    }
}
