//! The policy that isolates customers from each other, although an upstream sees them all as one
//! client.
//!
//! A model server trusts its client to select an adapter, raise its own priority or refer to a
//! running request. Through the proxy, any customer could do so with the operator's key, and affect
//! other customers' calls. The lists here name the fields and headers with such effects, and are
//! repeated in `docs/reference/proxy.md`.

use std::borrow::Cow;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

/// Fields that would run a model that the key was not verified for. Stripping one would serve a
/// different model from the one requested, so the request is rejected.
const MODEL_OVERRIDE_FIELDS: &[&str] = &[
    "adapter_id",
    "lora",
    "lora_id",
    "lora_path",
    // Routers, such as LiteLLM and OpenRouter.
    "api_base",
    "base_url",
    "content_policy_fallbacks",
    "context_window_fallbacks",
    "custom_llm_provider",
    "fallbacks",
    "models",
    "user_config",
];

/// Hosted tools that run another model, without naming it.
const MODEL_TOOLS: &[&str] = &["image_generation"];

/// Fields that control the server. They are stripped, since the answer is as good without them.
const CONTROL_FIELDS: &[&str] = &[
    // These identify a request or a slot. When a request is aborted, SGLang also aborts every
    // request whose id starts with its `rid`.
    "conversation_id",
    "id_slot",
    "request_id",
    "rid",
    "session_id",
    "session_params",
    // These change the request's priority, or its price to the operator.
    "background",
    "priority",
    "service_tier",
    "speed",
    // These select a worker, or a host for the server to connect to.
    "bootstrap_host",
    "bootstrap_port",
    "bootstrap_room",
    "data_parallel_rank",
    "disagg_prefill_dp_rank",
    "ec_transfer_params",
    "kv_transfer_params",
    "routed_dp_rank",
    "routing_key",
    // These load or unload a model, run code, or label the operator's metrics.
    "autoload",
    "custom_labels",
    "custom_logit_processor",
    "keep_alive",
    // These can contain any of the others.
    "extra_body",
    "extra_headers",
    "vllm_xargs",
];

/// Fields that refer to state stored on the server, which does not know which customer owns it.
const STORED_STATE_FIELDS: &[&str] = &["container", "conversation", "previous_response_id"];

/// Request headers that control the server. In all the header lists, a trailing `*` is a wildcard.
const CONTROL_HEADERS: &[&str] = &[
    "anthropic-workspace-id",
    "cookie",
    "openai-organization",
    "openai-project",
    // A server with its own origin allowlist would reject a page that `--cors-origin` allows.
    "origin",
    "x-conversation-id",
    "x-custom-labels",
    "x-data-parallel-rank",
    "x-litellm-*",
    "x-override-*",
    "x-session-id",
    "x-smg-*",
    "x-vllm-*",
];
/// With `--isolate`, only the names in the `SAFE_*` allowlists are forwarded.
const SAFE_REQUEST_HEADERS: &[&str] =
    &["accept", "anthropic-beta", "anthropic-version", "openai-beta", "user-agent"];
const SAFE_PARAMETERS: &[&str] = &["api-version", "beta"];

/// Response headers that describe the operator's account. A customer would mistake its rate limits
/// for their own.
const ACCOUNT_HEADERS: &[&str] = &[
    "anthropic-organization-id",
    "anthropic-priority-*",
    "anthropic-ratelimit-*",
    "anthropic-workspace-id",
    "llm-provider-*",
    "openai-organization",
    "openai-project",
    "set-cookie",
    "x-litellm-*",
    "x-ratelimit-*",
];
const SAFE_RESPONSE_HEADERS: &[&str] = &[
    "cache-control",
    "content-encoding",
    "content-length",
    "content-type",
    "retry-after",
    "retry-after-ms",
    "x-should-retry",
];

/// The field that vLLM and SGLang mix into the keys of their prompt caches.
pub const CACHE_SALT: &str = "cache_salt";

/// What the proxy does with a field of the request body.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FieldAction {
    Keep,
    Strip,
    /// Rejects the request. The reason completes the sentence "... is not allowed here, because".
    Reject(&'static str),
}

const REJECT_MODEL_OVERRIDE: FieldAction =
    FieldAction::Reject("it selects another model or adapter");
const REJECT_STORED_STATE: FieldAction = FieldAction::Reject(
    "it refers to state stored on a shared server. Send the full input instead",
);

/// The policy set by `--pass` and `--isolate`. Its methods take lower-case names.
#[derive(Default)]
pub struct IsolationPolicy {
    allowed_names: Vec<String>,
    /// Set only with `--isolate`. Derives each group's cache salt.
    salt_hmac: Option<Hmac<Sha256>>,
}

impl IsolationPolicy {
    pub fn allowing(names: &[String]) -> Self {
        Self {
            allowed_names: names.iter().map(|name| name.to_lowercase()).collect(),
            salt_hmac: None,
        }
    }

    /// Enables `--isolate`. Customers can learn a group's id, so each cache salt is an HMAC of that
    /// id under `secret`. Replicas with the same secret derive the same salts, so a group keeps its
    /// cache whichever replica it reaches.
    pub fn isolated(self, secret: &str) -> anyhow::Result<Self> {
        let hmac = Hmac::new_from_slice(secret.as_bytes())?.chain_update("keyward cache salt:");
        Ok(Self { salt_hmac: Some(hmac), ..self })
    }

    pub fn cache_salt(&self, group_id: &str) -> Option<String> {
        let hmac = self.salt_hmac.clone().filter(|_| !self.is_allowed(CACHE_SALT))?;
        Some(hex::encode(hmac.chain_update(group_id).finalize().into_bytes()))
    }

    /// The action for a top-level field.
    pub fn field(&self, name: &str) -> FieldAction {
        let is_isolated = self.salt_hmac.is_some();
        match name {
            _ if self.is_allowed(name) => FieldAction::Keep,
            _ if MODEL_OVERRIDE_FIELDS.contains(&name) => REJECT_MODEL_OVERRIDE,
            _ if CONTROL_FIELDS.contains(&name) => FieldAction::Strip,
            _ if is_isolated && STORED_STATE_FIELDS.contains(&name) => REJECT_STORED_STATE,
            CACHE_SALT if is_isolated => FieldAction::Strip,
            _ => FieldAction::Keep,
        }
    }

    /// The action for a string field of an entry in `tools`.
    pub fn tool_field(&self, name: &str) -> FieldAction {
        match name {
            _ if self.is_allowed(name) => FieldAction::Keep,
            "model" => REJECT_MODEL_OVERRIDE,
            "container" if self.salt_hmac.is_some() => REJECT_STORED_STATE,
            _ => FieldAction::Keep,
        }
    }

    /// The action for an entry in `tools` with this `type`.
    pub fn tool_type(&self, name: &str) -> FieldAction {
        let is_rejected = MODEL_TOOLS.contains(&name) && !self.is_allowed(name);
        if is_rejected { FieldAction::Reject("it runs another model") } else { FieldAction::Keep }
    }

    /// Whether the proxy leaves `stream_options` to the client, for a server that rejects it.
    pub fn passes_stream_options(&self) -> bool {
        self.is_allowed("stream_options")
    }

    /// The action for an item in the Responses API's `input` that refers to a stored item.
    pub fn item_reference(&self) -> FieldAction {
        let is_rejected = self.salt_hmac.is_some() && !self.is_allowed("item_reference");
        if is_rejected { REJECT_STORED_STATE } else { FieldAction::Keep }
    }

    /// Some servers treat a query parameter as the body field of the same name.
    pub fn allows_parameter(&self, name: &str) -> bool {
        match self.salt_hmac {
            Some(_) => self.is_allowed(name) || SAFE_PARAMETERS.contains(&name),
            None => self.field(name) == FieldAction::Keep,
        }
    }

    /// The caller must replace any underscores in `name` with hyphens.
    pub fn allows_request_header(&self, name: &str) -> bool {
        self.allows_header(name, CONTROL_HEADERS, SAFE_REQUEST_HEADERS)
    }

    /// The caller must replace any underscores in `name` with hyphens.
    pub fn allows_response_header(&self, name: &str) -> bool {
        self.allows_header(name, ACCOUNT_HEADERS, SAFE_RESPONSE_HEADERS)
    }

    fn allows_header(&self, name: &str, denylist: &[&str], allowlist: &[&str]) -> bool {
        let matches = |listed: &&str| match listed.strip_suffix('*') {
            Some(start) => name.starts_with(start),
            None => name == *listed,
        };
        self.allowed_names.iter().any(|allowed| allowed.replace('_', "-") == name)
            || match self.salt_hmac {
                Some(_) => allowlist.iter().any(matches),
                None => !denylist.iter().any(matches),
            }
    }

    fn is_allowed(&self, name: &str) -> bool {
        self.allowed_names.iter().any(|allowed| allowed == name)
    }
}

/// Case-folds a name. Go treats `ſ` as `s`, which lower-casing alone would miss, so the name is
/// upper-cased first.
pub fn fold_case(name: Cow<'_, str>) -> Cow<'_, str> {
    if name.bytes().all(|byte| byte.is_ascii() && !byte.is_ascii_uppercase()) {
        name
    } else {
        name.to_uppercase().to_lowercase().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cache_salt_depends_only_on_the_secret_and_the_group() {
        let salt =
            |secret, group| IsolationPolicy::default().isolated(secret).unwrap().cache_salt(group);
        assert_eq!(salt("secret", "a"), salt("secret", "a"));
        assert_ne!(salt("secret", "a"), salt("secret", "b"));
        assert_ne!(salt("secret", "a"), salt("another", "a"));
        assert_eq!(IsolationPolicy::default().cache_salt("a"), None);
    }

    #[test]
    fn docs_mention_every_listed_name() {
        let docs = include_str!("../../../docs/reference/proxy.md").to_lowercase();
        let lists = [
            MODEL_OVERRIDE_FIELDS,
            MODEL_TOOLS,
            CONTROL_FIELDS,
            STORED_STATE_FIELDS,
            CONTROL_HEADERS,
            SAFE_REQUEST_HEADERS,
            SAFE_PARAMETERS,
            ACCOUNT_HEADERS,
            SAFE_RESPONSE_HEADERS,
        ];
        for name in lists.concat() {
            assert!(docs.contains(&format!("`{name}`")), "{name}");
        }
    }
}
