//! Selecting a group by its external id.

use crate::support::*;

#[test]
fn external_id_is_accepted_wherever_a_group_id_is() {
    let dev = DevServer::start();
    let customer = "a&b=é/+%20";
    let (group, other) = (dev.add_group(customer), dev.add_group("other"));
    let run = |line: &str| dev.shell.run(&format!("{line} --json")).ok();
    let named = |command: &str| run(&format!("{command} --customer {customer}"));

    assert_eq!(named("group show"), run(&format!("group show {group}")));
    assert_eq!(named("group usage")["customer_id"], customer);
    assert_eq!(named("group update --name Acme")["id"], group);
    let child = run(&format!("group create team --model m --parent-customer {customer}"));
    assert_eq!(child["hierarchy"]["parent_group_id"], group);

    assert_eq!(dev.verify(&text(&named("key create")["api_key"]))["group_id"], group);
    dev.shell.run_with_stdin(&format!("register --customer {customer}"), key(1)).exits(0);
    assert_eq!(named("key list").as_array().unwrap().len(), 2);
    let update = format!("key update {}", prefix(&key(1)));
    assert_eq!(run(&format!("{update} --to-customer other"))["group_id"], other);
    assert_eq!(named(&update)["group_id"], group);

    assert_eq!(named("group delete")["id"], group);
    assert_eq!(dev.verify(&key(1))["code"], "REVOKED");
}

#[test]
fn unknown_missing_or_conflicting_selectors_change_nothing() {
    let dev = DevServer::start();
    let group = &dev.group;
    dev.shell.run_with_stdin("register --customer sample", key(1)).exits(0);
    let update = format!("key update {} --pause", prefix(&key(1)));
    for line in [
        "group show --customer nobody",
        "group create team --model m --parent-customer nobody",
        &format!("{update} --to-customer nobody"),
    ] {
        let rejected = dev.shell.run(&format!("{line} --json")).fails(1, "No live group");
        assert_eq!(rejected.json()["code"], "GROUP_NOT_FOUND");
    }
    for line in [
        "group delete",
        "group delete --customer=",
        "group update --customer sample",
        "key list",
        &format!("group delete {group} --customer sample"),
        &format!("key create --group {group} --customer sample"),
        &format!("group create team --model m --parent {group} --parent-customer sample"),
        &format!("{update} --group {group} --to-customer sample"),
    ] {
        dev.shell.run(line).exits(2);
    }
    assert_eq!(dev.verify(&key(1))["code"], "VALID");
    assert_eq!(dev.shell.run("group list --json").ok().as_array().unwrap().len(), 1);
}

#[test]
fn external_id_given_as_a_group_id_suggests_the_right_flag() {
    for (line, flag) in [
        ("group show acct_7", "--customer"),
        ("key list --group acct_7", "--customer"),
        ("usage --group acct_7", "--customer"),
        ("key update --group acct_7", "--customer"),
        ("group create team --model m --parent acct_7", "--parent-customer"),
    ] {
        Shell::new().run(line).fails(2, &format!("For an external id, use {flag}"));
    }
}
