//! Some servers' errors quote the key that they were sent, which is the operator's and must not
//! reach a customer. An error can come with any status and is known for one only once it has been
//! read, so each quote in any reply is overwritten with asterisks.

use axum::body::Bytes;
use memchr::memmem::Finder;

/// A placeholder such as "x" or "EMPTY" is no secret, and may well be part of an answer.
const MIN_SECRET: usize = 8;

pub struct Mask {
    key: Option<Finder<'static>>,
    /// The end of the last chunk, if the next may make a quote of it.
    held: Bytes,
}

impl Mask {
    pub fn new(key: &[u8]) -> Self {
        let key = (key.len() >= MIN_SECRET).then(|| Finder::new(key).into_owned());
        Self { key, held: Bytes::new() }
    }

    /// For text that cannot end inside a quote. It is copied only if it has one.
    pub fn whole(&self, text: Bytes) -> Bytes {
        let Some(key) = self.key.as_ref().filter(|key| key.find(&text).is_some()) else {
            return text;
        };
        let mut masked = text.to_vec();
        for start in key.find_iter(&text) {
            masked.iter_mut().skip(start).take(key.needle().len()).for_each(|byte| *byte = b'*');
        }
        masked.into()
    }

    /// For one chunk of many. What it holds back comes with the next, or from [`Self::rest`].
    pub fn chunk(&mut self, chunk: Bytes) -> Bytes {
        let text = if self.held.is_empty() { chunk } else { [self.rest(), chunk].concat().into() };
        let mut text = self.whole(text);
        let key = self.key.as_ref().map_or(&[][..], Finder::needle);
        let mut beginnings = (1..key.len()).rev().filter_map(|length| key.get(..length));
        if let Some(beginning) = beginnings.find(|beginning| text.ends_with(beginning)) {
            self.held = text.split_off(text.len() - beginning.len());
        }
        text
    }

    pub fn rest(&mut self) -> Bytes {
        std::mem::take(&mut self.held)
    }
}
