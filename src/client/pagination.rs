//! Follows a listing from page to page.

use super::error::Failure;
use crate::wire::error::Code;
use crate::wire::page::Pagination;

/// The cursor of the page after this one, which was asked for with `sent`. If something on the way
/// loses the query string, the first page comes again and again, and the listing would have no end.
pub fn next_cursor(page: Pagination, sent: Option<&str>) -> Result<Option<String>, Failure> {
    match page.cursor {
        _ if !page.has_more => Ok(None),
        Some(next) if Some(next.as_str()) != sent => Ok(Some(next)),
        _ => Err(Failure::QueryLost),
    }
}

/// For a caller that sends only valid queries: the API refuses one only if it did not arrive whole.
pub fn blame_the_way(failure: Failure) -> Failure {
    if failure.code() == Some(Code::InvalidRequest) { Failure::QueryLost } else { failure }
}
