//! Items whose transaction has committed elsewhere, and that plain reads still see as they were.

use serde_json::{Value, json};

use super::Op;

/// Each item's address, and what it was before: null if it is new.
#[derive(Default)]
pub struct Torn(pub Vec<(Value, Value)>);

fn address(item: &Value) -> Value {
    json!({"pk": item["pk"], "sk": item["sk"]})
}

fn touched(op: &Op) -> Vec<Value> {
    let steps = match op.body["TransactItems"].as_array() {
        Some(steps) => steps.iter().flat_map(|step| step.as_object().unwrap().values()).collect(),
        None => vec![&op.body],
    };
    steps.iter().map(|step| address(step.get("Item").unwrap_or(&step["Key"]))).collect()
}

impl Torn {
    pub fn first_address(op: &Op) -> Value {
        touched(op).remove(0)
    }

    pub fn locks(&self, op: &Op) -> bool {
        (op.is_write() || op.name == "TransactGetItems")
            && self.0.iter().any(|(hidden, _)| touched(op).contains(hidden))
    }

    pub fn hide_in(&self, reply: &mut Value) {
        for list in ["/Items", &format!("/Responses/{}", super::TABLE)] {
            let Some(Value::Array(items)) = reply.pointer_mut(list) else { continue };
            for (hidden, before) in &self.0 {
                items
                    .iter_mut()
                    .filter(|item| address(item) == *hidden)
                    .for_each(|item| item.clone_from(before));
            }
            items.retain(|item| !item.is_null());
        }
    }
}
