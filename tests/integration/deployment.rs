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
async fn the_functions_role_allows_exactly_what_it_sends() {
    let ops = dynamo_ops_of_every_route().await.into_iter().map(|(_, op)| op);
    assert_role_allows_exactly("Function", "Role", ops);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_authorizers_role_allows_exactly_what_it_sends() {
    let app = TestApp::new().await;
    let ((billed, billed_key), (deleted, deleted_key)) =
        (app.prepaid_customer("1").await, app.prepaid_customer("1").await);
    app.update_group(&billed, json!({"prices": [{"slug": MODEL, "per_request": 1}]})).await;
    app.delete(&format!("groups/{deleted}")).await.ok();
    app.dynamo.take_ops();
    let mut lambda = LambdaRuntime::start_authorizer(&app, MODEL).await;
    for (key, code) in [(billed_key, "VALID"), (deleted_key, "REVOKED")] {
        let (_, reply) = lambda.invoke(&authorizer_event("http", &key).to_string()).await;
        assert_eq!(reply["context"]["code"], code);
    }
    assert_role_allows_exactly("Authorizer", "AuthorizerRole", app.dynamo.take_ops());
}

fn assert_role_allows_exactly(function: &str, role: &str, ops: impl IntoIterator<Item = DynamoOp>) {
    const ARN: &str =
        "arn:${AWS::Partition}:dynamodb:${AWS::Region}:${AWS::AccountId}:table/${Name}";
    let resources = template_resources();
    let function = &resources[function]["Properties"];
    let mut needed = BTreeSet::new();
    for op in ops {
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

    assert_eq!(function["Role"], format!("{role}.Arn"));
    let role = &resources[role]["Properties"];
    assert!(role["ManagedPolicyArns"].is_null() && role["Policies"][1].is_null());
    let mut allowed = BTreeSet::new();
    for statement in role["Policies"][0]["PolicyDocument"]["Statement"].as_array().unwrap() {
        let actions = statement["Action"].as_array().unwrap().iter();
        allowed
            .extend(actions.map(|action| format!("{} on {}", text(action), statement["Resource"])));
    }
    assert_eq!(allowed, needed);
}
