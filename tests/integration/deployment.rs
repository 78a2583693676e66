//! Checks that the SAM template's table and IAM policy match the code.

use std::collections::BTreeSet;

use yaml_rust2::{Yaml, YamlLoader};

use crate::support::*;

/// Converts YAML to JSON. A tag such as `!Ref` is dropped, which leaves its argument.
fn to_json(yaml: &Yaml) -> Value {
    match yaml {
        Yaml::Hash(map) => {
            map.iter().map(|(key, value)| (key.as_str().unwrap(), to_json(value))).collect()
        }
        Yaml::Array(items) => items.iter().map(to_json).collect(),
        Yaml::Boolean(value) => json!(value),
        Yaml::Integer(value) => json!(value),
        other => json!(other.as_str().unwrap()),
    }
}

fn template_resources() -> Value {
    let template = std::fs::read_to_string(project_file("template.yaml")).unwrap();
    to_json(&YamlLoader::load_from_str(&template).unwrap()[0]["Resources"])
}

#[tokio::test(flavor = "multi_thread")]
async fn table_create_matches_the_templates_table() {
    let dynamo = DynamoProxy::start().await;
    let shell = Shell::new().with(aws_variables(&dynamo.endpoint));
    let create = || tokio::task::block_in_place(|| shell.run("table create --json").ok());
    assert_eq!(create(), json!({"table": TABLE, "created": true}));

    let mut requested = serde_json::Map::new();
    for op in dynamo.take_ops().into_iter().filter(|op| !op.name.starts_with("Describe")) {
        requested.extend(op.body.as_object().unwrap().clone());
    }
    requested.remove("TableName");
    let table = &template_resources()["Table"];
    assert_eq!(json!(requested), table["Properties"]);
    assert_eq!([&table["DeletionPolicy"], &table["UpdateReplacePolicy"]], ["Retain", "Retain"]);
    assert_eq!(create(), json!({"table": TABLE, "created": false}));
}

#[tokio::test]
async fn the_iam_policy_allows_exactly_what_the_function_sends() {
    const ARN: &str =
        "arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${Name}";
    let resources = template_resources();
    let function = &resources["Function"]["Properties"];
    let mut needed = BTreeSet::new();
    for (_, op) in dynamo_ops_of_every_route().await {
        let index = op.body["IndexName"].as_str().map(|name| format!("/index/{name}"));
        let table = &function["Environment"]["Variables"]["KEYWARD_TABLE"];
        let resource = json!([ARN.to_owned() + &index.unwrap_or_default(), {"Name": table}]);
        // IAM authorises a transaction by its actions: Put needs PutItem, and so on.
        let steps = op.body["TransactItems"].as_array().map(|steps| {
            steps
                .iter()
                .flat_map(|step| step.as_object().unwrap().keys())
                .map(|action| format!("{action}Item"))
                .collect()
        });
        let actions: Vec<String> = steps.unwrap_or(vec![op.name]);
        needed.extend(actions.iter().map(|action| format!("dynamodb:{action} on {resource}")));
    }
    needed.extend(
        ["CreateLogStream", "PutLogEvents"].map(|action| format!(r#"logs:{action} on "Logs.Arn""#)),
    );

    let role = &resources["Role"]["Properties"];
    assert_eq!(function["Role"], "Role.Arn");
    assert!(role["ManagedPolicyArns"].is_null() && role["Policies"][1].is_null());
    let mut allowed = BTreeSet::new();
    for statement in role["Policies"][0]["PolicyDocument"]["Statement"].as_array().unwrap() {
        let actions = statement["Action"].as_array().unwrap().iter();
        allowed
            .extend(actions.map(|action| format!("{} on {}", text(action), statement["Resource"])));
    }
    assert_eq!(allowed, needed);
}
