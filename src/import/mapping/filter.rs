//! Compiles and runs jq filters with `jaq`. Its errors quote their input, which may be a key, so
//! they are never shown verbatim.

use anyhow::{Result, anyhow};
use jaq_core::data::JustLut;
use jaq_core::load::{self, Arena, File, Loader};
use jaq_core::{Compiler, Ctx, Vars};
use jaq_json::Val;
use serde_json::Value;

use super::builtins;
use super::field_names::FieldNames;
use super::input::{FilterInput, TableInput};
use crate::import::formats::pagination::LIST_FIELDS;
use crate::import::heuristics::key_shape::redact;

const HELPERS: &str = include_str!("systems/helpers.jq");

/// The import's flags, which a filter can test by these names. A restriction that is not carried
/// over may have to pause the key instead.
#[derive(Clone, Copy, Default)]
pub struct FilterFlags {
    pub create_groups: bool,
    pub with_limits: bool,
    pub with_budgets: bool,
}

pub struct JqFilter {
    source: String,
    compiled: jaq_core::Filter<JustLut<Val>>,
    fields: FieldNames,
}

impl JqFilter {
    pub fn compile(source: &str, flags: FilterFlags) -> Result<Self> {
        let FilterFlags { create_groups, with_limits, with_budgets } = flags;
        let lists = LIST_FIELDS.map(|name| format!(".{name}")).join(", ");
        let code = format!(
            "def _lists: {lists}; def create_groups: {create_groups}; def with_limits: {with_limits}; \
             def with_budgets: {with_budgets}; {HELPERS}\n{source}"
        );
        let builtins = builtins::all();
        let names: Vec<&str> = builtins.iter().map(|(name, ..)| *name).collect();
        let definitions = jaq_core::defs().chain(jaq_std::defs()).chain(jaq_json::defs());
        let definitions = definitions.filter(|definition| !names.contains(&definition.name));
        let functions = jaq_core::funs().chain(jaq_std::funs()).chain(jaq_json::funs());
        let functions = builtins.into_iter().chain(functions);
        let arena = Arena::default();
        let modules = Loader::new(definitions).load(&arena, File { code: code.as_str(), path: () });
        let modules = modules.map_err(|errors| match errors.first() {
            Some((_, load::Error::Parse(errors))) if !errors.is_empty() => {
                let expected: Vec<&str> =
                    errors.iter().map(|(expected, _)| expected.as_str()).collect();
                anyhow!("the filter is not valid jq: expected {}", expected.join(", "))
            }
            _ => anyhow!("the filter is not valid jq: look for an unclosed bracket or quote"),
        })?;
        let compiled =
            Compiler::default().with_funs(functions).compile(modules).map_err(|errors| {
                let mut undefined = errors.iter().flat_map(|(_, undefined)| undefined);
                let name = undefined.next().map(|(name, _)| redact(name));
                anyhow!("the filter uses {}, which is not defined", name.unwrap_or_default())
            })?;
        Ok(Self { source: source.to_owned(), compiled, fields: FieldNames::of(source) })
    }

    /// Whether the filter reads the field with this heading.
    pub fn reads_field(&self, heading: &str) -> bool {
        self.fields.reads(heading)
    }

    pub fn table_input(&self, headings: &[String]) -> TableInput {
        TableInput::new(headings.iter().map(|heading| self.fields.spellings(heading)))
    }

    /// Whether `text` is a string literal in the filter, and so is safe to show.
    pub fn has_literal(&self, text: &str) -> bool {
        let quoted = format!("\"{text}\"");
        self.source.contains(&quoted) || HELPERS.contains(&quoted)
    }

    /// Runs the filter. An error is either the filter's own literal message or a generic
    /// description.
    pub fn run(
        &self,
        FilterInput(input): FilterInput,
    ) -> impl Iterator<Item = Result<Value, String>> {
        let context = Ctx::<JustLut<Val>>::new(&self.compiled.lut, Vars::new([]));
        let outputs = self.compiled.id.run((context, input));
        outputs.map(|output| match output {
            Ok(value) => serde_json::from_str(&value.to_string())
                .map_err(|_| "the filter's output is not valid JSON".to_owned()),
            Err(exception) => {
                let message = exception
                    .get_err()
                    .map(|error| error.into_val().to_string())
                    .unwrap_or_default();
                Err(self
                    .sanitise_error(&serde_json::from_str::<String>(&message).unwrap_or_default()))
            }
        })
    }

    fn sanitise_error(&self, message: &str) -> String {
        if !message.is_empty() && self.has_literal(message) {
            return message.to_owned();
        }
        let kinds = [
            ("cannot index", "it indexed a value that has no fields"),
            ("cannot use", "a value has the wrong type, or is missing"),
            ("cannot calculate", "it combined values of different types"),
            ("cannot parse", "it could not parse a string"),
        ];
        let kind = kinds.into_iter().find(|(start, _)| message.starts_with(start));
        let kind = kind.map_or("it raised an error", |(_, kind)| kind);
        format!(
            "the filter failed: {kind}. jq's own message is not shown, since it may contain a key"
        )
    }
}
