//! What became of every row. Rows are named by line and prefix, never by key.

use std::borrow::Cow;

use serde::Serialize;

use super::losses::Losses;
use super::row::{Action, Place, Row};
use crate::domain::id::GroupId;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::import::source::record::Format;
use crate::wire::error::Code;

/// A doubt about a file tends to hold for every row, and would fill the report. So only this many
/// rows are listed with one.
const MOST_DOUBTS_LISTED: usize = 5;

#[derive(Serialize)]
pub struct Remark {
    #[serde(flatten)]
    pub place: Option<Place>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<Prefix>,
    pub message: Cow<'static, str>,
}

#[derive(Serialize)]
pub struct Reading {
    pub format: Format,
    pub system: Option<&'static str>,
    pub columns: Vec<String>,
}

/// A row as a dry run shows it.
#[derive(Serialize)]
pub struct Sample {
    #[serde(flatten)]
    pub place: Place,
    pub action: Action,
    pub paused: bool,
    /// Such as "40 characters" or "sha256 digest".
    pub key: String,
    pub name: Option<String>,
    pub group: Option<String>,
    pub expires_at: Option<Timestamp>,
}

/// A key that is live here, and that the file lacks.
#[derive(Serialize)]
pub struct Missing {
    pub prefix: Prefix,
    pub group_id: GroupId,
    pub name: Option<String>,
}

/// Why a run ended before its last row.
#[derive(Serialize)]
pub struct Stopped {
    pub error: String,
    pub code: Option<Code>,
}

#[derive(Default, Serialize)]
pub struct Report {
    /// In a dry run, the keys that would be sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready: Option<usize>,
    pub registered: usize,
    /// Those among `registered`, or among `ready`, that go by digest.
    pub adopted: usize,
    /// Those among `registered`, or among `ready`, that arrive paused.
    pub paused: usize,
    pub already_present: usize,
    pub updated: usize,
    /// Disabled or expired.
    pub skipped: usize,
    pub failed: usize,
    /// Left over when the run stopped early.
    pub unfinished: usize,
    pub groups_created: usize,
    pub problems: Vec<Remark>,
    pub skipped_rows: Vec<Remark>,
    pub notes: Vec<Remark>,
    /// How keys may be freer here than they were.
    pub warnings: Vec<String>,
    /// Where the file cannot show some of its system's checks, the command for an export that can.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub export_command: Option<&'static str>,
    pub not_carried: Losses,
    pub not_in_file: Vec<Missing>,
    pub reading: Option<Reading>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub first_rows: Vec<Sample>,
    /// Why nothing may be sent.
    #[serde(rename = "error", skip_serializing_if = "Option::is_none")]
    pub doubt: Option<String>,
    #[serde(flatten)]
    pub stopped: Option<Stopped>,
    #[serde(skip)]
    doubted_rows: usize,
}

impl Report {
    pub fn fail(
        &mut self,
        place: Place,
        prefix: Option<Prefix>,
        message: impl Into<Cow<'static, str>>,
    ) {
        self.failed += 1;
        self.problems.push(Remark { place: Some(place), prefix, message: message.into() });
    }

    pub fn skip(&mut self, place: Place, prefix: Option<Prefix>) {
        self.skipped += 1;
        self.skipped_rows.push(Remark {
            place: Some(place),
            prefix,
            message: "disabled or expired".into(),
        });
    }

    pub fn note(&mut self, message: String) {
        self.notes.push(Remark { place: None, prefix: None, message: message.into() });
    }

    pub fn note_row(
        &mut self,
        place: Place,
        prefix: Option<Prefix>,
        message: impl Into<Cow<'static, str>>,
    ) {
        self.notes.push(Remark { place: Some(place), prefix, message: message.into() });
    }

    /// Counts a key that is new here.
    pub fn arrive(&mut self, row: &Row, action: Action) {
        self.adopted += usize::from(action == Action::Adopt);
        if let Some(reason) = row.paused() {
            self.paused += 1;
            self.note_row(row.place, row.prefix(), format!("arrives paused: {reason}"));
        }
    }

    /// Records why nothing may be sent. If there are several reasons, the first is kept.
    pub fn doubt(&mut self, cause: impl Into<String>) {
        self.doubt.get_or_insert_with(|| cause.into());
    }

    /// Fails a row that has put the whole file in doubt.
    pub fn fail_in_doubt(&mut self, place: Place, message: String) {
        self.doubted_rows += 1;
        if self.doubted_rows <= MOST_DOUBTS_LISTED {
            self.fail(place, None, message);
        } else {
            self.failed += 1;
        }
    }

    pub fn sort(&mut self) {
        self.not_carried.sort();
        for remarks in [&mut self.problems, &mut self.skipped_rows, &mut self.notes] {
            remarks.sort_by_key(|remark| remark.place);
        }
    }
}
