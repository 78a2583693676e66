//! The gateway's question: may this key call this model?

use crate::api::body::{Field, Object};
use crate::api::context::Call;
use crate::api::error::{ApiError, Reply};
use crate::api::judge::{judge, look_up};
use crate::wire::json::Json;
use crate::wire::verdict::{Question, Verdict};

impl Question {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let mut body = Object::parse(body)?;
        Ok(Self {
            key: body.field("key").string()?.into(),
            model: body.field("model").optional(Field::string)?,
            tokens: body.field("tokens").optional(Field::integer)?,
        })
    }
}

/// Ask whether a key may call a model
///
/// Every verdict is a 200. A valid call that names a model spends one request and its tokens.
#[utoipa::path(
    post,
    path = "/v1/gateway/verify",
    operation_id = "verify_key",
    tag = "gateway",
    request_body = Question,
    responses((status = 200, description = "The verdict", body = Verdict)),
)]
pub async fn verify(call: Call) -> Reply<Verdict> {
    let question = Question::parse(&call.body);
    let asked = question.as_ref().ok();
    let (key, slug) =
        (asked.map(|asked| &asked.key), asked.and_then(|asked| asked.model.as_deref()));
    let found = look_up(&call, key, slug, |read| read).await?;
    let Question { model, tokens, .. } = question?;
    let verdict = judge(&call, found, model.as_deref(), tokens.unwrap_or(0)).await?;
    call.exchange.verdict.get_or_init(|| verdict.code);
    Ok(Json(verdict))
}
