//! Passes on a reply that is not a stream of events, and reads it on the way. None of it is kept,
//! since a large batch of embeddings or logprobs can take hundreds of megabytes.

use std::io;
use std::ops::ControlFlow;

use axum::body::Bytes;

use super::body_filter::Reader;
use super::redactor::Mask;
use crate::proxy::metering::usage::Api;
use crate::proxy::metering::usage::document::Document;
use crate::proxy::metering::usage::observed::Count;

pub struct Unstreamed {
    api: Api,
    is_compressed: bool,
    mask: Mask,
    document: Document,
    length: u64,
    cause: Option<String>,
}

impl Unstreamed {
    pub fn new(api: Api, is_compressed: bool, mask: Mask) -> Self {
        Self { api, is_compressed, mask, document: Document::new(api), length: 0, cause: None }
    }
}

impl Reader for Unstreamed {
    fn pass(&mut self, chunk: Bytes) -> ControlFlow<Bytes, Bytes> {
        self.length += chunk.len() as u64;
        if !self.is_compressed {
            self.document.read(&chunk);
        }
        ControlFlow::Continue(self.mask.chunk(chunk))
    }

    fn end(&mut self, failure: Option<String>) -> io::Result<Bytes> {
        self.cause = failure;
        match self.cause {
            Some(_) => Err(io::ErrorKind::UnexpectedEof.into()),
            None => Ok(self.mask.rest()),
        }
    }

    fn outcome(&mut self) -> (Count, Option<String>) {
        let mut count = self.document.count();
        // With no JSON to find the answer's text in, all of the reply is taken for it.
        if self.document.facts().documents == 0 && self.api != Api::Embeddings {
            count.text.bytes = self.length;
        }
        (count, self.cause.take())
    }
}
