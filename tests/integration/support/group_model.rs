use proptest::prelude::*;

use super::{Reply, Value, World, json, limit, model, new_group, sourced, text};

const SLUGS: [&str; 2] = ["a", "b"];

#[track_caller]
pub fn exceeds(reply: Reply) {
    let error = reply.error(400, "EXCEEDS_PARENT_LIMIT");
    assert_eq!(error["message"], "Child group exceeds parent group limit.");
}

/// Any slugs, each with any limits that one group may declare.
pub fn any_models(most: u64) -> impl Strategy<Value = Vec<Value>> {
    let slot = move |kind, units: &'static [&str]| {
        let one =
            (prop::sample::select(units), 1..=most).prop_map(move |(unit, n)| limit(kind, unit, n));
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
        models.into_iter().zip(0..).filter(|(_, at)| *at != leave_out).map(|(it, _)| it).collect()
    })
}

/// The rules of inheritance, written plainly.
#[derive(Clone)]
pub struct Forest {
    pub cascading: bool,
    pub groups: Vec<Node>,
}

#[derive(Clone)]
pub struct Node {
    pub id: String,
    pub parent: Option<usize>,
    pub models: Vec<Value>,
    dropped: Vec<Value>,
}

impl Forest {
    fn upward(&self, at: usize) -> Vec<usize> {
        std::iter::successors(Some(at), |it| self.groups[*it].parent).collect()
    }

    fn declared(&self, at: usize, slug: &Value) -> Vec<Value> {
        let models = self.groups[at].models.iter().filter(|it| it["slug"] == *slug);
        let lists = models.flat_map(|it| [&it["rate_limits"], &it["usage_limits"]]);
        lists.flat_map(|list| list.as_array().unwrap().clone()).collect()
    }

    /// Each limit with the group that declares it, nearest first.
    pub fn in_force(&self, at: usize, slug: &Value) -> Vec<(usize, Value)> {
        let mut found: Vec<(usize, Value)> = Vec::new();
        for source in self.upward(at) {
            for limit in self.declared(source, slug) {
                if self.cascading || !found.iter().any(|(_, nearer)| same_tuple(nearer, &limit)) {
                    found.push((source, limit));
                }
            }
        }
        found
    }

    pub fn effective_models(&self, at: usize) -> Value {
        let effective = |slug: &Value| {
            let limits = self.in_force(at, slug).into_iter();
            let limits: Vec<_> =
                limits.map(|(from, it)| sourced(&it, &self.groups[from].id)).collect();
            model(&text(slug), &limits)
        };
        let is_lost = |slug: &Value| {
            self.in_force(at, slug).is_empty()
                && self.upward(at).iter().any(|&up| self.groups[up].dropped.contains(slug))
        };
        let slugs = self.groups[at].models.iter().map(|model| &model["slug"]);
        slugs.filter(|slug| !is_lost(slug)).map(effective).collect()
    }

    fn is_legal(&self) -> bool {
        let fits = |at: usize, slug: &Value| {
            self.declared(at, slug).iter().all(|own| {
                let rivals =
                    self.in_force(at, slug).into_iter().filter(|(_, it)| same_tuple(it, own));
                rivals
                    .map(|(_, it)| it["threshold"].as_u64())
                    .all(|it| own["threshold"].as_u64() <= it)
            })
        };
        (0..self.groups.len()).all(|at| SLUGS.iter().all(|slug| fits(at, &json!(slug))))
    }

    /// Creates a group here and on the server, if the rules allow it.
    pub async fn create(&mut self, world: &World, parent: Option<usize>, models: Vec<Value>) {
        let mode = if self.cascading { "CASCADING" } else { "INDEPENDENT" };
        let hierarchy = json!({"limit_enforcement": mode, "parent_group_id": parent.map(|it| &self.groups[it].id)});
        let at = self.groups.len();
        let reply =
            world.post("groups", new_group(&at.to_string(), json!(models), hierarchy)).await;
        let id = reply.body["id"].as_str().unwrap_or_default().to_owned();
        self.groups.push(Node { id, parent, models, dropped: Vec::new() });
        match (self.upward(at).len(), self.is_legal()) {
            (6, _) => reply.invalid("5 levels"),
            (_, false) => exceeds(reply),
            (_, true) => {
                return assert_eq!(reply.ok()["effective_models"], self.effective_models(at));
            }
        }
        self.groups.pop();
    }

    pub async fn update(&mut self, world: &World, at: usize, models: Vec<Value>) {
        let reply =
            world.patch(&format!("groups/{}", self.groups[at].id), json!({"models": models})).await;
        let before = std::mem::replace(&mut self.groups[at].models, models);
        if self.is_legal() {
            let Node { dropped, models, .. } = &mut self.groups[at];
            let limited = before.iter().filter(|old| **old != model(&text(&old["slug"]), &[]));
            dropped.extend(limited.map(|old| old["slug"].clone()));
            dropped.retain(|slug| models.iter().all(|model| model["slug"] != *slug));
            assert_eq!(reply.ok()["effective_models"], self.effective_models(at));
        } else {
            exceeds(reply);
            self.groups[at].models = before;
        }
    }
}

fn same_tuple(a: &Value, b: &Value) -> bool {
    (&a["type"], &a["unit"]) == (&b["type"], &b["unit"])
}
