//! Redacts the operator's upstream key from response bodies.
//!
//! Some servers' errors quote the key that they received, which must not reach a customer. An error
//! can come with any status and is recognisable only after it has been read, so every occurrence in
//! every response is overwritten with asterisks.

use axum::body::Bytes;
use memchr::memmem::Finder;

/// A shorter key is a placeholder such as "x" or "EMPTY". It is no secret, and may well appear in
/// an answer.
const MIN_SECRET_LENGTH: usize = 8;

pub struct Redactor {
    key: Option<Finder<'static>>,
    /// The end of the previous chunk, if it is a prefix of the key.
    pending: Bytes,
}

impl Redactor {
    pub fn new(key: &[u8]) -> Self {
        let key = (key.len() >= MIN_SECRET_LENGTH).then(|| Finder::new(key).into_owned());
        Self { key, pending: Bytes::new() }
    }

    /// Redacts text that cannot end partway through the key. Copies it only if it contains the key.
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

    /// Redacts one chunk of many. Bytes held back are returned by the next call or by
    /// [`Self::flush`].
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
