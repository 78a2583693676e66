//! `keyward dev` and `keyward invoke`: durability, startup errors and isolation from deployed
//! tables.

use crate::support::*;

#[test]
fn every_acknowledged_key_survives_kill_9() {
    let shell = Shell::new();
    let dev = DevServer::start_in(&shell);
    assert!(dev.url.starts_with("http://127.0.0.1:"));
    assert!(text(&dev.ready["dynamodb_endpoint"]).starts_with("http://127.0.0.1:"));
    let (client, before) = (dev.shell.clone(), dev.ready.clone());
    let register = format!("register --group {}", dev.group);

    let (acknowledge, acknowledged) = std::sync::mpsc::channel();
    std::thread::scope(|scope| {
        for writer in 0..3 {
            let (client, register, acknowledge) = (&client, &register, acknowledge.clone());
            scope.spawn(move || {
                let keys = (0..200).map(|index| key(writer * 1000 + index));
                keys.take_while(|key| client.run_with_stdin(register, key).code == 0)
                    .for_each(|key| acknowledge.send(key).unwrap());
            });
        }
        let first: Vec<String> = acknowledged.iter().take(20).collect();
        drop(dev);
        first.into_iter().for_each(|key| acknowledge.send(key).unwrap());
    });

    let dev = DevServer::start_in(&shell);
    for field in ["table", "workspace_id", "api_key", "private_key_path", "group_id"] {
        assert_eq!(text(&dev.ready[field]), text(&before[field]));
    }
    let verdicts: Vec<Value> =
        acknowledged.try_iter().map(|key| dev.verify(&key)["code"].clone()).collect();
    assert!(verdicts.len() >= 20 && verdicts.iter().all(|code| code == "VALID"), "{verdicts:?}");
}

#[test]
fn restart_recreates_a_deleted_sample_group_and_its_keys_stay_revoked() {
    let shell = Shell::new();
    let dev = DevServer::start_in(&shell);
    dev.shell.run_with_stdin(&format!("register --group {}", dev.group), key(1)).exits(0);
    dev.shell.run(&format!("group delete {}", dev.group)).exits(0);
    drop(dev);
    let dev = DevServer::start_in(&shell);
    dev.shell.run_with_stdin(&format!("register --group {}", dev.group), key(2)).exits(0);
    assert_eq!(dev.verify(&key(1))["code"], "REVOKED");
}

#[test]
fn startup_errors_name_their_cause() {
    let dev = DevServer::start();
    let port = dev.url.rsplit(':').next().unwrap();
    dev.shell
        .run(&format!("dev --data other --port {port}"))
        .fails(1, &format!("cannot listen on port {port}"));
    assert!(!dev.shell.path("other").exists());
    dev.shell.run("dev --port 0").fails(1, "another `keyward dev` is using");
    dev.shell.write("file", "");
    dev.shell
        .run("dev --port 0 --data file/below")
        .fails(1, "cannot write to the directory file/below");
}

#[tokio::test(flavor = "multi_thread")]
async fn sample_is_never_written_to_a_deployed_table() {
    let deployed = TestApp::new().await;
    let shell = Shell::new()
        .with(aws_variables(&deployed.dynamo.endpoint))
        .with([("AWS_PROFILE", "missing")]);
    let credential = tokio::task::block_in_place(|| {
        let dev = DevServer::start_in(&shell.with([("AWS_CA_BUNDLE", "missing.pem")]));
        let event = std::fs::read(project_file("events/register.json")).unwrap();
        assert_eq!(shell.run_with_stdin("invoke -", event).ok()["statusCode"], 200);
        assert!(deployed.dynamo.take_ops().is_empty());

        let public_key = text(
            &dev.shell.with([("AWS_CA_BUNDLE", "")]).run("workspace list --json").ok()[0]["public_key"],
        );
        let line = format!("workspace set-public-key {} {public_key}", deployed.workspace);
        shell.run(&line).fails(1, "this is the sample key");
        text(&dev.ready["api_key"])
    });
    deployed
        .send(ApiRequest::new("GET", "groups").with_credential(&credential))
        .await
        .error(401, "UNAUTHENTICATED");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_report_whose_client_disconnects_is_still_counted() {
    let dev = DevServer::start();
    dev.shell.run("group create acct --model m --limit tokens/day=1000").exits(0);
    dev.shell.run_with_stdin("register --customer acct", key(1)).exits(0);
    for millis in 1..=30 {
        let body =
            json!({"key": key(1), "model": "m", "tokens": 1, "request_id": millis.to_string()});
        let report = || {
            let request = http_client().post(format!("{}/v1/gateway/usage", dev.url));
            request.bearer_auth(dev.shell.variable("KEYWARD_API_KEY")).body(body.to_string())
        };
        report().timeout(std::time::Duration::from_millis(millis)).send().await.ok();
        assert_eq!(report().send().await.unwrap().status(), 200);
    }
    let used = || dev.shell.run("group usage --customer acct --json").ok()["usage"]["m"][0].take();
    // The last abandoned request may still be writing.
    assert!((0..50).any(|_| used()["current_usage"] == 30), "{}", used());
}
