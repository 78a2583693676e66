//! A simulated client, which sends random requests and checks each response against the oracle. Its
//! group and key operations are here, and the metered ones are in `admission` and `reports`.

use std::sync::{Arc, Mutex, MutexGuard};

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IteratorRandom;

use super::limit_sets::{self, CUSTOMER_LIMITS, KEY_LIMITS, Limit};
use super::oracle::{EntityStatus, Oracle};
use crate::support::*;

pub struct Worker {
    pub app: TestApp,
    /// A second instance, for duplicate and retried reports.
    pub other: TestApp,
    pub oracle: Arc<Mutex<Oracle>>,
    pub rng: StdRng,
    /// The number of prefixes that all workers compete for.
    pub prefixes: usize,
    /// The skew of its instance's clock, in milliseconds.
    pub skew: i64,
    pub last_admitted: Option<usize>,
}

#[derive(Clone, Copy)]
enum Entity {
    Key(usize),
    Group(usize),
}

impl Entity {
    fn status(self, oracle: &mut Oracle) -> &mut EntityStatus {
        match self {
            Self::Key(number) => &mut oracle.keys[number].status,
            Self::Group(number) => &mut oracle.groups[number].status,
        }
    }

    fn path(self, oracle: &Oracle) -> String {
        match self {
            Self::Key(number) => format!("api_keys?prefix={}", oracle.keys[number].prefix),
            Self::Group(number) => format!("groups/{}", oracle.groups[number].id),
        }
    }

    fn removals_begun(self, oracle: &Oracle, start: u64) -> usize {
        match self {
            Self::Key(number) => oracle.removals_begun(number, start),
            Self::Group(number) => oracle.deletions_begun(number),
        }
    }
}

/// Asserts that a fault surfaces only as a 503. A 404 is accepted only if `may_be_missing`.
#[track_caller]
pub fn assert_plausible_status(response: &ApiResponse, may_be_missing: bool) {
    let is_possible =
        [200, 503].contains(&response.status) || (response.status == 404 && may_be_missing);
    assert!(is_possible, "a fault surfaced as {response:?}");
}

impl Worker {
    pub fn oracle(&self) -> MutexGuard<'_, Oracle> {
        self.oracle.lock().unwrap()
    }

    /// Picks an index below `count`. Half the time it is one of the newest, so that requests
    /// contend however long the run is.
    pub fn pick(&mut self, count: usize) -> Option<usize> {
        let first = if self.rng.random() { count.saturating_sub(8) } else { 0 };
        (count > 0).then(|| self.rng.random_range(first..count))
    }

    pub async fn step(&mut self) {
        let [keys, groups] = {
            let oracle = self.oracle();
            [oracle.keys.len(), oracle.groups.len()]
        };
        let (key, group) = (self.pick(keys), self.pick(groups).unwrap());
        let (name, response) = match (self.rng.random_range(0..100), key) {
            (0..4, _) => ("create", self.create(group).await),
            (4, _) if group > 0 => ("delete", self.revoke_or_delete(Entity::Group(group)).await),
            (5, _) if group > 0 => ("pause", self.pause(Entity::Group(group), true).await),
            (6..9, _) if group > 0 => ("resume", self.pause(Entity::Group(group), false).await),
            (9..13, Some(key)) => ("revoke", self.revoke_or_delete(Entity::Key(key)).await),
            (13..16, Some(key)) => ("pause", self.pause(Entity::Key(key), true).await),
            (16..20, Some(key)) => ("resume", self.pause(Entity::Key(key), false).await),
            (20..25, Some(key)) => ("move", self.move_key(key, group).await),
            (25..30, Some(key)) => ("report", self.report(key).await),
            (30..38, Some(_)) if !self.oracle().reservations.is_empty() => {
                ("settle", self.settle().await)
            }
            (38..41, _) if group > 0 => ("change limits", self.change_limits(group).await),
            (41..49, Some(key)) => ("forward", self.forward_auth(key).await),
            (49..74, Some(key)) => ("verify", self.verify_and_move(key).await),
            (74..76, _) if group > 0 => ("usage", self.read_usage(group).await),
            (76..85, _) => ("adopt", self.adopt(key, group).await),
            _ => ("register", self.register(group).await),
        };
        let code =
            response.body.get("error").unwrap_or(&response.body)["code"].as_str().unwrap_or("OK");
        self.oracle().record_outcome(format!("{name} {code}"));
    }

    /// Returns the `models` and `plan_group_id` of a group that is to have `limits`. They are split at
    /// random between it and a plan, which must make no difference to what it is admitted.
    ///
    /// The second model is never called. Its limit only exercises the check against ancestors'
    /// limits.
    fn declare(&mut self, limits: &[Limit]) -> (Value, Option<String>) {
        let oracle = self.oracle.lock().unwrap();
        let plans = oracle.plans.iter().filter(|plan| plan.limits == limits);
        let plan = plans.map(Some).chain([None]).choose(&mut self.rng).unwrap();
        let own = plan.map_or(limits.len(), |plan| self.rng.random_range(plan.overrides..=1));
        let tier = [limit("TOKEN", "DAY", self.rng.random_range(0..10))];
        let models =
            json!([model(MODEL, &limit_sets::as_json(&limits[..own])), model("lab/tiered", &tier)]);
        (models, plan.map(|plan| plan.id.clone()))
    }

    async fn change_limits(&mut self, group: usize) -> ApiResponse {
        let drops_the_slug = self.rng.random_ratio(1, 4);
        let limits = self.oracle().groups[group].limits.clone();
        let (models, plan) = self.declare(&limits);
        let models = if drops_the_slug { json!([models[0]]) } else { models };
        let path = Entity::Group(group).path(&self.oracle());
        let response =
            self.app.patch(&path, json!({"models": models, "plan_group_id": plan})).await;
        if response.body["code"] != "EXCEEDS_PARENT_LIMIT" {
            assert_plausible_status(&response, self.oracle().deletions_begun(group) > 0);
        }
        response
    }

    async fn create(&mut self, near: usize) -> ApiResponse {
        let parent = if self.oracle().lineage(near).len() == 2 { near } else { 0 };
        let id = self.oracle().groups[parent].id.clone();
        // Workers that create a group at about the same time use the same external id.
        let customer = format!("customer-{}", self.oracle().tick() / 16);
        let limits = CUSTOMER_LIMITS[self.rng.random_range(0..CUSTOMER_LIMITS.len())];
        let (models, plan) = self.declare(limits);
        let mut body = group_body(&customer, models, json!({"parent_group_id": id}));
        body["plan_group_id"] = json!(plan);
        let response = self.app.post("groups", body).await;
        let mut oracle = self.oracle();
        if !["EXTERNAL_ID_TAKEN", "EXCEEDS_PARENT_LIMIT"]
            .iter()
            .any(|code| response.body["code"] == *code)
        {
            assert_plausible_status(&response, oracle.deletions_begun(parent) > 0);
        }
        if response.status == 200 {
            oracle.add_group(&response.body, Some(parent), limits);
        }
        response
    }

    /// Sends a request that claims a prefix or digest, and asserts that at most one claim succeeds.
    async fn claim(
        &self,
        name: String,
        group: usize,
        request: impl AsyncFn(&str) -> ApiResponse,
    ) -> ApiResponse {
        self.oracle().claims.entry(name.clone()).or_default().0 += 1;
        let id = self.oracle().groups[group].id.clone();
        let response = request(&id).await;
        let mut oracle = self.oracle();
        let (tries, is_owned) = oracle.claims.get_mut(&name).unwrap();
        match response.status {
            200 => assert!(!std::mem::replace(is_owned, true), "a prefix has two owners"),
            400 => assert!(*tries > 1, "a fault surfaced as {response:?}"),
            _ => assert_plausible_status(&response, oracle.deletions_begun(group) > 0),
        }
        response
    }

    async fn register(&mut self, group: usize) -> ApiResponse {
        let key =
            format!("{}{}", key(self.rng.random_range(0..self.prefixes)), self.rng.random::<u64>());
        let limits = KEY_LIMITS[self.rng.random_range(0..KEY_LIMITS.len())];
        let (app, body) =
            (self.app.clone(), limit_sets::with_key_limits(json!({"key": key}), limits));
        let register = async move |id: &str| app.send(app.registration(id, body.to_string())).await;
        let response = self.claim(prefix(&key), group, register).await;
        if response.status == 200 {
            self.oracle().add_key(key.clone(), prefix(&key), group, limits);
        }
        response
    }

    /// Adopts a new key, or one that is already revoked and must stay revoked.
    async fn adopt(&mut self, near: Option<usize>, group: usize) -> ApiResponse {
        let revoked = near.filter(|&index| self.oracle().keys[index].status.removed_at.is_some());
        let key = match revoked {
            Some(index) => self.oracle().keys[index].text.clone(),
            None => format!("short-key-{:09}", self.rng.random_range(0..self.prefixes)),
        };
        let limits = KEY_LIMITS[self.rng.random_range(0..KEY_LIMITS.len())];
        let body = limit_sets::with_key_limits(json!({"digest": digest("sha256", &key)}), limits);
        let app = self.app.clone();
        let adopt = async move |id: &str| app.send(app.adoption(id, body.clone())).await;
        let response = self.claim(key.clone(), group, adopt).await;
        if response.status == 200 && revoked.is_none() {
            self.oracle().add_key(key, text(&response.body["prefix"]), group, limits);
        }
        response
    }

    async fn revoke_or_delete(&self, entity: Entity) -> ApiResponse {
        let start = self.oracle().tick();
        entity.status(&mut self.oracle()).removals_begun += 1;
        let path = entity.path(&self.oracle());
        let response = match path.split_once('=') {
            Some((_, prefix)) => self.app.revoke(prefix).await,
            None => self.app.delete(&path).await,
        };
        let mut oracle = self.oracle();
        assert_plausible_status(&response, entity.removals_begun(&oracle, start) > 1);
        let (now, status) = (oracle.tick(), entity.status(&mut oracle));
        if response.status == 200 {
            assert!(
                !std::mem::replace(&mut status.removal_acknowledged, true),
                "a removal was acknowledged twice"
            );
        }
        // A 404 also proves that it is gone.
        if response.status != 503 {
            status.removed_at.get_or_insert(now);
        }
        response
    }

    async fn pause(&self, entity: Entity, paused: bool) -> ApiResponse {
        let (start, path) = {
            let mut oracle = self.oracle();
            let start = oracle.tick();
            entity.status(&mut oracle).paused.begin(paused, start);
            (start, entity.path(&oracle))
        };
        let response = self.app.patch(&path, json!({"enabled": !paused})).await;
        let mut oracle = self.oracle();
        assert_plausible_status(&response, entity.removals_begun(&oracle, start) > 0);
        let now = oracle.tick();
        entity.status(&mut oracle).paused.finish(start, now, response.status == 200);
        response
    }

    /// Verifies a key. If it was charged against its own limits, usually moves it and verifies it
    /// again, which checks that its counter moved with it.
    async fn verify_and_move(&mut self, picked: usize) -> ApiResponse {
        let response = self.verify(picked).await;
        let limited = self.last_admitted.filter(|&key| !self.oracle().keys[key].limits.is_empty());
        if let Some(key) = limited.filter(|_| self.rng.random_ratio(3, 4)) {
            let live: Vec<usize> = {
                let oracle = self.oracle();
                (0..oracle.groups.len())
                    .filter(|&index| oracle.deletions_begun(index) == 0)
                    .collect()
            };
            let group = live[self.rng.random_range(0..live.len())];
            self.move_key(key, group).await;
            self.last_admitted = None;
            self.verify_key(key).await;
        }
        response
    }

    async fn move_key(&self, key: usize, group: usize) -> ApiResponse {
        let (start, path, id) = {
            let mut oracle = self.oracle();
            let start = oracle.tick();
            oracle.keys[key].group.begin(group, start);
            (start, Entity::Key(key).path(&oracle), oracle.groups[group].id.clone())
        };
        let response = self.app.patch(&path, json!({"group_id": id})).await;
        let mut oracle = self.oracle();
        assert_plausible_status(&response, oracle.removals_begun(key, start) > 0);
        let now = oracle.tick();
        oracle.keys[key].group.finish(start, now, response.status == 200);
        response
    }
}
