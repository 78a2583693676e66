//! `keyward check`: smoke-tests a live deployment and prints each step's result.

use anyhow::{Result, ensure};
use serde_json::json;

use crate::check::runner::{StepResult, run as run_steps};
use crate::cli::output::Output;
use crate::cli::{connect, pem, signal};

/// Test a deployment end to end, in a scratch group that is deleted afterwards
///
/// Requires KEYWARD_URL, a management credential in KEYWARD_API_KEY, and KEYWARD_PRIVATE_KEY.
#[derive(clap::Args)]
pub struct Args {}

pub async fn run(out: &Output) -> Result<()> {
    let (client, signer) = (connect::client()?, pem::private_key_from_env()?);
    let (mut steps, mut shutdown) = (Vec::new(), signal::shutdown_listener()?);
    let on_step = |step: StepResult| {
        out.progress(&format!(
            "{:4} {:>6} ms  {}",
            if step.passed { "ok" } else { "FAIL" },
            step.milliseconds,
            step.name
        ));
        if let Some((error, cause)) = step.error.as_ref().zip(step.likely_cause) {
            out.progress(&format!("                {error}"));
            out.progress(&format!("                Likely cause: {cause}."));
        }
        steps.push(step);
    };
    run_steps(&client, &signer, shutdown(), on_step).await;

    let passed = steps.iter().filter(|step| step.passed).count();
    let failed = steps.len() - passed;
    out.print(
        &json!({ "passed": passed, "failed": failed, "steps": steps }),
        [format!("{passed} passed, {failed} failed")],
    )?;
    ensure!(failed == 0, "{failed} of the steps failed");
    Ok(())
}
