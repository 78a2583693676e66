//! Asks the server whether it knows a request's fields. An older release ignores a field that it does
//! not know and answers 200, which would leave a key freer than it was meant to be.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::operations::Client;
use super::retry::Retry;

/// Something that not every release has.
#[derive(Clone, Copy)]
pub enum Feature {
    Pause,
    KeyRestrictions,
    InheritedModels,
}

impl Feature {
    fn fields(self) -> &'static [&'static str] {
        match self {
            Self::Pause => &["enabled"],
            Self::KeyRestrictions => &["allowed_models", "rate_limits", "usage_limits"],
            Self::InheritedModels => &["inherit_models"],
        }
    }
}

impl Client {
    /// Each feature comes with what the user asked for, in words that follow "would ignore". If there
    /// is none, the server is not asked.
    pub async fn require(&self, needs: impl IntoIterator<Item = (Feature, &str)>) -> Result<()> {
        let mut needs = needs.into_iter().peekable();
        if needs.peek().is_none() {
            return Ok(());
        }
        let spec = Retry::default().run(|| self.spec()).await.context("cannot read /v1/spec")?;
        for (feature, what) in needs {
            ensure!(
                describes(&spec, feature.fields()),
                "the server is an older release, which would ignore {what}: upgrade it first"
            );
        }
        Ok(())
    }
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
