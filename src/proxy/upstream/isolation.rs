//! What keeps customers apart, although an upstream takes them all for one client.
//!
//! A server trusts its client to pick an adapter, jump the queue or name a running call. Through the
//! proxy, any customer could do so with the operator's key, and to another customer's calls. The
//! lists here say which fields and headers do such things. `docs/gateway.md` repeats them.

use std::borrow::Cow;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

/// These would run a model that the key was not checked for. Leaving one out would answer from
/// another model than the client asked for, so the call is refused.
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

/// These steer the server, and the answer is as good without them.
const CONTROL_FIELDS: &[&str] = &[
    // They name a call or a slot. SGLang aborts every call whose id starts with a departing `rid`.
    "conversation_id",
    "id_slot",
    "request_id",
    "rid",
    "session_id",
    "session_params",
    // They change the call's place in the queue, or its price to the operator.
    "background",
    "priority",
    "service_tier",
    "speed",
    // They pick a worker, or a host for the server to connect to.
    "bootstrap_host",
    "bootstrap_port",
    "bootstrap_room",
    "data_parallel_rank",
    "disagg_prefill_dp_rank",
    "ec_transfer_params",
    "kv_transfer_params",
    "routed_dp_rank",
    "routing_key",
    // They load or unload a model, run code, or label the operator's metrics.
    "autoload",
    "custom_labels",
    "custom_logit_processor",
    "keep_alive",
    // They can carry any of the others.
    "extra_body",
    "extra_headers",
    "vllm_xargs",
];

/// These name something that the server has stored, and it does not know for which customer.
const STORED_STATE_FIELDS: &[&str] = &["container", "conversation", "previous_response_id"];

/// In the lists of headers, a final `*` stands for any ending.
const CONTROL_HEADERS: &[&str] = &[
    "anthropic-workspace-id",
    "cookie",
    "openai-organization",
    "openai-project",
    // A server with its own list of origins would refuse a page that `--cors-origin` allows.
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
const SAFE_REQUEST_HEADERS: &[&str] =
    &["accept", "anthropic-beta", "anthropic-version", "openai-beta", "user-agent"];
const SAFE_PARAMETERS: &[&str] = &["api-version", "beta"];

/// These describe the operator's account. A customer would take its rate limits for their own.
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

/// What becomes of a field of the body.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum FieldAction {
    Keep,
    Strip,
    /// With the reason, as the end of a sentence about the field.
    Reject(&'static str),
}

const REJECT_MODEL_OVERRIDE: FieldAction =
    FieldAction::Reject("it selects another model or adapter");
const REJECT_STORED_STATE: FieldAction = FieldAction::Reject(
    "it names something stored on a shared server. Send the whole input instead",
);

/// The operator's choice of `--pass` and `--isolate`. Its methods take names in lower case.
#[derive(Default)]
pub struct IsolationPolicy {
    allowed_names: Vec<String>,
    /// With `--isolate`: what makes each group's cache salt.
    salt_hmac: Option<Hmac<Sha256>>,
}

impl IsolationPolicy {
    pub fn allowing(names: &[String]) -> Self {
        Self {
            allowed_names: names.iter().map(|name| name.to_lowercase()).collect(),
            salt_hmac: None,
        }
    }

    /// Customers can learn a group's id, so a salt is made from that and a secret. Proxies that have
    /// the same secret make the same salts, and a group keeps its cache whichever one it reaches.
    pub fn isolated(self, secret: &str) -> anyhow::Result<Self> {
        let hmac = Hmac::new_from_slice(secret.as_bytes())?.chain_update("keyward cache salt:");
        Ok(Self { salt_hmac: Some(hmac), ..self })
    }

    pub fn cache_salt(&self, group_id: &str) -> Option<String> {
        let hmac = self.salt_hmac.clone().filter(|_| !self.is_allowed(CACHE_SALT))?;
        Some(hex::encode(hmac.chain_update(group_id).finalize().into_bytes()))
    }

    /// A member of the body itself.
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

    /// A string that is a member of one of the body's `tools`.
    pub fn tool_field(&self, name: &str) -> FieldAction {
        match name {
            _ if self.is_allowed(name) => FieldAction::Keep,
            "model" => REJECT_MODEL_OVERRIDE,
            "container" if self.salt_hmac.is_some() => REJECT_STORED_STATE,
            _ => FieldAction::Keep,
        }
    }

    /// An item of Responses' `input` that stands for one which the server has stored.
    pub fn item_reference(&self) -> FieldAction {
        let is_rejected = self.salt_hmac.is_some() && !self.is_allowed("item_reference");
        if is_rejected { REJECT_STORED_STATE } else { FieldAction::Keep }
    }

    /// Some servers read a query parameter as they would the field of that name.
    pub fn allows_parameter(&self, name: &str) -> bool {
        match self.salt_hmac {
            Some(_) => self.is_allowed(name) || SAFE_PARAMETERS.contains(&name),
            None => self.field(name) == FieldAction::Keep,
        }
    }

    /// The name has hyphens for any underscores.
    pub fn allows_request_header(&self, name: &str) -> bool {
        self.allows_header(name, CONTROL_HEADERS, SAFE_REQUEST_HEADERS)
    }

    /// The name has hyphens for any underscores.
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

/// A name without its letter case. Go takes `ſ` for `s`, which lower-casing alone would miss, so
/// the name goes through upper case first.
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
        let docs = include_str!("../../../docs/gateway.md").to_lowercase();
        let lists = [
            MODEL_OVERRIDE_FIELDS,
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
