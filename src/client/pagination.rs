//! Cursor pagination, with guards against intermediaries that strip query strings.

use super::error::ClientError;
use crate::wire::error::Code;
use crate::wire::page::Pagination;

/// Returns the next page's cursor, or `None` on the last page. `current` is the cursor that this
/// page was requested with.
///
/// Fails if the cursor is stuck. When the query string is stripped, the server keeps returning the
/// first page, and the caller would loop forever.
pub fn next_cursor(page: Pagination, current: Option<&str>) -> Result<Option<String>, ClientError> {
    match page.cursor {
        _ if !page.has_more => Ok(None),
        Some(next) if Some(next.as_str()) != current => Ok(Some(next)),
        _ => Err(ClientError::QueryStripped),
    }
}

/// Maps `INVALID_REQUEST` to [`ClientError::QueryStripped`]. For callers that send only valid
/// queries, which the API rejects only if they were altered in transit.
pub fn detect_stripped_query(error: ClientError) -> ClientError {
    if error.code() == Some(Code::InvalidRequest) { ClientError::QueryStripped } else { error }
}
