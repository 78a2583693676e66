//! Relays a response that is not an event stream, and reads its token usage along the way. It is
//! not buffered, since a large batch of embeddings or logprobs can be hundreds of megabytes.

use std::io;
use std::ops::ControlFlow;

use axum::body::Bytes;

use super::body_filter::BodyFilter;
use super::redactor::Redactor;
use crate::proxy::metering::usage::ModelApi;
use crate::proxy::metering::usage::document::DocumentParser;
use crate::proxy::metering::usage::observed::ObservedUsage;

pub struct UnstreamedFilter {
    api: ModelApi,
    is_compressed: bool,
    redactor: Redactor,
    document: DocumentParser,
    length: u64,
    cause: Option<String>,
}

impl UnstreamedFilter {
    pub fn new(api: ModelApi, is_compressed: bool, redactor: Redactor) -> Self {
        Self {
            api,
            is_compressed,
            redactor,
            document: DocumentParser::new(api),
            length: 0,
            cause: None,
        }
    }
}

impl BodyFilter for UnstreamedFilter {
    fn on_chunk(&mut self, chunk: Bytes) -> ControlFlow<Bytes, Bytes> {
        self.length += chunk.len() as u64;
        if !self.is_compressed {
            self.document.feed(&chunk);
        }
        ControlFlow::Continue(self.redactor.redact_chunk(chunk))
    }

    fn on_end(&mut self, failure: Option<String>) -> io::Result<Bytes> {
        self.cause = failure;
        match self.cause {
            Some(_) => Err(io::ErrorKind::UnexpectedEof.into()),
            None => Ok(self.redactor.flush()),
        }
    }

    fn is_answer_complete(&self) -> bool {
        self.document.is_complete()
    }

    fn usage(&mut self) -> ObservedUsage {
        let mut count = self.document.count();
        // If the body had no JSON to find the generated text in, all of it counts as that text.
        if self.document.summary().documents == 0 && self.api != ModelApi::Embeddings {
            count.text.bytes = self.length;
        }
        count
    }

    fn finish(&mut self) -> (ObservedUsage, Option<String>) {
        (self.usage(), self.cause.take())
    }
}
