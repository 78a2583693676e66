//! Which of the proxy's routes a request is for.

use axum::http::Method;

use super::usage::Api;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Health,
    Ready,
    ListModels,
    Chat,
    Completions,
    Embeddings,
    Responses,
    Messages,
}

impl Route {
    pub fn of(method: &Method, path: &str) -> Option<Self> {
        Some(match (method, path) {
            (&Method::GET | &Method::HEAD, "/healthz") => Self::Health,
            (&Method::GET | &Method::HEAD, "/readyz") => Self::Ready,
            (&Method::GET, "/v1/models") => Self::ListModels,
            (&Method::POST, "/v1/chat/completions") => Self::Chat,
            (&Method::POST, "/v1/completions") => Self::Completions,
            (&Method::POST, "/v1/embeddings") => Self::Embeddings,
            (&Method::POST, "/v1/responses") => Self::Responses,
            (&Method::POST, "/v1/messages") => Self::Messages,
            _ => return None,
        })
    }

    /// The route's name. It holds nothing that a client wrote, so it is safe in a log or a label.
    pub fn template(self) -> &'static str {
        match self {
            Self::Health => "/healthz",
            Self::Ready => "/readyz",
            Self::ListModels => "/v1/models",
            Self::Chat => "/v1/chat/completions",
            Self::Completions => "/v1/completions",
            Self::Embeddings => "/v1/embeddings",
            Self::Responses => "/v1/responses",
            Self::Messages => "/v1/messages",
        }
    }

    /// The API of a route that is passed to an upstream. The proxy answers the others itself.
    pub(super) fn api(self) -> Option<Api> {
        match self {
            Self::Chat | Self::Completions => Some(Api::Chat),
            Self::Embeddings => Some(Api::Embeddings),
            Self::Responses => Some(Api::Responses),
            Self::Messages => Some(Api::Messages),
            Self::Health | Self::Ready | Self::ListModels => None,
        }
    }
}
