//! Feature detection from the server's OpenAPI document.
//!
//! An older release ignores unknown request fields and responds 200, which would leave a key less
//! restricted than intended.

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::operations::Client;
use super::retry::Retry;

/// An API feature that older releases lack.
#[derive(Clone, Copy)]
pub enum Feature {
    Pause,
    KeyRestrictions,
    InheritedModels,
    PricesAndBudgets,
    Plans,
}

impl Feature {
    fn fields(self) -> &'static [&'static str] {
        match self {
            Self::Pause => &["enabled"],
            Self::KeyRestrictions => &["allowed_models", "rate_limits", "usage_limits"],
            Self::InheritedModels => &["inherit_models"],
            Self::PricesAndBudgets => &["prices", "budgets"],
            Self::Plans => &["plan_group_id"],
        }
    }
}

impl Client {
    /// Fails unless the server supports every feature. Each is paired with a description that
    /// completes "would ignore ..." in the error. Sends no request if `required` is empty.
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
