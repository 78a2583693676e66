//! Builds prices and budgets, and reads balances through the API.

use super::{ApiRequest, ApiResponse, MODEL, TestApp, Value, json, text};

/// [`MODEL`] at 0.001 per input token and 0.002 per output token.
pub fn prices() -> Value {
    json!([{"slug": MODEL, "input_per_million": "1000", "output_per_million": "2000"}])
}

pub fn budgets(units_and_amounts: &[(&str, &str)]) -> Value {
    units_and_amounts.iter().map(|(unit, amount)| json!({"unit": unit, "amount": amount})).collect()
}

/// The named fields of `value`, as an array.
pub fn fields<const N: usize>(value: &Value, names: [&str; N]) -> Value {
    names.iter().map(|name| value[name].clone()).collect()
}

impl TestApp {
    pub async fn update_group(&self, group: &str, change: Value) -> Value {
        self.patch(&format!("groups/{group}"), change).await.ok()
    }

    /// Gives the group [`prices`] and these budgets.
    pub async fn set_budgets(&self, group: &str, units_and_amounts: &[(&str, &str)]) {
        let change = json!({"prices": prices(), "budgets": budgets(units_and_amounts)});
        self.update_group(group, change).await;
    }

    /// Returns a new group with [`prices`] and a `TOTAL` budget, and a key in it.
    pub async fn prepaid_customer(&self, amount: &str) -> (String, String) {
        let group = self.create_group(&[]).await;
        self.set_budgets(&group, &[("TOTAL", amount)]).await;
        let key = self.mint(&group).await;
        (group, key)
    }

    pub async fn add_credit(&self, group: &str, id: &str, amount: &str) -> ApiResponse {
        self.post("credits", json!({"group_id": group, "id": id, "amount": amount})).await
    }

    /// Verifies a call with this much input and at most this much output, and returns the verdict.
    pub async fn start_call(&self, key: &str, input: u64, max_output: u64) -> Value {
        let body = json!({"key": key, "model": MODEL, "input_tokens": input, "max_output_tokens": max_output});
        self.verify(body).await.ok()
    }

    /// Reports the usage of the call that `verdict` admitted. Calling it again is a retry.
    pub async fn finish_call(&self, verdict: &Value, input: u64, output: u64) -> ApiResponse {
        self.send_report(json!({
            "prefix": verdict["prefix"], "reservation": text(&verdict["reservation"]),
            "tokens": input + output, "input_tokens": input, "output_tokens": output,
        }))
        .await
    }

    /// Sends a report for [`MODEL`], under the request id `r` unless `body` has one.
    pub async fn send_report(&self, mut body: Value) -> ApiResponse {
        body["model"] = json!(MODEL);
        body.as_object_mut().unwrap().entry("request_id").or_insert(json!("r"));
        self.send(ApiRequest::new("POST", "usage").with_credential(&self.gateway).json(body)).await
    }

    pub async fn balances(&self, group: &str) -> Value {
        self.get(&format!("groups/{group}/budgets")).await.ok()["items"].take()
    }

    /// What the group's nearest budget has spent, holds and has left.
    pub async fn balance(&self, group: &str) -> Value {
        fields(&self.balances(group).await[0], ["spent", "held", "remaining"])
    }
}
