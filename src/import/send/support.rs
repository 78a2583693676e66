//! Asks the server whether it knows the fields that this run relies on. An older one ignores a field
//! that it does not know, and would make a key freer than the file has it.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::client::{Client, Retry};
use crate::import::plan::{Options, Plan};

pub async fn check_server(client: &Client, plan: &Plan, options: &Options) -> Result<()> {
    let needs: [(bool, &[&str], &str); 3] = [
        (
            options.carries_limits,
            &["allowed_models", "rate_limits", "usage_limits"],
            "--with-limits",
        ),
        (options.inherits_models, &["inherit_models"], "--inherit-models"),
        (plan.live().any(|row| row.paused().is_some()), &["enabled"], "that a key is paused"),
    ];
    if !needs.iter().any(|(is_needed, ..)| *is_needed) {
        return Ok(());
    }
    let spec = Retry::default().run(|| client.spec()).await.context("cannot read /v1/spec")?;
    for (is_needed, fields, what) in needs {
        ensure!(
            !is_needed || describes(&spec, fields),
            "the server is an older release, which would ignore {what}: upgrade it first"
        );
    }
    Ok(())
}

/// Whether some object in the OpenAPI document has all of these fields.
fn describes(spec: &Value, fields: &[&str]) -> bool {
    let has_all = |properties: &Value| fields.iter().all(|field| properties.get(field).is_some());
    match spec {
        Value::Object(object) => {
            object.get("properties").is_some_and(has_all)
                || object.values().any(|part| describes(part, fields))
        }
        Value::Array(parts) => parts.iter().any(|part| describes(part, fields)),
        _ => false,
    }
}
