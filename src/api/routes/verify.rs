//! `POST /v1/gateway/verify`.

use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::domain::json::{Field, Object};
use crate::domain::money::CallSize;
use crate::service::{self, Billing, Call};
use crate::wire::json::Json;
use crate::wire::verdict::{Verdict, VerifyRequest};

impl VerifyRequest {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let mut body = Object::parse(body)?;
        Ok(Self {
            key: body.field("key").string()?.into(),
            model: body.field("model").optional(Field::string)?,
            size: CallSize {
                tokens: body.field("tokens").optional(Field::integer)?,
                input_tokens: body.field("input_tokens").optional(Field::integer)?,
                max_output_tokens: body.field("max_output_tokens").optional(Field::integer)?,
            },
        })
    }
}

/// Verify that a key may call a model
///
/// Every verdict is a 200. A valid call that names a model is charged one request and its tokens,
/// and the most that it can cost is held on its budgets.
#[utoipa::path(
    post,
    path = "/v1/gateway/verify",
    operation_id = "verify_key",
    tag = "gateway",
    request_body = VerifyRequest,
    responses((status = 200, description = "The verdict", body = Verdict)),
)]
pub async fn verify(context: RequestContext) -> ApiResult<Verdict> {
    let request = VerifyRequest::parse(&context.body);
    let parsed = request.as_ref().ok();
    let (key, slug) =
        (parsed.map(|parsed| &parsed.key), parsed.and_then(|parsed| parsed.model.as_deref()));
    let key_match =
        context.authenticate_gateway(key, |lookup, reads| lookup.verify_reads(reads, slug)).await?;
    let VerifyRequest { model, size, .. } = request?;
    let call = model.as_deref().map(|slug| Call { slug, billing: Billing::OnReport(size) });
    let verdict = service::verify(context.store(), key_match, call, || context.now()).await?;
    context.state.verdict.get_or_init(|| verdict.code);
    Ok(Json(verdict))
}
