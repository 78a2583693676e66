//! One client, which sends random requests and checks each answer against what is known. Those
//! that manage groups and keys are here, and those that spend are in `gateway` and `reports`.

use std::sync::{Arc, Mutex, MutexGuard};

use rand::RngExt;
use rand::rngs::StdRng;

use super::oracle::{Knowledge, Life};
use super::plans::{self, CUSTOMERS, KEYS, Limit};
use crate::support::*;

pub struct Worker {
    pub world: World,
    /// Another instance, for a report's twins and retries.
    pub other: World,
    pub known: Arc<Mutex<Knowledge>>,
    pub rng: StdRng,
    pub prefixes: usize,
    /// Of its instance's clock.
    pub skew: i64,
    pub last_admitted: Option<usize>,
}

#[derive(Clone, Copy)]
enum Subject {
    Key(usize),
    Group(usize),
}

impl Subject {
    fn life(self, known: &mut Knowledge) -> &mut Life {
        match self {
            Self::Key(number) => &mut known.keys[number].life,
            Self::Group(number) => &mut known.groups[number].life,
        }
    }

    fn path(self, known: &Knowledge) -> String {
        match self {
            Self::Key(number) => format!("api_keys?prefix={}", known.keys[number].prefix),
            Self::Group(number) => format!("groups/{}", known.groups[number].id),
        }
    }

    fn ends_begun(self, known: &Knowledge, start: u64) -> usize {
        match self {
            Self::Key(number) => known.ends_begun(number, start),
            Self::Group(number) => known.deletions_begun(number),
        }
    }
}

/// A refusal has to have a reason other than a fault.
#[track_caller]
pub fn check_status(reply: &Reply, may_be_missing: bool) {
    let is_possible = [200, 503].contains(&reply.status) || (reply.status == 404 && may_be_missing);
    assert!(is_possible, "a fault read as {reply:?}");
}

impl Worker {
    pub fn known(&self) -> MutexGuard<'_, Knowledge> {
        self.known.lock().unwrap()
    }

    /// Half the time one of the newest, so that requests meet however long the run is.
    pub fn pick(&mut self, count: usize) -> Option<usize> {
        let first = if self.rng.random() { count.saturating_sub(8) } else { 0 };
        (count > 0).then(|| self.rng.random_range(first..count))
    }

    pub async fn step(&mut self) {
        let [keys, groups] = {
            let known = self.known();
            [known.keys.len(), known.groups.len()]
        };
        let (key, group) = (self.pick(keys), self.pick(groups).unwrap());
        let (name, reply) = match (self.rng.random_range(0..100), key) {
            (0..4, _) => ("create", self.create(group).await),
            (4, _) if group > 0 => ("delete", self.end(Subject::Group(group)).await),
            (5, _) if group > 0 => ("pause", self.pause(Subject::Group(group), true).await),
            (6..9, _) if group > 0 => ("resume", self.pause(Subject::Group(group), false).await),
            (9..13, Some(key)) => ("revoke", self.end(Subject::Key(key)).await),
            (13..16, Some(key)) => ("pause", self.pause(Subject::Key(key), true).await),
            (16..20, Some(key)) => ("resume", self.pause(Subject::Key(key), false).await),
            (20..25, Some(key)) => ("move", self.relocate(key, group).await),
            (25..30, Some(key)) => ("report", self.report(key).await),
            (30..38, Some(_)) if !self.known().reservations.is_empty() => {
                ("settle", self.settle().await)
            }
            (38..41, _) if group > 0 => ("retier", self.retier(group).await),
            (41..49, Some(key)) => ("forward", self.forward_auth(key).await),
            (49..74, Some(key)) => ("verify", self.verify_and_move(key).await),
            (74..76, _) if group > 0 => ("usage", self.read_usage(group).await),
            (76..85, _) => ("adopt", self.adopt(key, group).await),
            _ => ("register", self.register(group).await),
        };
        let code = reply.body.get("error").unwrap_or(&reply.body)["code"].as_str().unwrap_or("OK");
        self.known().note(format!("{name} {code}"));
    }

    /// Nobody calls the second model. Its limit only has to stay within the ancestors'.
    fn models(&mut self, plan: &[Limit]) -> Value {
        let tier = [limit("TOKEN", "DAY", self.rng.random_range(0..10))];
        json!([model(MODEL, &plans::as_json(plan)), model("lab/tiered", &tier)])
    }

    async fn retier(&mut self, group: usize) -> Reply {
        let drops_the_slug = self.rng.random_ratio(1, 4);
        let plan = self.known().groups[group].limits.clone();
        let models = self.models(&plan);
        let models = if drops_the_slug { json!([models[0]]) } else { models };
        let path = Subject::Group(group).path(&self.known());
        let reply = self.world.patch(&path, json!({"models": models})).await;
        if reply.body["code"] != "EXCEEDS_PARENT_LIMIT" {
            check_status(&reply, self.known().deletions_begun(group) > 0);
        }
        reply
    }

    async fn create(&mut self, near: usize) -> Reply {
        let parent = if self.known().upward(near).len() == 2 { near } else { 0 };
        let id = self.known().groups[parent].id.clone();
        // Workers that create at about the same time ask for the same external id.
        let customer = format!("customer-{}", self.known().tick() / 16);
        let plan = CUSTOMERS[self.rng.random_range(0..CUSTOMERS.len())];
        let body = new_group(&customer, self.models(plan), json!({"parent_group_id": id}));
        let reply = self.world.post("groups", body).await;
        let mut known = self.known();
        if !["EXTERNAL_ID_TAKEN", "EXCEEDS_PARENT_LIMIT"]
            .iter()
            .any(|code| reply.body["code"] == *code)
        {
            check_status(&reply, known.deletions_begun(parent) > 0);
        }
        if reply.status == 200 {
            known.add_group(&reply.body, Some(parent), plan);
        }
        reply
    }

    async fn claim(
        &self,
        name: String,
        group: usize,
        request: impl AsyncFn(&str) -> Reply,
    ) -> Reply {
        self.known().claims.entry(name.clone()).or_default().0 += 1;
        let id = self.known().groups[group].id.clone();
        let reply = request(&id).await;
        let mut known = self.known();
        let (tries, is_owned) = known.claims.get_mut(&name).unwrap();
        match reply.status {
            200 => assert!(!std::mem::replace(is_owned, true), "a prefix has two owners"),
            400 => assert!(*tries > 1, "a fault read as {reply:?}"),
            _ => check_status(&reply, known.deletions_begun(group) > 0),
        }
        reply
    }

    async fn register(&mut self, group: usize) -> Reply {
        let key =
            format!("{}{}", key(self.rng.random_range(0..self.prefixes)), self.rng.random::<u64>());
        let plan = KEYS[self.rng.random_range(0..KEYS.len())];
        let (world, body) = (self.world.clone(), plans::restrict(json!({"key": key}), plan));
        let register =
            async move |id: &str| world.send(world.registration(id, body.to_string())).await;
        let reply = self.claim(prefix(&key), group, register).await;
        if reply.status == 200 {
            self.known().add_key(key.clone(), prefix(&key), group, plan);
        }
        reply
    }

    /// A new key, or else one that has ended, which has to stay so.
    async fn adopt(&mut self, near: Option<usize>, group: usize) -> Reply {
        let ended = near.filter(|&at| self.known().keys[at].life.ended.is_some());
        let key = match ended {
            Some(at) => self.known().keys[at].text.clone(),
            None => format!("short-key-{:09}", self.rng.random_range(0..self.prefixes)),
        };
        let plan = KEYS[self.rng.random_range(0..KEYS.len())];
        let body = plans::restrict(json!({"digest": digest("sha256", &key)}), plan);
        let world = self.world.clone();
        let adopt = async move |id: &str| world.send(world.adoption(id, body.clone())).await;
        let reply = self.claim(key.clone(), group, adopt).await;
        if reply.status == 200 && ended.is_none() {
            self.known().add_key(key, text(&reply.body["prefix"]), group, plan);
        }
        reply
    }

    async fn end(&self, subject: Subject) -> Reply {
        let start = self.known().tick();
        subject.life(&mut self.known()).ends_begun += 1;
        let path = subject.path(&self.known());
        let reply = match path.split_once('=') {
            Some((_, prefix)) => self.world.revoke(prefix).await,
            None => self.world.delete(&path).await,
        };
        let mut known = self.known();
        check_status(&reply, subject.ends_begun(&known, start) > 1);
        let (now, life) = (known.tick(), subject.life(&mut known));
        if reply.status == 200 {
            assert!(!std::mem::replace(&mut life.end_acknowledged, true), "ended twice");
        }
        // A 404 tells its caller that there is nothing left to end.
        if reply.status != 503 {
            life.ended.get_or_insert(now);
        }
        reply
    }

    async fn pause(&self, subject: Subject, paused: bool) -> Reply {
        let (start, path) = {
            let mut known = self.known();
            let start = known.tick();
            subject.life(&mut known).paused.begin(paused, start);
            (start, subject.path(&known))
        };
        let reply = self.world.patch(&path, json!({"enabled": !paused})).await;
        let mut known = self.known();
        check_status(&reply, subject.ends_begun(&known, start) > 0);
        let now = known.tick();
        subject.life(&mut known).paused.finish(start, now, reply.status == 200);
        reply
    }

    /// A key that has just spent against limits of its own is often moved, and then calls again.
    /// That shows whether its count moved with it.
    async fn verify_and_move(&mut self, picked: usize) -> Reply {
        let reply = self.verify(picked).await;
        let limited = self.last_admitted.filter(|&key| !self.known().keys[key].limits.is_empty());
        if let Some(key) = limited.filter(|_| self.rng.random_ratio(3, 4)) {
            let live: Vec<usize> = {
                let known = self.known();
                (0..known.groups.len()).filter(|&at| known.deletions_begun(at) == 0).collect()
            };
            let group = live[self.rng.random_range(0..live.len())];
            self.relocate(key, group).await;
            self.last_admitted = None;
            self.verify_key(key).await;
        }
        reply
    }

    async fn relocate(&self, key: usize, group: usize) -> Reply {
        let (start, path, id) = {
            let mut known = self.known();
            let start = known.tick();
            known.keys[key].group.begin(group, start);
            (start, Subject::Key(key).path(&known), known.groups[group].id.clone())
        };
        let reply = self.world.patch(&path, json!({"group_id": id})).await;
        let mut known = self.known();
        check_status(&reply, known.ends_begun(key, start) > 0);
        let now = known.tick();
        known.keys[key].group.finish(start, now, reply.status == 200);
        reply
    }
}
