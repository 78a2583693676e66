//! Finds where server-sent events end, in bytes that arrive in chunks of any size.
//!
//! A line ends with LF, CR or CRLF, and an event with an empty line. Some servers' heartbeat is a
//! comment with no empty line after it, so a comment between events is taken as an event of its own.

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
    /// This many bytes end an event.
    EndOfEvent(usize),
    /// One LF, which belongs to the last event. That event did not wait for it, since a stream whose
    /// lines end with CR alone would then always be one event behind.
    LateLineFeed,
}

impl SseFraming {
    /// `None` if all of the bytes belong to an event that has not ended.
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
