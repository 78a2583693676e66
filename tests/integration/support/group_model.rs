//! A reference model of limit inheritance in a group tree, for property tests.

use proptest::prelude::*;

use super::{ApiResponse, TestApp, Value, group_body, json, limit, model, text, with_source_group};

const SLUGS: [&str; 2] = ["a", "b"];

#[track_caller]
pub fn assert_exceeds_parent(response: ApiResponse) {
    let error = response.error(400, "EXCEEDS_PARENT_LIMIT");
    assert_eq!(error["message"], "Child group exceeds parent group limit.");
}

/// Generates a group's models, each with any valid set of limits.
pub fn any_models(max_threshold: u64) -> impl Strategy<Value = Vec<Value>> {
    let slot = move |kind, units: &'static [&str]| {
        let one = (prop::sample::select(units), 1..=max_threshold)
            .prop_map(move |(unit, n)| limit(kind, unit, n));
        prop::option::weighted(0.4, one)
    };
    let (rate, usage) = (&["SECOND", "MINUTE"], &["DAY"]);
    let one = |slug| {
        let slots = [
            slot("REQUEST", rate),
            slot("TOKEN", rate),
            slot("REQUEST", usage),
            slot("TOKEN", usage),
        ];
        slots.prop_map(move |slots| model(slug, &slots.into_iter().flatten().collect::<Vec<_>>()))
    };
    (SLUGS.map(one), 0..3).prop_map(|(models, leave_out)| {
        models
            .into_iter()
            .zip(0..)
            .filter(|(_, index)| *index != leave_out)
            .map(|(model, _)| model)
            .collect()
    })
}

/// A naive implementation of the inheritance rules, which mirrors each change to the server and
/// checks the response.
#[derive(Clone)]
pub struct GroupTree {
    pub cascading: bool,
    pub groups: Vec<GroupNode>,
}

#[derive(Clone)]
pub struct GroupNode {
    pub id: String,
    pub parent: Option<usize>,
    pub models: Vec<Value>,
    /// The slugs that this group removed while they had limits.
    dropped: Vec<Value>,
}

impl GroupTree {
    fn lineage(&self, index: usize) -> Vec<usize> {
        std::iter::successors(Some(index), |child| self.groups[*child].parent).collect()
    }

    fn declared(&self, index: usize, slug: &Value) -> Vec<Value> {
        let models = self.groups[index].models.iter().filter(|model| model["slug"] == *slug);
        let lists = models.flat_map(|model| [&model["rate_limits"], &model["usage_limits"]]);
        lists.flat_map(|list| list.as_array().unwrap().clone()).collect()
    }

    /// Each limit with the group that declares it, nearest first.
    pub fn effective_limits(&self, index: usize, slug: &Value) -> Vec<(usize, Value)> {
        let mut limits: Vec<(usize, Value)> = Vec::new();
        for source in self.lineage(index) {
            for limit in self.declared(source, slug) {
                if self.cascading
                    || !limits.iter().any(|(_, nearer)| same_type_and_unit(nearer, &limit))
                {
                    limits.push((source, limit));
                }
            }
        }
        limits
    }

    pub fn effective_models(&self, index: usize) -> Value {
        let effective = |slug: &Value| {
            let limits = self.effective_limits(index, slug).into_iter();
            let limits: Vec<_> = limits
                .map(|(from, limit)| with_source_group(&limit, &self.groups[from].id))
                .collect();
            model(&text(slug), &limits)
        };
        let is_withdrawn = |slug: &Value| {
            self.effective_limits(index, slug).is_empty()
                && self
                    .lineage(index)
                    .iter()
                    .any(|&ancestor| self.groups[ancestor].dropped.contains(slug))
        };
        let slugs = self.groups[index].models.iter().map(|model| &model["slug"]);
        slugs.filter(|slug| !is_withdrawn(slug)).map(effective).collect()
    }

    fn is_valid(&self) -> bool {
        let fits = |index: usize, slug: &Value| {
            self.declared(index, slug).iter().all(|own| {
                let comparable = self
                    .effective_limits(index, slug)
                    .into_iter()
                    .filter(|(_, limit)| same_type_and_unit(limit, own));
                comparable
                    .map(|(_, limit)| limit["threshold"].as_u64())
                    .all(|threshold| own["threshold"].as_u64() <= threshold)
            })
        };
        (0..self.groups.len()).all(|index| SLUGS.iter().all(|slug| fits(index, &json!(slug))))
    }

    /// Creates a group in the model and on the server, or asserts that the server rejects it.
    pub async fn create(&mut self, app: &TestApp, parent: Option<usize>, models: Vec<Value>) {
        let mode = if self.cascading { "CASCADING" } else { "INDEPENDENT" };
        let hierarchy = json!({"limit_enforcement": mode, "parent_group_id": parent.map(|parent| &self.groups[parent].id)});
        let index = self.groups.len();
        let response =
            app.post("groups", group_body(&index.to_string(), json!(models), hierarchy)).await;
        let id = response.body["id"].as_str().unwrap_or_default().to_owned();
        self.groups.push(GroupNode { id, parent, models, dropped: Vec::new() });
        match (self.lineage(index).len(), self.is_valid()) {
            (6, _) => response.invalid("5 levels"),
            (_, false) => assert_exceeds_parent(response),
            (_, true) => {
                return assert_eq!(response.ok()["effective_models"], self.effective_models(index));
            }
        }
        self.groups.pop();
    }

    pub async fn update(&mut self, app: &TestApp, index: usize, models: Vec<Value>) {
        let response = app
            .patch(&format!("groups/{}", self.groups[index].id), json!({"models": models}))
            .await;
        let before = std::mem::replace(&mut self.groups[index].models, models);
        if self.is_valid() {
            let GroupNode { dropped, models, .. } = &mut self.groups[index];
            let limited = before.iter().filter(|old| **old != model(&text(&old["slug"]), &[]));
            dropped.extend(limited.map(|old| old["slug"].clone()));
            dropped.retain(|slug| models.iter().all(|model| model["slug"] != *slug));
            assert_eq!(response.ok()["effective_models"], self.effective_models(index));
        } else {
            assert_exceeds_parent(response);
            self.groups[index].models = before;
        }
    }
}

fn same_type_and_unit(a: &Value, b: &Value) -> bool {
    (&a["type"], &a["unit"]) == (&b["type"], &b["unit"])
}
