//! Runs and times the steps in order, then deletes the scratch group.

use std::time::Instant;

use anyhow::Result;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use serde::Serialize;

use super::diagnosis::{
    BAD_SIGNATURE, BODY_ALTERED, INCONSISTENT_TABLE, MISCOUNTED, OLD_RELEASE, PATH_REWRITTEN,
    WRONG_URL, diagnose,
};
use super::scratch_group::{ScratchGroup, create_group, new_external_id};
use crate::client::{Client, ClientError, PrivateKey, Retry};
use crate::domain::id::GroupId;
use crate::wire::error::Code;

#[derive(Serialize)]
pub struct StepResult {
    pub name: &'static str,
    pub passed: bool,
    pub milliseconds: u128,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub likely_cause: Option<&'static str>,
}

/// A step's name, the likely cause if it fails, and its future.
type Step<'a> = (&'static str, &'static str, LocalBoxFuture<'a, Result<()>>);

fn steps<'a>(scratch: &'a ScratchGroup) -> Vec<Step<'a>> {
    vec![
        (
            "rejecting an invalid signature",
            "Something other than Keyward is responding",
            scratch.wrong_signature().boxed_local(),
        ),
        ("a prefix with /", PATH_REWRITTEN, scratch.prefix_in_path("a/b+").boxed_local()),
        ("a prefix with //", PATH_REWRITTEN, scratch.prefix_in_path("/a//").boxed_local()),
        ("a prefix with %", PATH_REWRITTEN, scratch.prefix_in_path("%41%").boxed_local()),
        ("a prefix with ?", PATH_REWRITTEN, scratch.prefix_in_path("a?b=").boxed_local()),
        (
            "concurrent registration of one prefix",
            INCONSISTENT_TABLE,
            scratch.concurrent_registration().boxed_local(),
        ),
        (
            "listing keys",
            "The table's index `lists` is missing or still being built",
            scratch.list().boxed_local(),
        ),
        ("a limit under concurrent calls", MISCOUNTED, scratch.limit().boxed_local()),
        ("cascading limits", MISCOUNTED, scratch.cascade().boxed_local()),
        ("a token reservation", OLD_RELEASE, scratch.reservation().boxed_local()),
        ("a usage report and its daily total", OLD_RELEASE, scratch.usage_report().boxed_local()),
        ("a budget and a credit", OLD_RELEASE, scratch.budget().boxed_local()),
        ("adopting a key", OLD_RELEASE, scratch.adopt().boxed_local()),
        ("pausing and resuming", OLD_RELEASE, scratch.pause().boxed_local()),
        ("moving a key", OLD_RELEASE, scratch.move_key().boxed_local()),
        ("immediate revocation", INCONSISTENT_TABLE, scratch.revoke().boxed_local()),
    ]
}

/// Runs one step and reports its result to `on_step`. Returns `None` if it failed.
async fn run_step<T>(
    name: &'static str,
    default_cause: &'static str,
    step: impl Future<Output = Result<T>>,
    on_step: &mut impl FnMut(StepResult),
) -> Option<T> {
    let started = Instant::now();
    let result = step.await;
    let likely_cause = result
        .as_ref()
        .err()
        .map(|error| error.downcast_ref().and_then(diagnose).unwrap_or(default_cause));
    let error = result.as_ref().err().map(ToString::to_string);
    on_step(StepResult {
        name,
        passed: result.is_ok(),
        milliseconds: started.elapsed().as_millis(),
        error,
        likely_cause,
    });
    result.ok()
}

/// Runs the check. If `interrupt` completes, the remaining steps are skipped, but the scratch group
/// is still deleted.
pub async fn run(
    client: &Client,
    signer: &PrivateKey,
    interrupt: impl Future<Output = ()>,
    mut on_step: impl FnMut(StepResult),
) {
    let health = async { Ok(client.health().await?) };
    if run_step("reaching the function and its table", WRONG_URL, health, &mut on_step)
        .await
        .is_none()
    {
        return;
    }

    let (external_id, mut root, mut was_rejected) = (new_external_id(), None, false);
    let all_steps = async {
        let create = create_group(client, &external_id, None, Vec::new()).inspect(|result| {
            let error = result.as_ref().err().and_then(|error| error.downcast_ref::<ClientError>());
            was_rejected =
                error.is_some_and(|error| error.code().is_some() && !error.is_transient());
        });
        root = run_step("creating a scratch group", WRONG_URL, create, &mut on_step).await;
        if let Some(root) = root.clone() {
            run_steps(&ScratchGroup { client, signer, root }, &mut on_step).await;
        }
    };
    let was_interrupted = tokio::select! { () = all_steps => false, () = interrupt => true };
    if was_interrupted {
        let interrupted = async { Err::<(), _>(anyhow::anyhow!("interrupted")) };
        run_step("the remaining steps", "The check was stopped", interrupted, &mut on_step).await;
    }
    // Unless the API definitely rejected the creation, the group may exist.
    if !was_rejected {
        let cause = "The same cause as above. If `keyward group list` shows the group, delete it";
        run_step(
            "deleting the scratch group",
            cause,
            delete_scratch_group(client, root, &external_id),
            &mut on_step,
        )
        .await;
    }
}

async fn run_steps(scratch: &ScratchGroup<'_>, on_step: &mut impl FnMut(StepResult)) {
    let signed = |content_type| scratch.signed_body(content_type);
    let text =
        run_step("a signed body, as text", BAD_SIGNATURE, signed("application/json"), on_step)
            .await;
    let default_cause = if text.is_some() { BODY_ALTERED } else { BAD_SIGNATURE };
    run_step(
        "a signed body, as base64",
        default_cause,
        signed("application/octet-stream"),
        on_step,
    )
    .await;
    // The remaining steps all register keys. If signatures are broken, they would all fail for that
    // reason, and together trigger the stack's alarm on invalid signatures.
    if text.is_some() {
        for (name, default_cause, step) in steps(scratch) {
            run_step(name, default_cause, step, on_step).await;
        }
    }
}

/// `root` is `None` if the response to its creation was lost. It is then looked up by external id.
async fn delete_scratch_group(
    client: &Client,
    root: Option<GroupId>,
    external_id: &str,
) -> Result<()> {
    let attempt = async || {
        let group =
            if root.is_some() { root.clone() } else { client.find_group(external_id).await? };
        let Some(id) = group else { return Ok(()) };
        match client.delete_group(&id).await {
            Err(error) if error.code() == Some(Code::GroupNotFound) => Ok(()),
            deleted => deleted.map(drop),
        }
    };
    Retry::default()
        .run(attempt)
        .await
        .map_err(|error| anyhow::anyhow!("{external_id} may still exist: {error}"))
}
