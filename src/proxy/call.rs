//! A call's context, which each step borrows, and the one place that logs and settles a call.
//!
//! When a client hangs up, hyper tells nobody: it drops the handler or the reply's body, wherever
//! that was waiting. No line after an `await` is therefore sure to run, but a destructor is, and
//! only once. So a call is logged and settled when its [`Call`] is dropped.

use std::sync::Arc;
use std::time::Instant;

use axum::http::{HeaderMap, HeaderValue};
use axum::response::Response;
use futures_util::future::BoxFuture;
use secrecy::SecretString;

use super::ask::{Asked, ask, follow_up};
use super::bill::Bill;
use super::log::{Line, Subject};
use super::metrics::METRICS;
use super::reports::{Report, Reports};
use super::route::Route;
use super::stop::Stop;
use super::usage::count::Count;
use crate::wire::gateway::RejectionCode;
use crate::wire::verdict::{Verdict, VerifyRequest};

/// A client that hangs up before any reply gets no status, so the log has the one that nginx uses.
const CLIENT_GONE: u16 = 499;

type PendingVerdict = BoxFuture<'static, Result<Asked, Stop>>;

/// What Keyward needs to settle a call that it has admitted.
struct Reserved {
    key: SecretString,
    reservation: Option<String>,
}

pub struct Call {
    pub subject: Subject,
    route: Option<Route>,
    pub status: u16,
    /// The code of the error that the proxy itself ended the call with.
    pub error_code: Option<String>,
    /// For the log: how Keyward or the upstream failed.
    pub cause: Option<String>,
    pub bill: Bill,
    pub count: Count,
    /// The `x-ratelimit-*` headers, which an admitted call gets even if its upstream fails.
    pub limit_headers: HeaderMap,
    pending_verdict: Option<PendingVerdict>,
    reserved: Option<Reserved>,
    reports: Arc<Reports>,
    started: Instant,
    has_answer_begun: bool,
}

impl Call {
    pub fn new(reports: &Arc<Reports>, route: Option<Route>) -> Self {
        METRICS.open_calls.inc();
        // Keyward takes a second report with the same request id for a repeat. Clients and model
        // servers reuse their ids, so the proxy makes its own.
        let request_id = format!("req_{:032x}", rand::random::<u128>());
        Self {
            subject: Subject { request_id, ..Subject::default() },
            route,
            status: CLIENT_GONE,
            error_code: None,
            cause: None,
            bill: Bill::NotSent,
            count: Count::default(),
            limit_headers: HeaderMap::new(),
            pending_verdict: None,
            reserved: None,
            reports: reports.clone(),
            started: Instant::now(),
            has_answer_begun: false,
        }
    }

    /// Gives the upstream, or the client, the id that the call's log line has.
    pub fn add_request_id(&self, headers: &mut HeaderMap) {
        if let Ok(id) = HeaderValue::from_str(&self.subject.request_id) {
            headers.insert("x-request-id", id);
        }
    }

    /// Returns only a valid verdict. Any tokens that the question reserves are settled on drop.
    pub async fn admit(&mut self, question: VerifyRequest) -> Result<Verdict, Stop> {
        // The client may hang up during this wait, and Keyward would reserve the tokens all the
        // same. So the wait is kept in the call, where `drop` finds it.
        let asking = Box::pin(ask(self.reports.clone(), self.subject.request_id.clone(), question));
        let sent = Instant::now();
        let asked = self.pending_verdict.insert(asking).await;
        METRICS.verdict_seconds.observe(sent.elapsed().as_secs_f64());
        self.pending_verdict = None;
        self.note_verdict(asked?)
    }

    fn note_verdict(&mut self, Asked { question, verdict }: Asked) -> Result<Verdict, Stop> {
        if let Some(holder) = &verdict.holder {
            self.subject.prefix = Some(holder.prefix.clone());
            self.subject.group_id = Some(holder.group_id.clone());
            self.subject.customer = Some(holder.external_entity_id.clone());
            let key_has_model = verdict.valid || verdict.limit.is_some();
            self.subject.model = question.model.filter(|_| key_has_model);
        }
        let Some((_, grant)) = verdict.admitted() else {
            return Err(Stop::Refused(Box::new(verdict)));
        };
        if question.tokens.is_some() {
            let reservation = grant.reservation.clone();
            self.reserved = Some(Reserved { key: question.key, reservation });
        }
        Ok(verdict)
    }

    /// Servers send a stream's head before they start work, so it is the body that is timed.
    pub fn note_answer_bytes(&mut self) {
        if !std::mem::replace(&mut self.has_answer_begun, true) && self.status < 300 {
            METRICS.first_byte_seconds.observe(self.started.elapsed().as_secs_f64());
        }
    }

    /// Notes why the call ends early, and returns the reply that says so.
    pub fn stop(&mut self, stop: &Stop) -> Response {
        let reply = stop.reply();
        self.status = reply.status().as_u16();
        self.error_code = reply.extensions().get().map(|RejectionCode(code)| code.clone());
        self.cause = stop.cause().map(str::to_owned);
        reply
    }

    /// Only the verdict says whose call this was and what was reserved, and a destructor cannot wait
    /// for it. So a successor waits in a task of its own, and is logged and settled in this call's
    /// place.
    fn hand_over(&self, pending_verdict: PendingVerdict) {
        let mut successor = Self::new(&self.reports, self.route);
        successor.subject = self.subject.clone();
        successor.started = self.started;
        (successor.status, successor.error_code) = (self.status, self.error_code.clone());
        successor.cause = self.cause.clone();
        follow_up(&self.reports, async move {
            let asked = pending_verdict.await;
            if let Err(stop) = asked.and_then(|asked| successor.note_verdict(asked)) {
                successor.stop(&stop);
            }
        });
    }

    /// How the call ended, in one word. An upstream's own code could be any text, so it is not used.
    fn code(&self) -> &str {
        self.error_code.as_deref().unwrap_or(match (self.status, &self.cause) {
            (CLIENT_GONE, None) => "CLIENT_GONE",
            (_, None) => "OK",
            (400..500, Some(_)) => "UPSTREAM_REFUSED",
            (_, Some(_)) => "UPSTREAM_FAILED",
        })
    }

    fn log_and_settle(&mut self) {
        let tokens = self.bill.tokens(&self.count);
        let code = self.code();
        let served = self.subject.model.as_deref().filter(|_| code != "MODEL_NOT_SERVED");
        METRICS.count_call(code, served, &tokens);
        Line::Call {
            subject: &self.subject,
            route: self.route.map(Route::template),
            status: self.status,
            code,
            tokens: &tokens,
            duration_ms: self.started.elapsed().as_millis() as u64,
            cause: self.cause.as_deref(),
        }
        .write();
        if let Some(Reserved { key, reservation }) = self.reserved.take() {
            self.reports.queue(Report::new(self.subject.clone(), key, reservation, tokens));
        }
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        match self.pending_verdict.take() {
            Some(pending_verdict) => self.hand_over(pending_verdict),
            None => self.log_and_settle(),
        }
        METRICS.open_calls.dec();
    }
}
