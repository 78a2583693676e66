//! Runs the steps in order, times them, and cleans up.

use std::time::Instant;

use anyhow::Result;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use serde::Serialize;

use super::diagnosis::{ADDRESS, BODY, COUNTED, OLD, PATH, SHARED, SIGNATURE, cause_of};
use super::scratch_group::{Scratch, create_group, new_external_id};
use crate::client::{Client, Failure, PrivateKey, Retry};
use crate::domain::id::GroupId;
use crate::wire::error::Code;

#[derive(Serialize)]
pub struct Outcome {
    pub name: &'static str,
    pub passed: bool,
    pub milliseconds: u128,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub likely_cause: Option<&'static str>,
}

/// A name, what its failing most likely means, and the step itself.
type Step<'a> = (&'static str, &'static str, LocalBoxFuture<'a, Result<()>>);

fn steps<'a>(scratch: &'a Scratch) -> Vec<Step<'a>> {
    vec![
        (
            "a wrong signature",
            "Something other than Keyward is answering",
            scratch.wrong_signature().boxed_local(),
        ),
        ("a prefix with /", PATH, scratch.prefix_in_path("a/b+").boxed_local()),
        ("a prefix with //", PATH, scratch.prefix_in_path("/a//").boxed_local()),
        ("a prefix with %", PATH, scratch.prefix_in_path("%41%").boxed_local()),
        ("a prefix with ?", PATH, scratch.prefix_in_path("a?b=").boxed_local()),
        ("a race for one prefix", SHARED, scratch.race_for_a_prefix().boxed_local()),
        (
            "listing keys",
            "The table's index `lists` is missing or still being built",
            scratch.list().boxed_local(),
        ),
        ("a limit under parallel calls", COUNTED, scratch.limit().boxed_local()),
        ("a cascade", COUNTED, scratch.cascade().boxed_local()),
        ("a reservation", OLD, scratch.reservation().boxed_local()),
        ("a report and its total", OLD, scratch.record().boxed_local()),
        ("adopting a key", OLD, scratch.adopt().boxed_local()),
        ("pausing and resuming", OLD, scratch.pause().boxed_local()),
        ("moving a key", OLD, scratch.relocate().boxed_local()),
        ("immediate revocation", SHARED, scratch.revoke().boxed_local()),
    ]
}

async fn timed<T>(
    name: &'static str,
    likely: &'static str,
    step: impl Future<Output = Result<T>>,
    tell: &mut impl FnMut(Outcome),
) -> Option<T> {
    let started = Instant::now();
    let result = step.await;
    let likely_cause = result
        .as_ref()
        .err()
        .map(|error| error.downcast_ref().and_then(cause_of).unwrap_or(likely));
    let error = result.as_ref().err().map(ToString::to_string);
    tell(Outcome {
        name,
        passed: result.is_ok(),
        milliseconds: started.elapsed().as_millis(),
        error,
        likely_cause,
    });
    result.ok()
}

/// `interrupt` ends the steps early. The scratch group is deleted all the same.
pub async fn run(
    client: &Client,
    signer: &PrivateKey,
    interrupt: impl Future<Output = ()>,
    mut tell: impl FnMut(Outcome),
) {
    let health = async { Ok(client.health().await?) };
    if timed("reaching the function and its table", ADDRESS, health, &mut tell).await.is_none() {
        return;
    }

    let (external_id, mut root, mut was_refused) = (new_external_id(), None, false);
    let all = async {
        let create = create_group(client, &external_id, None, Vec::new()).inspect(|result| {
            let failure = result.as_ref().err().and_then(|error| error.downcast_ref::<Failure>());
            was_refused = failure.is_some_and(|it| it.code().is_some() && it.may_pass().is_none());
        });
        root = timed("making a scratch group", ADDRESS, create, &mut tell).await;
        if let Some(root) = root.clone() {
            run_steps(&Scratch { client, signer, root }, &mut tell).await;
        }
    };
    let was_interrupted = tokio::select! { () = all => false, () = interrupt => true };
    if was_interrupted {
        let stop = async { Err::<(), _>(anyhow::anyhow!("interrupted")) };
        timed("the remaining steps", "The check was stopped", stop, &mut tell).await;
    }
    if !was_refused {
        let left = "The same fault as above. If `keyward group list` shows the group, delete it";
        timed("deleting the scratch group", left, delete(client, root, &external_id), &mut tell)
            .await;
    }
}

async fn run_steps(scratch: &Scratch<'_>, tell: &mut impl FnMut(Outcome)) {
    let signed = |content_type| scratch.signed_body(content_type);
    let text = timed("a signed body, as text", SIGNATURE, signed("application/json"), tell).await;
    let likely = if text.is_some() { BODY } else { SIGNATURE };
    timed("a signed body, as base64", likely, signed("application/octet-stream"), tell).await;
    // The remaining steps all register keys. If signatures do not work, each would fail for that
    // same reason, and together they would set off the stack's alarm on bad signatures.
    if text.is_some() {
        for (name, likely, step) in steps(scratch) {
            timed(name, likely, step, tell).await;
        }
    }
}

/// `root` is `None` if the reply that held it was lost.
async fn delete(client: &Client, root: Option<GroupId>, external_id: &str) -> Result<()> {
    let attempt = async || {
        let found =
            if root.is_some() { root.clone() } else { client.find_group(external_id).await? };
        let Some(id) = found else { return Ok(()) };
        match client.delete_group(&id).await {
            Err(failure) if failure.code() == Some(Code::GroupNotFound) => Ok(()),
            deleted => deleted.map(drop),
        }
    };
    Retry::default()
        .run(attempt)
        .await
        .map_err(|failure| anyhow::anyhow!("{external_id} may still exist: {failure}"))
}
