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
    pub async fn require_features(
        &self,
        required: impl IntoIterator<Item = (Feature, &str)>,
    ) -> Result<()> {
        let mut required = required.into_iter().peekable();
        if required.peek().is_none() {
            return Ok(());
        }
        let spec = Retry::default().run(|| self.spec()).await.context("cannot read /v1/spec")?;
        for (feature, description) in required {
            ensure!(
                has_schema_with(&spec, feature.fields()),
                "the server is an older release, which would ignore {description}: upgrade it first"
            );
        }
        Ok(())
    }

    // TEMP-ALIAS
    pub async fn require(&self, required: impl IntoIterator<Item = (Feature, &str)>) -> Result<()> {
        self.require_features(required).await
    }
}

/// Whether some object in the OpenAPI document has all of these fields.
fn has_schema_with(spec: &Value, fields: &[&str]) -> bool {
    let has_all = |properties: &Value| fields.iter().all(|field| properties.get(field).is_some());
    match spec {
        Value::Object(object) => {
            object.get("properties").is_some_and(has_all)
                || object.values().any(|part| has_schema_with(part, fields))
        }
        Value::Array(parts) => parts.iter().any(|part| has_schema_with(part, fields)),
        _ => false,
    }
}
