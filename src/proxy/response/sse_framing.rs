//! Finds the boundaries of server-sent events in a byte stream that arrives in arbitrary chunks.
//!
//! This is hand-written because SSE libraries yield decoded events, dropping comments and line
//! endings. The proxy needs offsets into the original bytes, to relay them exactly and to bound how
//! much of an event it buffers.
//!
//! A line ends with LF, CR or CRLF, and an event with a blank line. Some servers' heartbeat is a
//! comment with no blank line after it, so a comment between events counts as an event of its own.

use memchr::memchr2;

#[derive(Clone, Copy, Default, PartialEq)]
enum FramingState {
    #[default]
    BetweenEvents,
    InComment,
    InLine,
    BetweenLines,
}

#[derive(Default)]
pub struct SseFraming {
    state: FramingState,
    /// Whether the last chunk ended with a CR, which may be the first half of a CRLF.
    is_after_cr: bool,
}

pub enum Boundary {
    /// The current event ends after this many bytes.
    EndOfEvent(usize),
    /// The LF of a CRLF that was split across chunks, which belongs to the previous event. That
    /// event did not wait for it, or a stream with bare CR line endings would always be one event
    /// behind.
    LateLineFeed,
}

impl SseFraming {
    /// The next boundary, or `None` if all of the bytes belong to an incomplete event.
    pub fn next(&mut self, bytes: &[u8]) -> Option<Boundary> {
        let mut at = 0;
        if *bytes.first()? == b'\n' && self.is_after_cr {
            at = 1;
        }
        self.is_after_cr = false;
        if at == 1 && self.state == FramingState::BetweenEvents {
            return Some(Boundary::LateLineFeed);
        }
        loop {
            let rest = bytes.get(at..)?;
            self.state = match (self.state, rest.first()?) {
                (state, b'\n' | b'\r') => state,
                (FramingState::BetweenEvents, b':') | (FramingState::InComment, _) => {
                    FramingState::InComment
                }
                _ => FramingState::InLine,
            };
            let length = memchr2(b'\n', b'\r', rest)?;
            let ending = rest.get(length..)?;
            self.is_after_cr = ending == b"\r";
            at += length + if ending.starts_with(b"\r\n") { 2 } else { 1 };
            if self.state != FramingState::InLine {
                self.state = FramingState::BetweenEvents;
                return Some(Boundary::EndOfEvent(at));
            }
            self.state = FramingState::BetweenLines;
        }
    }
}

/// The name and value of each line of an event.
pub fn fields(event: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    let mut rest = event.strip_prefix("\u{feff}".as_bytes()).unwrap_or(event);
    std::iter::from_fn(move || {
        rest = Some(rest.trim_ascii_start()).filter(|rest| !rest.is_empty())?;
        let line;
        (line, rest) = rest.split_at(memchr2(b'\n', b'\r', rest).unwrap_or(rest.len()));
        let mut parts = line.splitn(2, |byte| *byte == b':');
        Some((parts.next()?, parts.next().unwrap_or_default().trim_ascii()))
    })
}
