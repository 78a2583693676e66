//! The proxy's routes, and how a request is matched to one.

use axum::http::Method;
use percent_encoding::percent_decode_str;

use super::metering::usage::ModelApi;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Health,
    Ready,
    ListModels,
    Model,
    Key,
    Chat,
    Completions,
    Embeddings,
    Responses,
    Messages,
    CountTokens,
}

impl Route {
    pub fn of(method: &Method, path: &str) -> Option<Self> {
        Some(match (method, without_version(path)) {
            (&Method::GET | &Method::HEAD, "/healthz") => Self::Health,
            (&Method::GET | &Method::HEAD, "/readyz") => Self::Ready,
            (&Method::GET, "/models") => Self::ListModels,
            (&Method::GET, path) if path.starts_with("/models/") => Self::Model,
            (&Method::GET, "/key") => Self::Key,
            (&Method::POST, "/chat/completions") => Self::Chat,
            (&Method::POST, "/completions") => Self::Completions,
            (&Method::POST, "/embeddings") => Self::Embeddings,
            (&Method::POST, "/responses") => Self::Responses,
            (&Method::POST, "/messages") => Self::Messages,
            (&Method::POST, "/messages/count_tokens") => Self::CountTokens,
            _ => return None,
        })
    }

    /// The path template. It contains no client input, so it is safe in a log or a metric label.
    pub fn template(self) -> &'static str {
        match self {
            Self::Health => "/healthz",
            Self::Ready => "/readyz",
            Self::ListModels => "/v1/models",
            Self::Model => "/v1/models/{id}",
            Self::Key => "/v1/key",
            Self::Chat => "/v1/chat/completions",
            Self::Completions => "/v1/completions",
            Self::Embeddings => "/v1/embeddings",
            Self::Responses => "/v1/responses",
            Self::Messages => "/v1/messages",
            Self::CountTokens => "/v1/messages/count_tokens",
        }
    }

    /// The path to append to an upstream's base URL.
    pub fn upstream_path(self) -> &'static str {
        without_version(self.template())
    }

    /// The API of a forwarded route. `None` for routes that the proxy serves itself.
    pub(super) fn api(self) -> Option<ModelApi> {
        match self {
            Self::Chat | Self::Completions => Some(ModelApi::Chat),
            Self::Embeddings => Some(ModelApi::Embeddings),
            Self::Responses => Some(ModelApi::Responses),
            Self::Messages | Self::CountTokens => Some(ModelApi::Messages),
            Self::Health | Self::Ready | Self::ListModels | Self::Model | Self::Key => None,
        }
    }
}

/// The id in a [`Route::Model`] path. Only some SDKs encode its slashes as `%2F`.
pub fn model_id(path: &str) -> Option<String> {
    let id = without_version(path).strip_prefix("/models/")?;
    Some(percent_decode_str(id).decode_utf8().ok()?.into_owned())
}

/// LiteLLM serves every route with and without `/v1`, so its clients' base URLs have either form.
fn without_version(path: &str) -> &str {
    path.strip_prefix("/v1").unwrap_or(path)
}
