//! What an API puts around its rows, and whether that says that more are to come.

use anyhow::{Result, bail};
use serde_json::{Map, Value};

use crate::import::heuristics::heading::normalise;

/// The members under which APIs list rows. The first that is there holds them.
pub const LIST_FIELDS: [&str; 8] =
    ["items", "data", "list", "value", "app", "consumers", "results", "keys"];

const NEXT_PAGE_FIELDS: [&str; 11] = [
    "position",
    "cursor",
    "marker",
    "continuationtoken",
    "lastevaluatedkey",
    "odatanextlink",
    "hasmore",
    "hasnext",
    "hasnextpage",
    "istruncated",
    "truncated",
];
const TOTAL_FIELDS: [&str; 6] =
    ["total", "count", "totalcount", "totalitems", "totalsize", "totalresults"];

/// Notices an export that stops before its last page. A file may hold several pages in a row, so
/// only the last of them says whether more are to come.
#[derive(Default)]
pub struct Pagination {
    rows: u64,
    total: u64,
    incomplete_reason: Option<&'static str>,
}

impl Pagination {
    /// `around` is a page without its rows.
    pub fn add(&mut self, envelope: &Map<String, Value>, rows: u64) {
        self.rows += rows;
        self.incomplete_reason = None;
        self.inspect(envelope, rows);
    }

    fn inspect(&mut self, object: &Map<String, Value>, rows: u64) {
        let number = |names: &[&str]| {
            object.iter().find(|(name, _)| names.contains(&normalise(name).as_str()))?.1.as_u64()
        };
        let page = number(&["page", "currentpage", "pagenumber"]);
        if page.is_some()
            && page < number(&["pages", "lastpage", "totalpages", "numpages", "pagecount"])
        {
            self.incomplete_reason = Some("it ends before its last page");
        }
        for (name, value) in object {
            let name = normalise(name);
            let is_set = !(value.is_null() || *value == false || *value == "" || *value == 0);
            if is_set && (name.starts_with("next") || NEXT_PAGE_FIELDS.contains(&name.as_str())) {
                self.incomplete_reason = Some("it ends with a token for the next page");
            } else if TOTAL_FIELDS.contains(&name.as_str()) {
                self.total = self.total.max(value.as_u64().unwrap_or(0));
            } else if ["limit", "pagesize", "perpage"].contains(&name.as_str())
                && rows > 0
                && *value == rows
            {
                self.incomplete_reason.get_or_insert(LAST_PAGE_FULL);
            } else if let Value::Object(inner) = value {
                self.inspect(inner, rows);
            }
        }
    }

    pub fn check(&self) -> Result<()> {
        let incomplete_reason = match self.incomplete_reason {
            _ if self.total > self.rows => "it counts more rows than it holds",
            Some(LAST_PAGE_FULL) if self.total > 0 => return Ok(()),
            Some(incomplete_reason) => incomplete_reason,
            None => return Ok(()),
        };
        bail!(
            "{incomplete_reason}, so keys would be left behind. Export every page, and join them in order with `cat`"
        )
    }
}

const LAST_PAGE_FULL: &str = "its last page is full, and there may be a next page";
