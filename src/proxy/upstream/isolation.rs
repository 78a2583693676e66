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
const MODEL_FIELDS: &[&str] = &[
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
const STEERING_FIELDS: &[&str] = &[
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
const STORED_FIELDS: &[&str] = &["container", "conversation", "previous_response_id"];

/// In the lists of headers, a final `*` stands for any ending.
const STEERING_HEADERS: &[&str] = &[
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
const HARMLESS_REQUEST_HEADERS: &[&str] =
    &["accept", "anthropic-beta", "anthropic-version", "openai-beta", "user-agent"];
const HARMLESS_PARAMETERS: &[&str] = &["api-version", "beta"];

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
const HARMLESS_REPLY_HEADERS: &[&str] = &[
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
pub enum Fate {
    Kept,
    LeftOut,
    /// With the reason, as the end of a sentence about the field.
    Refused(&'static str),
}

const SELECTS_A_MODEL: Fate = Fate::Refused("it selects another model or adapter");
const NAMES_STORED_STATE: Fate =
    Fate::Refused("it names something stored on a shared server. Send the whole input instead");

/// The operator's choice of `--pass` and `--isolate`. Its methods take names in lower case.
#[derive(Default)]
pub struct Sharing {
    passed: Vec<String>,
    /// With `--isolate`: what makes each group's cache salt.
    isolation: Option<Hmac<Sha256>>,
}

impl Sharing {
    pub fn passing(names: &[String]) -> Self {
        Self { passed: names.iter().map(|name| name.to_lowercase()).collect(), isolation: None }
    }

    /// Customers can learn a group's id, so a salt is made from that and a secret. Proxies that have
    /// the same secret make the same salts, and a group keeps its cache whichever one it reaches.
    pub fn isolated(self, secret: &str) -> anyhow::Result<Self> {
        let salts = Hmac::new_from_slice(secret.as_bytes())?.chain_update("keyward cache salt:");
        Ok(Self { isolation: Some(salts), ..self })
    }

    pub fn cache_salt(&self, group_id: &str) -> Option<String> {
        let salts = self.isolation.clone().filter(|_| !self.passes(CACHE_SALT))?;
        Some(hex::encode(salts.chain_update(group_id).finalize().into_bytes()))
    }

    /// A member of the body itself.
    pub fn field(&self, name: &str) -> Fate {
        let is_isolated = self.isolation.is_some();
        match name {
            _ if self.passes(name) => Fate::Kept,
            _ if MODEL_FIELDS.contains(&name) => SELECTS_A_MODEL,
            _ if STEERING_FIELDS.contains(&name) => Fate::LeftOut,
            _ if is_isolated && STORED_FIELDS.contains(&name) => NAMES_STORED_STATE,
            CACHE_SALT if is_isolated => Fate::LeftOut,
            _ => Fate::Kept,
        }
    }

    /// A string that is a member of one of the body's `tools`.
    pub fn tool_field(&self, name: &str) -> Fate {
        match name {
            _ if self.passes(name) => Fate::Kept,
            "model" => SELECTS_A_MODEL,
            "container" if self.isolation.is_some() => NAMES_STORED_STATE,
            _ => Fate::Kept,
        }
    }

    /// An item of Responses' `input` that stands for one which the server has stored.
    pub fn item_reference(&self) -> Fate {
        let is_refused = self.isolation.is_some() && !self.passes("item_reference");
        if is_refused { NAMES_STORED_STATE } else { Fate::Kept }
    }

    /// Some servers read a query parameter as they would the field of that name.
    pub fn sends_parameter(&self, name: &str) -> bool {
        match self.isolation {
            Some(_) => self.passes(name) || HARMLESS_PARAMETERS.contains(&name),
            None => self.field(name) == Fate::Kept,
        }
    }

    /// The name has hyphens for any underscores.
    pub fn sends_header(&self, name: &str) -> bool {
        self.header_crosses(name, STEERING_HEADERS, HARMLESS_REQUEST_HEADERS)
    }

    /// The name has hyphens for any underscores.
    pub fn shows_header(&self, name: &str) -> bool {
        self.header_crosses(name, ACCOUNT_HEADERS, HARMLESS_REPLY_HEADERS)
    }

    fn header_crosses(&self, name: &str, harmful: &[&str], harmless: &[&str]) -> bool {
        let matches = |listed: &&str| match listed.strip_suffix('*') {
            Some(start) => name.starts_with(start),
            None => name == *listed,
        };
        self.passed.iter().any(|passed| passed.replace('_', "-") == name)
            || match self.isolation {
                Some(_) => harmless.iter().any(matches),
                None => !harmful.iter().any(matches),
            }
    }

    fn passes(&self, name: &str) -> bool {
        self.passed.iter().any(|passed| passed == name)
    }
}

/// A name without its letter case. Go takes `ſ` for `s`, which lower-casing alone would miss, so
/// the name goes through upper case first.
pub fn fold(name: Cow<'_, str>) -> Cow<'_, str> {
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
    fn a_salt_depends_on_the_secret_and_the_group_alone() {
        let salt = |secret, group| Sharing::default().isolated(secret).unwrap().cache_salt(group);
        assert_eq!(salt("secret", "a"), salt("secret", "a"));
        assert_ne!(salt("secret", "a"), salt("secret", "b"));
        assert_ne!(salt("secret", "a"), salt("another", "a"));
        assert_eq!(Sharing::default().cache_salt("a"), None);
    }

    #[test]
    fn the_manual_has_every_listed_name() {
        let manual = include_str!("../../../docs/gateway.md").to_lowercase();
        let lists = [
            MODEL_FIELDS,
            STEERING_FIELDS,
            STORED_FIELDS,
            STEERING_HEADERS,
            HARMLESS_REQUEST_HEADERS,
            HARMLESS_PARAMETERS,
            ACCOUNT_HEADERS,
            HARMLESS_REPLY_HEADERS,
        ];
        for name in lists.concat() {
            assert!(manual.contains(&format!("`{name}`")), "{name}");
        }
    }
}
