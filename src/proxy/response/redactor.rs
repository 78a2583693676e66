//! Some servers' errors quote the key that they were sent, which is the operator's and must not
//! reach a customer. An error can come with any status and is known for one only once it has been
//! read, so each quote in any reply is overwritten with asterisks.

use axum::body::Bytes;
use memchr::memmem::Finder;

/// A placeholder such as "x" or "EMPTY" is no secret, and may well be part of an answer.
const MIN_SECRET_LENGTH: usize = 8;

pub struct Redactor {
    key: Option<Finder<'static>>,
    /// The end of the last chunk, if the next may make a quote of it.
    pending: Bytes,
}

impl Redactor {
    pub fn new(key: &[u8]) -> Self {
        let key = (key.len() >= MIN_SECRET_LENGTH).then(|| Finder::new(key).into_owned());
        Self { key, pending: Bytes::new() }
    }

    /// For text that cannot end inside a quote. It is copied only if it has one.
    pub fn redact(&self, text: Bytes) -> Bytes {
        let Some(key) = self.key.as_ref().filter(|key| key.find(&text).is_some()) else {
            return text;
        };
        let mut redacted = text.to_vec();
        for start in key.find_iter(&text) {
            redacted.iter_mut().skip(start).take(key.needle().len()).for_each(|byte| *byte = b'*');
        }
        redacted.into()
    }

    /// For one chunk of many. What it holds back comes with the next, or from [`Self::rest`].
    pub fn redact_chunk(&mut self, chunk: Bytes) -> Bytes {
        let text =
            if self.pending.is_empty() { chunk } else { [self.flush(), chunk].concat().into() };
        let mut text = self.redact(text);
        let key = self.key.as_ref().map_or(&[][..], Finder::needle);
        let mut prefixes = (1..key.len()).rev().filter_map(|length| key.get(..length));
        if let Some(prefix) = prefixes.find(|prefix| text.ends_with(prefix)) {
            self.pending = text.split_off(text.len() - prefix.len());
        }
        text
    }

    pub fn flush(&mut self) -> Bytes {
        std::mem::take(&mut self.pending)
    }
}
