//! Cursor pagination.
//!
//! A cursor is a position with a checksum, in unpadded base64url, since a `+` in a query would
//! arrive as a space. The workspace comes from the credential, so a forged cursor can only move
//! within the caller's own list. The checksum therefore only detects mistakes, and needs no secret.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::Serialize;
use utoipa::IntoParams;

use super::context::RequestContext;
use super::error::ApiError;
use crate::domain::secret::sha256_hex;
use crate::wire::page::{Page, Pagination};

const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 1000;
/// A Lambda response is limited to 6 MB, and escaping the body into it can double its size. So a
/// page ends early once its items exceed this many bytes.
const MAX_BYTES: usize = 2 * 1024 * 1024;
const CHECKSUM_LENGTH: usize = 8;

#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// The maximum number of items. A page of large items may have fewer.
    #[param(minimum = 1, maximum = 1000, default = 100)]
    limit: Option<usize>,
    /// The cursor from the previous page.
    cursor: Option<String>,
}

impl PageQuery {
    fn parse(context: &RequestContext) -> Result<Self, ApiError> {
        Ok(Self { limit: Some(limit(context)?), cursor: context.non_empty_query("cursor")? })
    }
}

pub fn limit(context: &RequestContext) -> Result<usize, ApiError> {
    let Some(text) = context.non_empty_query("limit")? else { return Ok(DEFAULT_LIMIT) };
    let limit = text.parse().ok().filter(|limit| (1..=MAX_LIMIT).contains(limit));
    limit
        .ok_or_else(|| ApiError::Invalid(format!("limit must be an integer from 1 to {MAX_LIMIT}")))
}

/// Builds one page. `list` identifies the listing, so that a cursor is valid for it alone.
pub struct Pager<T> {
    list: String,
    pub limit: usize,
    position: Option<String>,
    items: Vec<T>,
    bytes: usize,
}

impl<T: Serialize> Pager<T> {
    pub fn new(context: &RequestContext, list: String) -> Result<Self, ApiError> {
        let query = PageQuery::parse(context)?;
        let position =
            query.cursor.map(|cursor| decode_cursor(&list, &cursor).ok_or(ApiError::InvalidCursor));
        let limit = query.limit.unwrap_or(DEFAULT_LIMIT);
        Ok(Self::at(list, limit, position.transpose()?))
    }

    pub fn at(list: String, limit: usize, position: Option<String>) -> Self {
        Self { list, limit: limit.clamp(1, MAX_LIMIT), position, items: Vec::new(), bytes: 0 }
    }

    /// The position at which the previous page ended.
    pub fn start<P>(&self, parse: impl Fn(&str) -> Option<P>) -> Result<Option<P>, ApiError> {
        self.position.as_deref().map(|text| parse(text).ok_or(ApiError::InvalidCursor)).transpose()
    }

    /// Adds the item, or returns false if the page is full.
    pub fn try_push(&mut self, position: &str, item: T) -> bool {
        self.bytes += serde_json::to_vec(&item).map_or(0, |json| json.len());
        let full =
            self.items.len() == self.limit || (self.bytes > MAX_BYTES && !self.items.is_empty());
        if !full {
            self.items.push(item);
            self.skip_to(position);
        }
        !full
    }

    /// Advances the cursor without adding an item.
    pub fn skip_to(&mut self, position: &str) {
        self.position = Some(position.to_owned());
    }

    pub fn finish(self, has_more: bool) -> Page<T> {
        let cursor =
            self.position.filter(|_| has_more).map(|position| encode_cursor(&self.list, &position));
        Page { items: self.items, pagination: Pagination { has_more, cursor } }
    }
}

fn encode_cursor(list: &str, position: &str) -> String {
    let mut checksum = sha256_hex(&format!("{list}#{position}"));
    checksum.truncate(CHECKSUM_LENGTH);
    BASE64_URL_SAFE_NO_PAD.encode(checksum + position)
}

/// The length of the cursor that encodes `position`.
pub fn cursor_length(position: &str) -> usize {
    ((CHECKSUM_LENGTH + position.len()) * 4).div_ceil(3)
}

pub fn decode_cursor(list: &str, cursor: &str) -> Option<String> {
    let text = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(cursor).ok()?).ok()?;
    let position = text.get(CHECKSUM_LENGTH..)?;
    (encode_cursor(list, position) == cursor).then(|| position.to_owned())
}
