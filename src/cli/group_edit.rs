//! Read-modify-write of a group, with optimistic concurrency.
//!
//! The API replaces a group's lists whole, so a command that edits one entry would otherwise undo
//! what another command wrote in the meantime.

use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use crate::client::Client;
use crate::domain::backoff;
use crate::domain::id::GroupId;
use crate::wire::error::Code;
use crate::wire::group::GroupView;
use crate::wire::group_request::GroupChange;

const MAX_RETRIES: usize = 20;
const INITIAL_DELAY: Duration = Duration::from_millis(50);
const MAX_DELAY: Duration = Duration::from_secs(2);

pub struct EditedGroup {
    pub before: GroupView,
    pub after: GroupView,
}

/// Sends the change that `make_change` derives from the group, and starts over after a conflict.
pub async fn edit_group<Models: Serialize>(
    client: &Client,
    id: &GroupId,
    mut make_change: impl AsyncFnMut(&GroupView) -> Result<GroupChange<Models>>,
) -> Result<EditedGroup> {
    let mut delays = backoff::delays(INITIAL_DELAY, MAX_DELAY).take(MAX_RETRIES);
    loop {
        let before = client.get_group(id).await?;
        let change =
            GroupChange { expected_revision: Some(before.revision), ..make_change(&before).await? };
        match (client.update_group(id, &change).await, delays.next()) {
            (Err(error), Some(delay)) if error.code() == Some(Code::RevisionMismatch) => {
                tokio::time::sleep(delay).await;
            }
            (result, _) => return Ok(EditedGroup { before, after: result? }),
        }
    }
}
