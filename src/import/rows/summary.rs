//! The summary of an import, which `--json` prints. It identifies rows by line and prefix, never by
//! key.

use std::borrow::Cow;

use serde::Serialize;

use super::not_carried::NotCarried;
use super::row::{Row, RowAction, RowLocation};
use crate::domain::id::GroupId;
use crate::domain::prefix::Prefix;
use crate::domain::time::Timestamp;
use crate::import::formats::sink::FileFormat;
use crate::wire::error::Code;

/// An ambiguity usually affects every row and would flood the summary, so only this many are
/// listed.
const MAX_AMBIGUOUS_ROWS_LISTED: usize = 5;

/// An error or note, about one row or the whole file.
#[derive(Serialize)]
pub struct Diagnostic {
    #[serde(flatten)]
    pub location: Option<RowLocation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefix: Option<Prefix>,
    pub message: Cow<'static, str>,
}

/// How the file was parsed.
#[derive(Serialize)]
pub struct FileInfo {
    pub format: FileFormat,
    pub system: Option<&'static str>,
    pub columns: Vec<String>,
}

/// A row in the dry run's preview.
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

/// A key that is active in Keyward but is not in the file.
#[derive(Serialize)]
pub struct MissingKey {
    pub prefix: Prefix,
    pub group_id: GroupId,
    pub name: Option<String>,
}

/// Why an import stopped before its last row.
#[derive(Serialize)]
pub struct EarlyExit {
    pub error: String,
    pub code: Option<Code>,
}

#[derive(Default, Serialize)]
pub struct ImportSummary {
    /// In a dry run, the number of keys that would be sent.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready: Option<usize>,
    pub registered: usize,
    /// How many of `registered`, or of `ready`, are adopted by digest.
    pub adopted: usize,
    /// How many of `registered`, or of `ready`, are imported paused.
    pub paused: usize,
    pub already_present: usize,
    pub updated: usize,
    /// Rows that are disabled or expired.
    pub skipped: usize,
    pub failed: usize,
    /// Rows that were not processed because the import stopped early.
    pub unfinished: usize,
    pub groups_created: usize,
    pub problems: Vec<Diagnostic>,
    pub skipped_rows: Vec<Diagnostic>,
    pub notes: Vec<Diagnostic>,
    /// The ways in which keys may be less restricted than in the source system.
    pub warnings: Vec<String>,
    /// If the file omits some of its system's checks, the command for an export that includes them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub export_command: Option<&'static str>,
    pub not_carried: NotCarried,
    pub not_in_file: Vec<MissingKey>,
    pub reading: Option<FileInfo>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub first_rows: Vec<RowPreview>,
    /// Why the whole file is rejected, in which case nothing is sent.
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

    /// Counts a newly imported key.
    pub fn count_new_key(&mut self, row: &Row, action: RowAction) {
        self.adopted += usize::from(action == RowAction::Adopt);
        if let Some(reason) = row.paused() {
            self.paused += 1;
            self.add_row_note(row.location, row.prefix(), format!("imported as paused: {reason}"));
        }
    }

    /// Rejects the whole file. If called more than once, the first cause is kept.
    pub fn reject_file(&mut self, cause: impl Into<String>) {
        self.rejection.get_or_insert_with(|| cause.into());
    }

    /// Fails a row whose ambiguity has caused the file to be rejected.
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
