//! The per-request context, which each phase borrows and which alone logs and settles a call.
//!
//! hyper does not signal a client disconnect: it drops the handler's future or the response body at
//! whichever point it was waiting. Code after an `await` may therefore never run, whereas a
//! destructor runs exactly once. So a call is logged and settled when its [`CallContext`] is
//! dropped.

use std::sync::Arc;
use std::time::Instant;

use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;
use futures_util::future::BoxFuture;
use secrecy::SecretString;

use super::admission::{VerifyResult, verify, with_verify_timeout};
use super::background;
use super::error::ProxyError;
use super::metering::bill::BillingState;
use super::metering::held_reservation::HeldReservation;
use super::metering::outbox::{Outbox, PendingSave};
use super::metering::usage::ModelApi;
use super::metering::usage::observed::ObservedUsage;
use super::overload::{Overload, QuotaPermit, VerifyPermit};
use super::route::Route;
use super::telemetry::log::{CallIdentity, LogEvent, RejectionDetail};
use super::telemetry::metrics::METRICS;
use crate::wire::gateway::{ErrorDialect, RejectionCode};
use crate::wire::verdict::{Verdict, VerifyRequest};

/// The status logged when the client disconnects before any response, following nginx.
const CLIENT_GONE: u16 = 499;

type PendingVerdict = BoxFuture<'static, Result<VerifyResult, ProxyError>>;

pub struct CallContext {
    pub identity: CallIdentity,
    route: Option<Route>,
    pub status: u16,
    /// The error code, if the proxy itself failed the call.
    pub error_code: Option<String>,
    rejection: Option<RejectionDetail>,
    /// How Keyward or the upstream failed. It is logged and never sent to the client.
    pub cause: Option<String>,
    pub bill: BillingState,
    pub usage: ObservedUsage,
    /// The `x-ratelimit-*` headers, which an admitted call gets even if its upstream fails.
    pub limit_headers: HeaderMap,
    pending_verdict: Option<PendingVerdict>,
    held_reservation: Option<HeldReservation>,
    /// The call's place among its group's concurrent calls.
    pub slot: Option<QuotaPermit>,
    pub outbox: Arc<Outbox>,
    overload: Arc<Overload>,
    started: Instant,
    has_sent_first_byte: bool,
}

impl CallContext {
    pub fn new(outbox: &Arc<Outbox>, overload: &Arc<Overload>, route: Option<Route>) -> Self {
        METRICS.open_calls.inc();
        // Clients and model servers reuse their request ids, so the proxy generates its own.
        let request_id = format!("req_{:032x}", rand::random::<u128>());
        Self {
            identity: CallIdentity { request_id, ..CallIdentity::default() },
            route,
            status: CLIENT_GONE,
            error_code: None,
            rejection: None,
            cause: None,
            bill: BillingState::NotSent,
            usage: ObservedUsage::default(),
            limit_headers: HeaderMap::new(),
            pending_verdict: None,
            held_reservation: None,
            slot: None,
            outbox: outbox.clone(),
            overload: overload.clone(),
            started: Instant::now(),
            has_sent_first_byte: false,
        }
    }

    /// Sets `x-request-id` to the id in the call's log line.
    pub fn add_request_id(&self, headers: &mut HeaderMap) {
        if let Ok(id) = HeaderValue::from_str(&self.identity.request_id) {
            headers.insert("x-request-id", id);
        }
    }

    /// Returns the verdict if it is valid, and an error otherwise. Any tokens reserved are settled
    /// on drop.
    pub async fn admit(&mut self, request: VerifyRequest) -> Result<Verdict, ProxyError> {
        if request.size.is_stated() {
            self.outbox.check_capacity(&request.key, None).map_err(ProxyError::Backpressure)?;
        }
        let permit = self.verify_permit(&request.key).await?;
        // A call that is rejected here has spent nothing. An unknown key's slot must wait for its verdict.
        if let Some(group) = permit.group.as_ref().filter(|_| request.model.is_some()) {
            let reserved = self.overload.reserve_call(&mut self.slot, group);
            reserved.inspect_err(|_| self.identity.group_id = Some(group.clone()))?;
        }
        // If the client disconnects during this wait, Keyward still reserves the tokens. The future
        // is stored in the context so that `drop` can finish it.
        let pending = Box::pin(verify(
            self.outbox.clone(),
            self.identity.request_id.clone(),
            request,
            permit,
        ));
        let verify_started = Instant::now();
        let result = self.pending_verdict.insert(pending).await;
        METRICS.verdict_seconds.observe(verify_started.elapsed().as_secs_f64());
        self.pending_verdict = None;
        self.apply_verdict(result?)
    }

    /// Waits until the key may be sent to Keyward.
    pub async fn verify_permit(&mut self, key: &SecretString) -> Result<VerifyPermit, ProxyError> {
        with_verify_timeout(self.overload.keys.acquire(key)).await?.map_err(ProxyError::KeyRejected)
    }

    fn apply_verdict(
        &mut self,
        VerifyResult { request, verdict }: VerifyResult,
    ) -> Result<Verdict, ProxyError> {
        if let Some(holder) = &verdict.holder {
            self.identity.prefix = Some(holder.prefix.clone());
            self.identity.group_id = Some(holder.group_id.clone());
            self.identity.customer = Some(holder.external_entity_id.clone());
            let key_has_model =
                verdict.valid || verdict.retryable.is_some() || verdict.reason.is_some();
            self.identity.model = request.model.clone().filter(|_| key_has_model);
        }
        let Some((holder, _)) = verdict.admitted() else {
            return Err(ProxyError::Denied(Box::new(verdict)));
        };
        let check_capacity = || self.outbox.check_capacity(&request.key, Some(&holder.group_id));
        let capacity = request.size.is_stated().then(check_capacity);
        let is_forwarded = request.model.is_some();
        self.held_reservation = HeldReservation::new(&self.identity.request_id, request, &verdict);
        capacity.transpose().map_err(ProxyError::Backpressure)?;
        if is_forwarded {
            self.overload.reserve_call(&mut self.slot, &holder.group_id)?;
        }
        Ok(verdict)
    }

    /// Spools what the call would be charged if it ended now. Returns the write to wait for, if any.
    pub fn save_usage(&mut self, observed: &ObservedUsage) -> Option<PendingSave> {
        let usage = Some(self.bill.tokens(observed)).filter(|usage| !usage.is_empty())?;
        self.held_reservation.as_mut()?.save(&self.outbox, usage)
    }

    /// Records the time to the first body byte. The headers are not timed, because servers send a
    /// stream's headers before they start work.
    pub fn record_first_byte(&mut self) {
        if !std::mem::replace(&mut self.has_sent_first_byte, true) && self.status < 300 {
            METRICS.first_byte_seconds.observe(self.started.elapsed().as_secs_f64());
        }
    }

    /// Records the error for the log, and returns its response.
    pub fn fail(&mut self, error: &ProxyError) -> Response {
        let is_messages = self.route.and_then(Route::api) == Some(ModelApi::Messages);
        let response = error.to_response(if is_messages {
            ErrorDialect::Anthropic
        } else {
            ErrorDialect::OpenAi
        });
        self.status = response.status().as_u16();
        self.error_code = response.extensions().get().map(|RejectionCode(code)| code.clone());
        self.rejection = error.rejection_detail();
        self.cause = error.cause().map(str::to_owned);
        response
    }

    /// Only the verdict identifies the caller and the reservation, and a destructor cannot await
    /// it. So a successor context awaits it in a background task, and is logged and settled instead
    /// of this one.
    fn finish_in_background(&self, pending_verdict: PendingVerdict) {
        let mut successor = Self::new(&self.outbox, &self.overload, self.route);
        successor.identity = self.identity.clone();
        successor.started = self.started;
        (successor.status, successor.error_code) = (self.status, self.error_code.clone());
        successor.cause = self.cause.clone();
        background::spawn(&self.outbox, async move {
            let result = pending_verdict.await;
            if let Err(error) = result.and_then(|result| successor.apply_verdict(result)) {
                successor.fail(&error);
            }
        });
    }

    /// The outcome code for the log and metrics. An upstream's own error code could be any text, so
    /// it is never used.
    fn code(&self) -> &str {
        self.error_code.as_deref().unwrap_or(match (self.status, &self.cause) {
            (CLIENT_GONE, None) => "CLIENT_GONE",
            (_, None) => "OK",
            (400..500, Some(_)) => "UPSTREAM_REFUSED",
            (_, Some(_)) => "UPSTREAM_FAILED",
        })
    }

    fn log_and_settle(&mut self) {
        let tokens = self.bill.tokens(&self.usage);
        let code = self.code();
        let served = self.identity.model.as_deref().filter(|_| code != "MODEL_NOT_SERVED");
        METRICS.record_call(code, served, &tokens);
        LogEvent::Call {
            identity: &self.identity,
            route: self.route.map(Route::template),
            status: self.status,
            code,
            rejection: self.rejection.as_ref(),
            tokens: &tokens,
            duration_ms: self.started.elapsed().as_millis() as u64,
            cause: self.cause.as_deref(),
        }
        .write();
        if let Some(held) = self.held_reservation.take() {
            held.settle(&self.outbox, tokens);
        }
    }
}

impl Drop for CallContext {
    fn drop(&mut self) {
        match self.pending_verdict.take() {
            Some(pending_verdict) => self.finish_in_background(pending_verdict),
            None => self.log_and_settle(),
        }
        METRICS.open_calls.dec();
    }
}
