//! Detects an incomplete export from the pagination fields in an API response's envelope.

use anyhow::{Result, bail};
use serde_json::{Map, Value};

use crate::import::heuristics::heading::normalise;

/// The fields in which APIs list rows, in order of precedence.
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

/// Tracks pagination across a file. The file may be several pages concatenated, so only the last
/// page determines whether any are missing.
#[derive(Default)]
pub struct PageTracker {
    rows: u64,
    total: u64,
    incomplete_reason: Option<&'static str>,
}

impl PageTracker {
    /// Records a page of `rows` rows. `envelope` is the page without them.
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
            self.incomplete_reason = Some("the export ends before its last page");
        }
        for (name, value) in object {
            let name = normalise(name);
            let is_set = !(value.is_null() || *value == false || *value == "" || *value == 0);
            if is_set && (name.starts_with("next") || NEXT_PAGE_FIELDS.contains(&name.as_str())) {
                self.incomplete_reason = Some("the export ends with a token for the next page");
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

    /// Fails if pages appear to be missing.
    pub fn check(&self) -> Result<()> {
        let incomplete_reason = match self.incomplete_reason {
            _ if self.total > self.rows => "the export's total is higher than its number of rows",
            Some(LAST_PAGE_FULL) if self.total > 0 => return Ok(()),
            Some(incomplete_reason) => incomplete_reason,
            None => return Ok(()),
        };
        bail!(
            "{incomplete_reason}, so keys would be missed. Export every page and concatenate them in order with `cat`"
        )
    }
}

const LAST_PAGE_FULL: &str = "the export's last page is full and may have a next page";
