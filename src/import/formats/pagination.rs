//! What an API puts around its rows, and whether that says that more are to come.

use anyhow::{Result, bail};
use serde_json::{Map, Value};

use crate::import::heuristics::heading::plain;

/// The members under which APIs list rows. The first that is there holds them.
pub const LISTS: [&str; 8] =
    ["items", "data", "list", "value", "app", "consumers", "results", "keys"];

const TOKENS: [&str; 11] = [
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
const TOTALS: [&str; 6] =
    ["total", "count", "totalcount", "totalitems", "totalsize", "totalresults"];

/// Notices an export that stops before its last page. A file may hold several pages in a row, so
/// only the last of them says whether more are to come.
#[derive(Default)]
pub struct Pages {
    rows: u64,
    total: u64,
    sign: Option<&'static str>,
}

impl Pages {
    /// `around` is a page without its rows.
    pub fn add(&mut self, around: &Map<String, Value>, rows: u64) {
        self.rows += rows;
        self.sign = None;
        self.look(around, rows);
    }

    fn look(&mut self, object: &Map<String, Value>, rows: u64) {
        let number = |names: &[&str]| {
            object.iter().find(|(name, _)| names.contains(&plain(name).as_str()))?.1.as_u64()
        };
        let page = number(&["page", "currentpage", "pagenumber"]);
        if page.is_some()
            && page < number(&["pages", "lastpage", "totalpages", "numpages", "pagecount"])
        {
            self.sign = Some("it ends before its last page");
        }
        for (name, value) in object {
            let name = plain(name);
            let is_set = !(value.is_null() || *value == false || *value == "" || *value == 0);
            if is_set && (name.starts_with("next") || TOKENS.contains(&name.as_str())) {
                self.sign = Some("it ends with a token for the next page");
            } else if TOTALS.contains(&name.as_str()) {
                self.total = self.total.max(value.as_u64().unwrap_or(0));
            } else if ["limit", "pagesize", "perpage"].contains(&name.as_str())
                && rows > 0
                && *value == rows
            {
                self.sign.get_or_insert(FULL);
            } else if let Value::Object(inner) = value {
                self.look(inner, rows);
            }
        }
    }

    pub fn check(&self) -> Result<()> {
        let sign = match self.sign {
            _ if self.total > self.rows => "it counts more rows than it holds",
            Some(FULL) if self.total > 0 => return Ok(()),
            Some(sign) => sign,
            None => return Ok(()),
        };
        bail!(
            "{sign}, so keys would be left behind. Export every page, and join them in order with `cat`"
        )
    }
}

const FULL: &str = "its last page is full, and there may be a next page";
