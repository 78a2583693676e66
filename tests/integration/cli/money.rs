//! The commands for prices, budgets and credits.

use super::helpers::collapse_spaces;
use crate::support::*;

#[test]
fn price_commands_change_only_the_slugs_that_they_name() {
    let dev = DevServer::start();
    let price = |line: &str| dev.shell.run(&format!("price {line} --customer sample --json"));
    price("set a b --input 0.5 --output 1.50 --cached-input 0.05").ok();
    price("set b c --per-request 2").ok();
    price("remove c typo").fails(1, "no price of its own for typo");
    let expected = json!([
        {"slug": "a", "input_per_million": "0.5", "output_per_million": "1.5",
         "cached_input_per_million": "0.05", "source_group": dev.group},
        {"slug": "b", "per_request": "2", "source_group": dev.group},
    ]);
    assert_eq!(price("remove c").ok(), expected);
    assert_eq!(price("list").ok(), expected);
    for invalid in ["set a", "set a --input 1", "set a --per-request 1e-3", "set a --cache-write 1"]
    {
        price(invalid).exits(2);
    }
}

#[test]
fn a_budget_warns_of_models_that_it_leaves_without_a_price() {
    let dev = DevServer::start();
    let warning = |line: &str| dev.shell.run(line).exits(0).stderr;
    assert_eq!(warning("group create acct --model a --model b"), "");
    assert_eq!(warning("price set a --customer acct --per-request 1"), "");
    assert!(warning("key create --customer acct --budget day=1").contains("rejected: b."));
    assert!(!warning("key create --customer acct --budget day=1 --model a").contains("rejected"));
    assert!(warning("group update --customer acct --budget total=5").contains("rejected: b."));
    assert!(warning("price remove a --customer acct").contains("rejected: a, b."));
    assert_eq!(
        warning("group update --customer acct --no-budgets"),
        "note: removed the group's budget total=5\n\
         note: prepaid balances that relied on it, its followers' too, are no longer enforced or charged\n"
    );
    assert!(warning("price set typo --customer acct --per-request 1").contains("lacks typo"));
    dev.shell.run("group update --customer acct --budget week=5").fails(2, "day, month or total");
}

#[test]
fn budget_list_shows_each_balance_once_and_filters_by_the_share_spent() {
    let dev = DevServer::start();
    let run = |line: &str| dev.shell.run(line).exits(0);
    run("group create pool --model m --mode cascading --budget month=100");
    run("group create member --parent-customer pool --inherit-models");
    run("group create plan --model m --budget total=0");
    run("group create =acct --parent-customer plan --inherit-models");
    run("credit add 5 --customer =acct --id pay");
    run("credit add 5 --customer =acct --id pay");
    run("credit add -7.5 --customer =acct --id refund --note late");
    dev.shell.run("credit add 6 --customer =acct --id pay").fails(1, "CREDIT_ID_TAKEN");
    let credits = run("credit list --customer =acct --json").json();
    assert_eq!(
        json!([credits[0]["amount"], credits[1]["amount"], credits[2]]),
        json!(["5", "-7.5", null])
    );

    let rows = ["=acct total 0 -2.5 0 0 -2.5", "plan total 0 0 0 0 0"];
    assert_eq!(collapse_spaces(&run("budget list --over 80").stdout)[1..], rows);
    let all = run("budget list --json").json();
    let names =
        Vec::from_iter(all.as_array().unwrap().iter().map(|row| text(&row["external_entity_id"])));
    assert_eq!(names, ["=acct", "plan", "pool"]);
    let [group, plan] = ["group_id", "source_group"].map(|field| text(&all[0][field]));
    let csv = run("budget list --csv").stdout;
    assert_eq!(
        csv.lines().nth(1).unwrap(),
        format!("'=acct,{group},TOTAL,0,-2.5,0,0,-2.5,,{plan}")
    );
}

#[test]
fn key_status_shows_a_keys_own_budget_by_key_or_by_prefix() {
    let dev = DevServer::start();
    let run = |line: &str| dev.shell.run_with_stdin(line, key(1)).exits(0).never_prints(&key(1));
    run("register --customer sample --budget total=1 --limit requests/day=9");
    run(&format!("credit add 2 --prefix {} --id pay", prefix(&key(1))));
    run("key update --name kept");
    for selector in ["-".to_owned(), prefix(&key(1))] {
        let lines = collapse_spaces(&run(&format!("key status {selector}")).stdout);
        assert!(lines.iter().any(|line| line.starts_with("all 9 requests/day 0 9 ")), "{lines:?}");
        assert_eq!(lines.last().unwrap(), "total 1 2 0 0 3 this key");
    }
    assert_eq!(run("key update --no-budgets --json").json()["budgets"], json!([]));
    dev.shell.run_with_stdin("key status", key(2)).fails(1, "no such key");
}

#[test]
fn budget_list_counts_a_net_negative_credit_as_used() {
    let dev = DevServer::start();
    let run = |line: &str| dev.shell.run(line).exits(0);
    run("group create acct --model m --budget month=100");
    run("credit add -80 --customer acct --unit month --id earlier_spend");
    let listed =
        |percent: u32| run(&format!("budget list --over {percent}")).stdout.contains("acct");
    assert_eq!([listed(80), listed(81)], [true, false]);
}

#[test]
fn price_set_says_which_parts_of_a_price_it_removed() {
    let dev = DevServer::start();
    dev.shell.run("group create acct --model m").exits(0);
    let set = |flags: &str| dev.shell.run(&format!("price set m --customer acct {flags}")).exits(0);
    set("--input 1 --output 2 --cached-input 0.1 --per-request 0.5");
    assert_eq!(
        set("--input 2 --output 3").stderr,
        "note: removed --cached-input 0.1 --per-request 0.5 from the price of m\n"
    );
    assert_eq!(set("--input 3 --output 4").stderr, "");
}
