//! Asks Keyward about a call, and fails closed.

use std::sync::Arc;
use std::time::Duration;

use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use secrecy::SecretString;
use tokio::time::timeout;

use super::call::{Reserved, Tab};
use super::reports::Reports;
use super::request::Request;
use crate::wire::gate::{self, refuse};
use crate::wire::verdict::{Holder, Question, Verdict};

const TIME_FOR_VERDICT: Duration = Duration::from_secs(10);

pub type Refused = Box<Response>;

/// Ends a call with an answer of the proxy's own.
pub fn close(mut tab: Tab, response: Response) -> Refused {
    tab.status = response.status().as_u16();
    Box::new(response)
}

pub fn unavailable(message: &str) -> Response {
    let refusal = refuse(StatusCode::SERVICE_UNAVAILABLE, "UNAVAILABLE", message);
    ([(header::RETRY_AFTER, "1")], refusal).into_response()
}

/// It runs as a task of its own, so that what is reserved for a client who has hung up meanwhile
/// still reaches the tab, and goes back.
pub async fn admit(
    reports: &Arc<Reports>,
    key: SecretString,
    request: Option<&Request>,
    mut tab: Tab,
) -> Result<(Verdict, Tab), Refused> {
    let reports = reports.clone();
    let (model, prompt_tokens) =
        request.map(|request| (request.model.clone(), request.prompt_tokens)).unzip();
    let tokens = request.map(|request| request.reserved_tokens);
    let question = Question { key: key.clone(), model: model.clone(), tokens };
    let admission = tokio::spawn(async move {
        let verdict = match timeout(TIME_FOR_VERDICT, reports.keyward.verify(&question)).await {
            Ok(Ok(verdict)) => verdict,
            failed => {
                let failure = failed.ok().and_then(Result::err);
                tab.cause =
                    Some(failure.map_or("Keyward did not answer in time".to_owned(), |failure| {
                        failure.to_string()
                    }));
                return Err(close(tab, unavailable("API keys cannot be checked just now")));
            }
        };
        if let Some(Holder { prefix, group_id, external_entity_id, .. }) = &verdict.holder {
            let subject = &mut tab.subject;
            (subject.prefix, subject.group_id) = (Some(prefix.clone()), Some(group_id.clone()));
            subject.customer = Some(external_entity_id.clone());
            subject.model = model.filter(|_| verdict.valid || verdict.limit.is_some());
        }
        let Some((_, grant)) = verdict.admitted() else {
            return Err(close(tab, gate::refusal(&verdict)));
        };
        let reservation = grant.reservation.clone();
        tab.reserved =
            prompt_tokens.map(|prompt_tokens| Reserved { key, reservation, prompt_tokens });
        Ok((verdict, tab))
    });
    admission.await.unwrap_or_else(|_| Err(unavailable("The proxy is stopping").into()))
}
