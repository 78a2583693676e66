use crate::support::*;

#[tokio::test]
async fn every_read_but_the_key_list_is_consistent_and_every_write_conditional() {
    for (template, op) in dynamo_ops_of_every_route().await {
        let holds = match op.name.as_str() {
            "BatchGetItem" => op.body["RequestItems"][TABLE]["ConsistentRead"] == true,
            "Query" if op.body["IndexName"].is_string() => template == "groups/{group_id}/api_keys",
            "Query" => op.body["ConsistentRead"] == true,
            "TransactGetItems" => op.body["TransactItems"][0]["Get"].is_object(),
            "TransactWriteItems" => {
                let steps = op.body["TransactItems"].as_array().unwrap().iter();
                steps
                    .flat_map(|it| it.as_object().unwrap().values())
                    .all(|it| it["ConditionExpression"].is_string())
            }
            _ => op.body["ConditionExpression"].is_string(),
        };
        assert!(holds, "{template}: {op:?}");
    }
}
