//! Checks that the store uses strongly consistent reads and conditional writes.

use crate::support::*;

#[tokio::test]
async fn reads_are_consistent_except_the_key_list_and_writes_are_conditional() {
    for (template, op) in dynamo_ops_of_every_route().await {
        let is_safe = match op.name.as_str() {
            "BatchGetItem" => op.body["RequestItems"][TABLE]["ConsistentRead"] == true,
            "Query" if op.body["IndexName"].is_string() => template == "groups/{group_id}/api_keys",
            "Query" => op.body["ConsistentRead"] == true,
            "TransactGetItems" => op.body["TransactItems"][0]["Get"].is_object(),
            "TransactWriteItems" => {
                let steps = op.body["TransactItems"].as_array().unwrap().iter();
                steps
                    .flat_map(|step| step.as_object().unwrap().values())
                    .all(|action| action["ConditionExpression"].is_string())
            }
            _ => op.body["ConditionExpression"].is_string(),
        };
        assert!(is_safe, "{template}: {op:?}");
    }
}
