//! The `/v1/models` responses, in one format that both OpenAI's and Anthropic's SDKs can parse.

use serde_json::{Value, json};

pub fn list(slugs: &[String]) -> Value {
    json!({
        "object": "list",
        "data": slugs.iter().map(|slug| entry(slug)).collect::<Value>(),
        "has_more": false,
        "first_id": slugs.first(),
        "last_id": slugs.last(),
    })
}

/// Keyward does not know when a model was released, so both dates are the epoch.
pub fn entry(slug: &str) -> Value {
    json!({
        "id": slug,
        // OpenAI's fields.
        "object": "model",
        "created": 0,
        "owned_by": "keyward",
        // Anthropic's fields.
        "type": "model",
        "display_name": slug,
        "created_at": "1970-01-01T00:00:00Z",
        "lifecycle": "active",
    })
}
