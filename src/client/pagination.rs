//! Follows a listing from page to page.

use super::error::ClientError;
use crate::wire::error::Code;
use crate::wire::page::Pagination;

/// The cursor of the page after this one, which was asked for with `sent`. If something on the way
/// loses the query string, the first page comes again and again, and the listing would have no end.
pub fn next_cursor(page: Pagination, current: Option<&str>) -> Result<Option<String>, ClientError> {
    match page.cursor {
        _ if !page.has_more => Ok(None),
        Some(next) if Some(next.as_str()) != current => Ok(Some(next)),
        _ => Err(ClientError::QueryStripped),
    }
}

/// For a caller that sends only valid queries: the API refuses one only if it did not arrive whole.
pub fn detect_stripped_query(error: ClientError) -> ClientError {
    if error.code() == Some(Code::InvalidRequest) { ClientError::QueryStripped } else { error }
}
