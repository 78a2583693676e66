//! The flags that give a group its models and limits.

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use crate::cli::encoding::decode;
use crate::cli::input::{self, MIB};
use crate::cli::limit_flag;
use crate::client::Feature;
use crate::domain::group::Model;
use crate::domain::json::StrictJson;
use crate::domain::limits::Limit;

pub const INHERITANCE: (Feature, &str) = (Feature::InheritedModels, "--inherit-models");

#[derive(clap::Args)]
pub struct Models {
    /// A model that its keys may call. May be repeated
    #[arg(long, value_name = "SLUG")]
    model: Vec<String>,
    /// A limit on each model: requests or tokens, per second, minute, day or month. May be repeated
    #[arg(long, value_name = "TYPE/UNIT=N", value_parser = limit_flag::parse, requires = "model")]
    limit: Vec<Limit>,
    /// The API's `models` array as JSON, for limits that differ by model
    #[arg(long, value_name = "FILE", conflicts_with_all = ["model", "limit"])]
    models_file: Option<PathBuf>,
}

impl Models {
    /// Null if no flag names a model.
    pub fn into_json(self) -> Result<Value> {
        if let Some(path) = &self.models_file {
            let text = decode(input::read(path, MIB)?).context("cannot read --models-file")?.text;
            let StrictJson(models) =
                serde_json::from_str(&text).context("--models-file is not valid JSON")?;
            return Ok(models);
        }
        let (rate, usage) = limit_flag::split(&self.limit);
        let model = |slug| Model { slug, rate_limits: rate.clone(), usage_limits: usage.clone() };
        let models: Vec<Model> = self.model.into_iter().map(model).collect();
        Ok(if models.is_empty() { Value::Null } else { json!(models) })
    }
}
