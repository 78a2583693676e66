//! The calls that a client asks to admit as a gateway, and the reading of what they have spent.

use rand::RngExt;

use super::clock::Span;
use super::limit_invariants::{Reading, Spend};
use super::oracle::{Reserved, Tick};
use super::plans::{CALL, Limit};
use super::worker::{Worker, check_status};
use crate::support::*;

impl Worker {
    /// The clients' time and the true time, as a request leaves.
    pub fn begin(&self) -> (Tick, i64) {
        (self.known().tick(), self.world.time())
    }

    fn span_since(&self, sent: i64) -> Span {
        Span::new(sent, self.skew, self.world.time())
    }

    fn spend(&self, span: Span, is_call: bool, tokens: u64) -> Spend {
        Spend::new(span, self.known().tick(), is_call, tokens)
    }

    /// Its refusals name no group, so less can be said about them than about verify's.
    pub async fn forward_auth(&self, number: usize) -> Reply {
        let (start, sent) = self.begin();
        self.known().keys[number].has_asked = true;
        let request = self.world.forward_auth(&self.known().keys[number].text);
        let reply = self.world.send(request).await;
        let call = self.spend(self.span_since(sent), true, 0);
        let mut known = self.known();
        match (reply.status, reply.body["error"]["code"].as_str()) {
            (200, _) => {
                let verdict =
                    json!({"code": "VALID", "group_id": reply.headers["x-keyward-group"]});
                let group = known.check_verdict(number, start, &verdict);
                known.add_call(number, group, call);
            }
            (401, Some("REVOKED")) if known.ends_begun(number, start) > 0 => {}
            (403, Some("DISABLED")) | (429, Some("USAGE_EXCEEDED" | "RATE_LIMITED")) | (503, _) => {
            }
            _ => panic!("a fault read as {reply:?}"),
        }
        reply
    }

    /// Often with the key that was last admitted, since a customer's calls come in bursts.
    pub async fn verify(&mut self, picked: usize) -> Reply {
        let number = self.last_admitted.take().filter(|_| self.rng.random()).unwrap_or(picked);
        self.verify_key(number).await
    }

    pub async fn verify_key(&mut self, number: usize) -> Reply {
        self.known().keys[number].has_asked = true;
        let (start, sent) = self.begin();
        let key = self.known().keys[number].text.clone();
        // No two calls reserve, use or get back the same, so an amount says whose it is.
        let tokens = CALL + start;
        let reply = self.world.verify(json!({"key": key, "model": MODEL, "tokens": tokens})).await;
        check_status(&reply, false);
        if reply.status != 200 {
            return reply;
        }
        let group = self.known().check_verdict(number, start, &reply.body);
        if reply.body["valid"] == true {
            self.last_admitted = Some(number);
            let total =
                if self.rng.random_ratio(1, 3) { tokens + CALL / 2 } else { CALL / 2 - start };
            let call = self.spend(self.span_since(sent), true, tokens);
            let mut known = self.known();
            let (spend, text) =
                (known.add_call(number, group, call), text(&reply.body["reservation"]));
            let reserved = Reserved { key: number, group, spend, text, total };
            known.reservations.push(reserved);
        } else if let Some(unit) = reply.body["limit"]["unit"].as_str() {
            let kind = text(&reply.body["limit"]["type"]);
            self.known().note(format!("limit per {unit}"));
            self.known().note(format!("limit on {kind} {}", text(&reply.body["code"])));
            self.check_own_limit(number, group, &reply.body["limit"]);
        }
        reply
    }

    /// If the limit that refused a key in `group` is a key's, it has to be one of this key's.
    fn check_own_limit(&self, number: usize, group: usize, hit: &Value) {
        let Some(source) = hit["source_key"].as_str() else { return };
        let mut known = self.known();
        let key = &known.keys[number];
        let is_hit = |it: &Limit| {
            hit["type"] == it.kind && hit["unit"] == it.unit && hit["threshold"] == it.threshold
        };
        assert!(source == key.prefix && key.limits.iter().any(is_hit), "not its limit: {hit}");
        if key.admitted.iter().any(|&(spent_in, _)| spent_in != group) {
            known.note("key's limit after a move");
        }
        known.note(format!("key's limit on {}", text(&hit["type"])));
    }

    pub async fn read_usage(&self, group: usize) -> Reply {
        let (begun, sent) = self.begin();
        let path = format!("groups/{}/usage", self.known().groups[group].id);
        let reply = self.world.get(&path).await;
        let (span, mut known) = (self.span_since(sent), self.known());
        check_status(&reply, known.deletions_begun(group) > 0);
        if reply.status == 200 {
            let entries = reply.body["usage"][MODEL].as_array().unwrap().clone();
            let answered = known.tick();
            known.readings.push(Reading { group, span, begun, answered, entries });
        }
        reply
    }
}
