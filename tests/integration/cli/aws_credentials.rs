//! The operator commands with AWS credential providers and permissions like a real account's.

use axum::http::{HeaderMap, StatusCode};
use tokio::task::block_in_place;

use crate::support::*;

/// A shell with its own home directory and AWS profile, and no access keys in its environment.
fn shell_for(endpoint: &str, profile: &str) -> Shell {
    let shell = Shell::new();
    std::fs::create_dir_all(shell.path(".aws/login/cache")).unwrap();
    shell.write(".aws/config", format!("[default]\n{profile}\n"));
    let variables =
        aws_variables(endpoint).into_iter().filter(|(name, _)| !name.contains("ACCESS_KEY"));
    shell
        .with(variables)
        .with([("HOME", shell.path("").display())])
        .with([("PATH", "/usr/bin:/bin"), ("AWS_ENDPOINT_URL", endpoint)])
}

#[cfg(unix)]
#[tokio::test(flavor = "multi_thread")]
async fn credential_process_runs_once_when_slow_and_its_failure_is_reported() {
    let app = TestApp::new().await;
    let shell = shell_for(&app.dynamo.endpoint, "credential_process = sh process.sh");
    let credentials = json!({"Version": 1, "AccessKeyId": "local", "SecretAccessKey": "local"});
    shell.write("process.sh", format!("echo started >> starts; sleep 3; echo '{credentials}'"));
    block_in_place(|| shell.run("workspace list")).exits(0);
    assert_eq!(std::fs::read_to_string(shell.path("starts")).unwrap(), "started\n");

    shell.write("process.sh", "echo wrong code >&2; exit 1");
    block_in_place(|| shell.run("workspace list"))
        .fails(1, "cannot get AWS credentials")
        .fails(1, "wrong code")
        .never_prints("DynamoDB")
        .never_prints("u000a");
}

#[tokio::test(flavor = "multi_thread")]
async fn aws_login_profile_is_supported() {
    const SESSION: &str = "arn:aws:iam::123456789012:user/operator";
    let app = TestApp::new().await;
    let shell = shell_for(&app.dynamo.endpoint, &format!("login_session = {SESSION}"));
    let token = json!({
        "accessToken": {
            "accessKeyId": "local", "secretAccessKey": "local", "sessionToken": "local",
            "accountId": "123456789012", "expiresAt": "2099-01-01T00:00:00Z",
        },
        "tokenType": "aws_sigv4", "refreshToken": "unused", "identityToken": "unused",
        "clientId": "unused", "dpopKey": "unused",
    });
    shell.write(&format!(".aws/login/cache/{}.json", digest("sha256", SESSION)), token.to_string());
    assert_eq!(block_in_place(|| shell.run("workspace list --json")).ok()[0]["id"], app.workspace);
}

#[tokio::test(flavor = "multi_thread")]
async fn unresponsive_credential_provider_times_out() {
    let silent = serve(axum::Router::new().fallback(std::future::pending::<()>)).await;
    let shell = shell_for(&silent, "").with([("AWS_CONTAINER_CREDENTIALS_FULL_URI", &silent)]);
    block_in_place(|| shell.run("workspace list"))
        .fails(1, "cannot get AWS credentials")
        .fails(1, "no response within 5s");
}

#[tokio::test(flavor = "multi_thread")]
async fn missing_permission_is_reported_as_access_denied_not_as_a_timeout() {
    let deny = async |headers: HeaderMap| match headers["x-amz-target"]
        .to_str()
        .unwrap()
        .split_once('.')
        .unwrap()
        .1
    {
        "CreateTable" => (StatusCode::OK, "{}".to_owned()),
        action => {
            let denial = json!({"__type": "com.amazon.coral.service#AccessDeniedException", "Message": format!("not authorized to perform dynamodb:{action}")});
            (StatusCode::BAD_REQUEST, denial.to_string())
        }
    };
    let shell = Shell::new().with(aws_variables(&serve(axum::Router::new().fallback(deny)).await));
    block_in_place(|| shell.run("table create"))
        .fails(1, "AccessDeniedException: not authorized to perform dynamodb:DescribeTable");
}
