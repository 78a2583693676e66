//! `POST /v1/gateway/usage`: a gateway's report of the tokens that a call used.

use secrecy::SecretString;

use crate::api::context::RequestContext;
use crate::api::error::{ApiError, ApiResult};
use crate::domain::json::{Field, Object};
use crate::domain::prefix::Prefix;
use crate::domain::text::MAX_TEXT_LENGTH;
use crate::service::{self, KeyLookup, ReportError};
use crate::wire::json::{DONE, Done};
use crate::wire::usage::UsageReport;

impl UsageReport {
    fn parse(body: &[u8]) -> Result<Self, ApiError> {
        let mut body = Object::parse(body)?;
        // A 400 is not retried and would leave a served call unbilled, so a bad breakdown is
        // ignored.
        let split = ["input_tokens", "output_tokens", "cached_tokens", "cache_write_tokens"]
            .map(|name| body.field(name).optional(Field::integer));
        let [input_tokens, output_tokens, cached_tokens, cache_write_tokens] = match split {
            [Ok(input), Ok(output), cached, written] => {
                [input, output, cached.unwrap_or(None), written.unwrap_or(None)]
            }
            _ => [None; 4],
        };
        let key = body.field("key").optional(Field::string)?.map(SecretString::from);
        let prefix = |field: Field| field.parsed("the verdict's prefix", Prefix::parse);
        let prefix = if key.is_none() { body.field("prefix").optional(prefix)? } else { None };
        let reservation = body.field("reservation").optional(Field::string);
        let reservation = reservation.map_err(|_| ReportError::InvalidReservation)?;
        if key.is_none() && (prefix.is_none() || reservation.is_none()) {
            let message =
                "key is required and must be a string, unless prefix and reservation are given";
            return Err(ApiError::Invalid(message.to_owned()));
        }
        Ok(Self {
            input_tokens,
            output_tokens,
            cached_tokens,
            cache_write_tokens,
            estimated: body.field("estimated").boolean().unwrap_or(false),
            served: body.field("served").boolean().unwrap_or(false),
            key,
            prefix,
            model: body.field("model").string()?,
            tokens: body.field("tokens").integer()?,
            request_id: body.field("request_id").text(1..=MAX_TEXT_LENGTH)?,
            reservation,
        })
    }
}

/// Report a call's token usage
///
/// Tokens are counted even beyond a threshold, and for a key that has since been revoked. After a
/// 200 the call is in the usage ledger exactly once.
#[utoipa::path(
    post,
    path = "/v1/gateway/usage",
    operation_id = "report_usage",
    tag = "gateway",
    request_body = UsageReport,
    responses((status = 200, description = "Counted and recorded", body = Done)),
)]
pub async fn report(context: RequestContext) -> ApiResult<Done> {
    let report = UsageReport::parse(&context.body);
    let parsed = report.as_ref().ok();
    let (key, slug) =
        (parsed.and_then(|report| report.key.as_ref()), parsed.map(|report| report.model.as_str()));
    let reads = |lookup: &KeyLookup, reads| {
        parsed.into_iter().fold(lookup.reads(reads, slug), service::report_reads)
    };
    let key_match = context.authenticate_gateway(key, reads).await?;
    service::report(context.store(), key_match, &report?, context.now()).await?;
    Ok(DONE)
}
