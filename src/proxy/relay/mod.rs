//! Passes the upstream's reply to the client, and reads its token count on the way.

mod events;

use axum::body::Body;
use axum::http::{HeaderMap, HeaderName, HeaderValue, Response, header};
use futures_util::{StreamExt, stream};
use http_body_util::{BodyExt, Limited};
use hyper::body::Incoming;
use serde::Deserialize;
use serde_json::Value;

use self::events::Events;
use super::call::Call;

use super::usage::Api;

/// A reply such as a large batch of embeddings is too long to hold in memory. Beyond this size only
/// its end is kept, which is where most servers put `usage`.
const MAX_KEPT: usize = 4 * 1024 * 1024;
const KEPT_END: usize = 64 * 1024;

/// An upstream's reply, of which only the head has arrived.
pub struct Answer {
    pub reply: Response<Incoming>,
    pub api: Api,
    /// Whether a stream's usage chunk was asked for by the proxy alone, and not by the client.
    pub hides_usage: bool,
}

/// A successful reply's body owns the call, which ends when that body has passed or is dropped.
pub fn relay(mut call: Call, answer: Answer, upstream_key: Option<HeaderValue>) -> Response<Body> {
    let Answer { reply, api, hides_usage } = answer;
    let (head, body) = reply.into_parts();
    let mut headers = head.headers;
    call.status = head.status.as_u16();

    let is_plain = !headers.contains_key(header::CONTENT_ENCODING)
        || starts(&headers, header::CONTENT_ENCODING, "identity");
    let body = if !head.status.is_success() {
        Body::from_stream(stream::once(masked(body, upstream_key)))
    } else if is_plain && starts(&headers, header::CONTENT_TYPE, "text/event-stream") {
        headers.remove(header::CONTENT_LENGTH);
        // An nginx before this proxy would otherwise hold events back.
        headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
        Events::new(body, api, hides_usage).into_body(call)
    } else {
        let mut copy = Copy { api, kept: Vec::new(), length: 0, call };
        Body::from_stream(body.into_data_stream().inspect(move |chunk| match chunk {
            Ok(chunk) => copy.keep(chunk),
            Err(error) => copy.call.cause = Some(error.to_string()),
        }))
    };
    let mut response = Response::new(body);
    (*response.status_mut(), *response.headers_mut()) = (head.status, headers);
    response
}

/// Some servers' errors quote the key that they were sent, which is the operator's and must not
/// reach a customer. Each quote is overwritten with asterisks.
async fn masked(error: Incoming, key: Option<HeaderValue>) -> Result<Vec<u8>, axum::BoxError> {
    let mut text = Limited::new(error, MAX_KEPT).collect().await?.to_bytes().to_vec();
    // A placeholder such as "x" or "EMPTY" is no secret, and may well be part of a message.
    let Some(key) = key.filter(|key| key.len() >= 8) else { return Ok(text) };
    for start in 0..text.len() {
        if let Some(quote) =
            text.get_mut(start..start + key.len()).filter(|part| *part == key.as_bytes())
        {
            quote.fill(b'*');
        }
    }
    Ok(text)
}

fn starts(headers: &HeaderMap, name: HeaderName, start: &str) -> bool {
    let value = headers.get(name).and_then(|value| value.as_bytes().get(..start.len()));
    value.is_some_and(|value| value.eq_ignore_ascii_case(start.as_bytes()))
}

/// A copy of a reply that is not a stream of events. Its JSON can be parsed only at its end, and a
/// hang-up can bring that end at any moment. So it is parsed on drop, just before its call is billed.
struct Copy {
    api: Api,
    kept: Vec<u8>,
    length: usize,
    call: Call,
}

impl Copy {
    fn keep(&mut self, chunk: &[u8]) {
        if self.kept.len() > MAX_KEPT {
            self.kept.drain(..self.kept.len() - KEPT_END);
        }
        self.kept.extend(chunk);
        self.length += chunk.len();
    }

    /// The end of a reply is not valid JSON, so this searches it for the last `"usage":`. The model's
    /// text cannot match, because quotes inside a string are escaped.
    fn usage_near_the_end(&self) -> Option<Value> {
        const NAME: &[u8] = b"\"usage\"";
        let at = self.kept.windows(NAME.len()).rposition(|window| window == NAME)?;
        let value = self.kept.get(at + NAME.len()..)?.trim_ascii_start().strip_prefix(b":")?;
        serde_json::Deserializer::from_slice(value).into_iter().next()?.ok()
    }
}

impl Drop for Copy {
    fn drop(&mut self) {
        #[derive(Deserialize)]
        struct Whole {
            usage: Option<Value>,
        }
        let usage = match serde_json::from_slice(&self.kept) {
            Ok(Whole { usage }) => usage,
            Err(_) => self.usage_near_the_end().filter(|_| self.length > self.kept.len()),
        };
        if let Some(usage) = usage {
            self.api.read_usage(&usage, &mut self.call.count);
        }
        if self.api != Api::Embeddings {
            self.call.count.text_bytes = self.length as u64;
        }
    }
}
