//! Finds keys that are active in Keyward but not in the file. Some systems revoke a key by deleting
//! its row, so these may be keys that should no longer work.

use futures_util::{StreamExt, stream};

use super::row_sender::RowSender;
use crate::client::ClientError;
use crate::domain::time::Timestamp;
use crate::import::rows::row::Row;
use crate::import::rows::summary::MissingKey;
use crate::wire::error::Code;
use crate::wire::key::KeyView;

/// Call this after `sender` has sent all of `rows`, so that it knows which keys they matched.
pub async fn find_missing_keys(
    sender: &RowSender<'_>,
    rows: &[Row],
) -> Result<Vec<MissingKey>, ClientError> {
    let lists = stream::iter(sender.groups.covered(rows).await?)
        .map(async |group| (sender.server.client.list_keys(&group).await, group));
    let (mut lists, mut missing) = (lists.buffered(sender.server.concurrency), Vec::new());
    while let Some((keys, group_id)) = lists.next().await {
        let keys = match keys {
            // The rows that name this group have already failed.
            Err(failure)
                if matches!(failure.code(), Some(Code::GroupNotFound | Code::ForeignGroup)) =>
            {
                continue;
            }
            keys => keys?,
        };
        for KeyView { prefix, name, expires_at, enabled, .. } in keys {
            let is_active = enabled && expires_at.is_none_or(|end| end > Timestamp::now());
            if is_active && !sender.matched.borrow().contains(&prefix) {
                missing.push(MissingKey { prefix, group_id: group_id.clone(), name });
            }
        }
    }
    Ok(missing)
}
