//! Simulates a partially visible (torn) transaction: it has committed, but non-transactional reads
//! still return an item's old value.

use serde_json::{Value, json};

use super::DynamoOp;

/// Each hidden item's primary key and old value, which is null for a new item.
#[derive(Default)]
pub struct TornItems(pub Vec<(Value, Value)>);

fn primary_key(item: &Value) -> Value {
    json!({"pk": item["pk"], "sk": item["sk"]})
}

fn touched_keys(op: &DynamoOp) -> Vec<Value> {
    let steps = match op.body["TransactItems"].as_array() {
        Some(steps) => steps.iter().flat_map(|step| step.as_object().unwrap().values()).collect(),
        None => vec![&op.body],
    };
    steps.iter().map(|step| primary_key(step.get("Item").unwrap_or(&step["Key"]))).collect()
}

impl TornItems {
    pub fn first_key(op: &DynamoOp) -> Value {
        touched_keys(op).remove(0)
    }

    pub fn locks(&self, op: &DynamoOp) -> bool {
        (op.is_write() || op.name == "TransactGetItems")
            && self.0.iter().any(|(hidden, _)| touched_keys(op).contains(hidden))
    }

    pub fn hide_in(&self, response: &mut Value) {
        for list in ["/Items", &format!("/Responses/{}", super::TABLE)] {
            let Some(Value::Array(items)) = response.pointer_mut(list) else { continue };
            for (hidden, before) in &self.0 {
                items
                    .iter_mut()
                    .filter(|item| primary_key(item) == *hidden)
                    .for_each(|item| item.clone_from(before));
            }
            items.retain(|item| !item.is_null());
        }
    }
}
