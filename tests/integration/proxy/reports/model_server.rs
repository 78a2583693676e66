//! A model server whose response each request scripts, so that concurrent calls can differ.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::proxy::fixture::{sse_event, text_event};
use crate::support::*;

/// The server's count of every prompt. The proxy estimates 5 input and 3 output tokens for a call.
pub const INPUT_TOKENS: u64 = 15;
pub const TEXT: &str = "twelve bytes";
pub const FINISH_REASON: &str = r#""finish_reason":"stop""#;
pub const DONE: &str = "data: [DONE]\n\n";
const SCRIPT_HEADER: &str = "x-script";

/// The parts of a response, in order. An unstreamed one has no separate `FinishReason`.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Part {
    Text,
    FinishReason,
    /// The count and everything after it, except the end of the HTTP body.
    Usage,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Call {
    pub stream: bool,
    pub output_tokens: u64,
    /// The server waits for [`ModelServer::resume`] after this part.
    pub pause_after: Option<Part>,
}

impl Call {
    pub fn streamed(output_tokens: u64) -> Self {
        Self { stream: true, output_tokens, pause_after: None }
    }

    pub fn unstreamed(output_tokens: u64) -> Self {
        Self { stream: false, ..Self::streamed(output_tokens) }
    }

    pub fn pausing_after(self, part: Part) -> Self {
        Self { pause_after: Some(part), ..self }
    }

    /// The script goes in a header, since the proxy would count it as part of the prompt.
    pub fn add_to(self, request: reqwest::RequestBuilder) -> reqwest::RequestBuilder {
        let prompt = "x".repeat(20);
        let body =
            json!({"model": MODEL, "stream": self.stream, "max_tokens": 50, "prompt": prompt});
        request.header(SCRIPT_HEADER, json!(self).to_string()).body(body.to_string())
    }

    /// Whether a client that has received this much has the entire answer.
    pub fn is_complete(self, received: &str) -> bool {
        if self.stream {
            received.ends_with(DONE)
        } else {
            serde_json::from_str::<Value>(received).is_ok()
        }
    }

    fn parts(self) -> Vec<(Part, String)> {
        let usage = json!({"prompt_tokens": INPUT_TOKENS, "completion_tokens": self.output_tokens});
        if !self.stream {
            let choices = json!([{"message": {"content": TEXT}}]);
            return vec![
                (Part::Text, format!(r#"{{"choices":{choices},"#)),
                (Part::Usage, format!(r#""usage":{usage}}}"#)),
            ];
        }
        let finish = json!({"choices": [{"delta": {}, "finish_reason": "stop"}]});
        vec![
            (Part::Text, text_event(TEXT)),
            (Part::FinishReason, sse_event(finish)),
            (Part::Usage, sse_event(json!({"choices": [], "usage": usage})) + DONE),
        ]
    }
}

pub struct ModelServer {
    pub url: String,
    resume: Arc<Semaphore>,
}

impl ModelServer {
    pub async fn start() -> Self {
        let resume = Arc::new(Semaphore::new(0));
        let url = serve(axum::Router::new().fallback(respond).with_state(resume.clone())).await;
        Self { url, resume }
    }

    /// Lets one paused response continue.
    pub fn resume(&self) {
        self.resume.add_permits(1);
    }
}

async fn respond(
    State(resume): State<Arc<Semaphore>>,
    headers: HeaderMap,
    _body: Bytes,
) -> Response {
    let call: Call = serde_json::from_slice(headers[SCRIPT_HEADER].as_bytes()).unwrap();
    // `None` is a pause.
    let steps = call.parts().into_iter().flat_map(move |(part, text)| {
        std::iter::once(Some(text)).chain((call.pause_after == Some(part)).then_some(None))
    });
    let chunks = stream::iter(steps).then(move |step| {
        let resume = resume.clone();
        async move {
            // Lets the previous part be sent separately.
            tokio::time::sleep(Duration::from_millis(2)).await;
            if step.is_none() {
                resume.acquire().await.unwrap().forget();
            }
            Ok::<_, Infallible>(step.unwrap_or_default())
        }
    });
    let content_type = if call.stream { "text/event-stream" } else { "application/json" };
    ([(CONTENT_TYPE, content_type)], Body::from_stream(chunks)).into_response()
}
