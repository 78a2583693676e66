//! What became of every row. Rows are named by line and prefix, never by key.

use std::borrow::Cow;

use serde::Serialize;

use super::not_carried::NotCarried;
use super::row::{Row, RowAction, RowLocation};
use crate::domain::id::GroupId;
use crate::domain::key::Prefix;
use crate::domain::timestamp::Timestamp;
use crate::import::formats::sink::FileFormat;
use crate::wire::error::Code;

/// A doubt about a file tends to hold for every row, and would fill the report. So only this many
/// rows are listed with one.
const MAX_AMBIGUOUS_ROWS_LISTED: usize = 5;

#[derive(Serialize)]
pub struct Diagnostic {
    #[serde(flatten)]
    pub location: Option<RowLocation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<Prefix>,
    pub message: Cow<'static, str>,
}

#[derive(Serialize)]
pub struct FileInfo {
    pub format: FileFormat,
    pub system: Option<&'static str>,
    pub columns: Vec<String>,
}

/// A row as a dry run shows it.
#[derive(Serialize)]
pub struct RowPreview {
    #[serde(flatten)]
    pub location: RowLocation,
    pub action: RowAction,
    pub paused: bool,
    /// Such as "40 characters" or "sha256 digest".
    pub key: String,
    pub name: Option<String>,
    pub group: Option<String>,
    pub expires_at: Option<Timestamp>,
}

/// A key that is live here, and that the file lacks.
#[derive(Serialize)]
pub struct MissingKey {
    pub prefix: Prefix,
    pub group_id: GroupId,
    pub name: Option<String>,
}

/// Why a run ended before its last row.
#[derive(Serialize)]
pub struct EarlyExit {
    pub error: String,
    pub code: Option<Code>,
}

#[derive(Default, Serialize)]
pub struct ImportSummary {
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
    pub problems: Vec<Diagnostic>,
    pub skipped_rows: Vec<Diagnostic>,
    pub notes: Vec<Diagnostic>,
    /// How keys may be freer here than they were.
    pub warnings: Vec<String>,
    /// Where the file cannot show some of its system's checks, the command for an export that can.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub export_command: Option<&'static str>,
    pub not_carried: NotCarried,
    pub not_in_file: Vec<MissingKey>,
    pub reading: Option<FileInfo>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub first_rows: Vec<RowPreview>,
    /// Why nothing may be sent.
    #[serde(rename = "error", skip_serializing_if = "Option::is_none")]
    pub rejection: Option<String>,
    #[serde(flatten)]
    pub stopped: Option<EarlyExit>,
    #[serde(skip)]
    ambiguous_rows: usize,
}

impl ImportSummary {
    pub fn fail(
        &mut self,
        location: RowLocation,
        prefix: Option<Prefix>,
        message: impl Into<Cow<'static, str>>,
    ) {
        self.failed += 1;
        self.problems.push(Diagnostic {
            location: Some(location),
            prefix,
            message: message.into(),
        });
    }

    pub fn skip(&mut self, location: RowLocation, prefix: Option<Prefix>) {
        self.skipped += 1;
        self.skipped_rows.push(Diagnostic {
            location: Some(location),
            prefix,
            message: "disabled or expired".into(),
        });
    }

    pub fn add_note(&mut self, message: String) {
        self.notes.push(Diagnostic { location: None, prefix: None, message: message.into() });
    }

    pub fn add_row_note(
        &mut self,
        location: RowLocation,
        prefix: Option<Prefix>,
        message: impl Into<Cow<'static, str>>,
    ) {
        self.notes.push(Diagnostic { location: Some(location), prefix, message: message.into() });
    }

    /// Counts a key that is new here.
    pub fn count_new_key(&mut self, row: &Row, action: RowAction) {
        self.adopted += usize::from(action == RowAction::Adopt);
        if let Some(reason) = row.paused() {
            self.paused += 1;
            self.add_row_note(row.location, row.prefix(), format!("arrives paused: {reason}"));
        }
    }

    /// Records why nothing may be sent. If there are several reasons, the first is kept.
    pub fn reject_file(&mut self, cause: impl Into<String>) {
        self.rejection.get_or_insert_with(|| cause.into());
    }

    /// Fails a row that has put the whole file in doubt.
    pub fn fail_ambiguous(&mut self, location: RowLocation, message: String) {
        self.ambiguous_rows += 1;
        if self.ambiguous_rows <= MAX_AMBIGUOUS_ROWS_LISTED {
            self.fail(location, None, message);
        } else {
            self.failed += 1;
        }
    }

    pub fn sort(&mut self) {
        self.not_carried.sort();
        for diagnostics in [&mut self.problems, &mut self.skipped_rows, &mut self.notes] {
            diagnostics.sort_by_key(|diagnostic| diagnostic.location);
        }
    }
}
