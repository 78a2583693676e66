//! Line numbering and the row length limit, shared by all formats.

use anyhow::{Result, ensure};

pub const MAX_ROW_BYTES: usize = 64 * 1024;

/// Converts byte offsets to line numbers. Lines end with LF, CRLF or CR.
pub struct LineCounter<'a> {
    text: &'a [u8],
    offset: usize,
    line: u32,
}

impl<'a> LineCounter<'a> {
    pub fn new(text: &'a str) -> Self {
        Self { text: text.as_bytes(), offset: 0, line: 1 }
    }

    /// Returns the line number at `offset`. Offsets must not decrease between calls.
    pub fn at(&mut self, offset: usize) -> u32 {
        for at in self.offset..offset {
            let ends_line = match self.text.get(at) {
                Some(b'\r') => self.text.get(at + 1) != Some(&b'\n'),
                byte => byte == Some(&b'\n'),
            };
            self.line += u32::from(ends_line);
        }
        self.offset = self.offset.max(offset);
        self.line
    }
}

/// Iterates over the non-blank lines, with their byte offsets.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> + Clone {
    let all = text.split(['\r', '\n']).scan(0, |offset, line| {
        let start = *offset;
        *offset += line.len() + 1;
        Some((start, line))
    });
    all.filter(|(_, line)| !line.trim().is_empty())
}

pub fn check_length(line: u32, row: &str) -> Result<()> {
    ensure!(row.len() <= MAX_ROW_BYTES, "line {line} is longer than the limit of 64 KiB");
    Ok(())
}
