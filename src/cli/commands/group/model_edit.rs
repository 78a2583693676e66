//! Edits some of a group's models and keeps the rest, and describes what a change removes.

use anyhow::{Result, ensure};

use crate::cli::limits::{self, format_limit};
use crate::domain::group::Model;
use crate::domain::limits::Limit;

#[derive(Default)]
pub struct ModelEdit {
    pub add: Vec<String>,
    pub remove: Vec<String>,
    /// For the added models or, if there are none, for every model.
    pub limits: Vec<Limit>,
}

impl ModelEdit {
    pub fn is_empty(&self) -> bool {
        self.add.is_empty() && self.remove.is_empty() && self.limits.is_empty()
    }

    pub fn apply(&self, mut models: Vec<Model>) -> Result<Vec<Model>> {
        for slug in &self.remove {
            ensure!(!self.add.contains(slug), "cannot both add and remove {slug}");
            ensure!(
                models.iter().any(|model| model.slug == *slug),
                "the group itself does not list {slug}, so nothing was changed"
            );
        }
        models.retain(|model| !self.remove.contains(&model.slug));
        for slug in &self.add {
            if models.iter().all(|model| model.slug != *slug) {
                models.push(Model::unlimited(slug));
            }
        }
        ensure!(
            self.limits.is_empty() || !models.is_empty(),
            "the group lists no models of its own. To limit one from its plan or parent, add --add-model SLUG"
        );
        let is_selected =
            |model: &&mut Model| self.add.is_empty() || self.add.contains(&model.slug);
        for model in models.iter_mut().filter(is_selected) {
            let is_kept = |old: &&Limit| !self.limits.iter().any(|new| new.conflicts_with(old));
            let all = Vec::from_iter(model.limits().filter(is_kept).chain(&self.limits).copied());
            (model.rate_limits, model.usage_limits) = limits::split(&all);
        }
        Ok(models)
    }
}

/// The models that `after` lacks, and the limits that it lacks on the others, as phrases that follow
/// "removed". A changed threshold is not a removal.
pub fn describe_removals(before: &[Model], after: &[Model]) -> Vec<String> {
    let (mut slugs, mut removals) = (Vec::new(), Vec::new());
    for old in before {
        let Some(new) = after.iter().find(|new| new.slug == old.slug) else {
            slugs.push(old.slug.as_str());
            continue;
        };
        let is_lost = |limit: &&Limit| !new.limits().any(|other| other.has_same_dimension(limit));
        let lost = Vec::from_iter(old.limits().filter(is_lost).map(format_limit));
        if !lost.is_empty() {
            removals.push(format!("{} from {}", lost.join(" and "), old.slug));
        }
    }
    match slugs.as_slice() {
        [] => {}
        [slug] => removals.insert(0, format!("the model {slug}")),
        _ => removals.insert(0, format!("{} models: {}", slugs.len(), slugs.join(", "))),
    }
    removals
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse_limits(text: &str) -> Vec<Limit> {
        text.split_whitespace().map(|limit| limits::parse(limit).unwrap()).collect()
    }

    /// Parses, for example, `a requests/day=5; b`.
    fn models(text: &str) -> Vec<Model> {
        let model = |entry: &str| {
            let (slug, rest) = entry.split_once(' ').unwrap_or((entry, ""));
            let (rate_limits, usage_limits) = limits::split(&parse_limits(rest));
            Model { slug: slug.to_owned(), rate_limits, usage_limits }
        };
        text.split_terminator("; ").map(model).collect()
    }

    fn edit(add: &str, remove: &str, limits: &str) -> ModelEdit {
        let slugs = |text: &str| text.split_whitespace().map(str::to_owned).collect();
        ModelEdit { add: slugs(add), remove: slugs(remove), limits: parse_limits(limits) }
    }

    #[test]
    fn an_edit_keeps_the_models_and_limits_that_it_does_not_name() {
        let cases = [
            (edit("c c", "", ""), "a requests/second=1 tokens/day=2; b; c"),
            (edit("a", "b", ""), "a requests/second=1 tokens/day=2"),
            (edit("", "a a", "tokens/day=9"), "b tokens/day=9"),
            (edit("b", "", "tokens/day=9"), "a requests/second=1 tokens/day=2; b tokens/day=9"),
            (edit("", "", "tokens/day=9"), "a requests/second=1 tokens/day=9; b tokens/day=9"),
            (edit("a", "", "requests/minute=9"), "a requests/minute=9 tokens/day=2; b"),
            (edit("a", "", "tokens/month=9"), "a requests/second=1 tokens/day=2 tokens/month=9; b"),
        ];
        for (edit, expected) in cases {
            let edited = edit.apply(models("a requests/second=1 tokens/day=2; b")).unwrap();
            assert_eq!(edited, models(expected), "{expected}");
        }
    }

    #[test]
    fn an_edit_that_cannot_take_effect_is_an_error() {
        let cases = [
            (edit("", "b", ""), "does not list b"),
            (edit("a", "a", ""), "both add and remove"),
            (edit("", "a", "tokens/day=9"), "lists no models"),
        ];
        for (edit, message) in cases {
            assert!(
                edit.apply(models("a")).unwrap_err().to_string().contains(message),
                "{message}"
            );
        }
    }

    #[test]
    fn removals_name_lost_models_and_limits_but_not_changed_thresholds() {
        let before = models("a requests/second=1 tokens/day=2; b; c");
        let cases: [(&str, &[&str]); 3] = [
            ("a requests/second=5 tokens/day=1; b; c; d", &[]),
            ("a requests/minute=1 tokens/day=2; b", &["the model c", "1 requests/second from a"]),
            ("b", &["2 models: a, c"]),
        ];
        for (after, expected) in cases {
            assert_eq!(describe_removals(&before, &models(after)), expected);
        }
    }
}
