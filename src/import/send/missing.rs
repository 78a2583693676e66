//! Finds the keys that are live in Keyward but not in the file. Some systems revoke a key by deleting
//! its row, so such a key may be one that should have stopped working.

use futures_util::{StreamExt, stream};

use super::sender::Sender;
use crate::client::Failure;
use crate::domain::time::Timestamp;
use crate::import::read::report::Missing;
use crate::import::read::row::Row;
use crate::wire::error::Code;
use crate::wire::key::KeyView;

/// `sender` must have sent all of `rows`, and so know which keys they matched.
pub async fn keys_not_in(sender: &Sender<'_>, rows: &[Row]) -> Result<Vec<Missing>, Failure> {
    let lists = stream::iter(sender.groups.covered(rows).await?).map(async |group| {
        (sender.retry.run(|| sender.server.client.list_keys(&group)).await, group)
    });
    let (mut lists, mut missing) = (lists.buffered(sender.server.concurrency), Vec::new());
    while let Some((keys, group_id)) = lists.next().await {
        let keys = match keys {
            // The rows that name this group have failed already.
            Err(failure)
                if matches!(failure.code(), Some(Code::GroupNotFound | Code::ForeignGroup)) =>
            {
                continue;
            }
            keys => keys?,
        };
        for KeyView { prefix, name, expires_at, enabled, .. } in keys {
            let is_live = enabled && expires_at.is_none_or(|end| end > Timestamp::now());
            if is_live && !sender.matched.borrow().contains(&prefix) {
                missing.push(Missing { prefix, group_id: group_id.clone(), name });
            }
        }
    }
    Ok(missing)
}
