//! Tests that a retried report adjusts each counter once, whichever operation fails.

use crate::support::*;

/// A child and its cascading parent, each with a monthly token limit, and the child's key.
struct Account {
    app: TestApp,
    parent: String,
    child: String,
    key: String,
}

impl Account {
    async fn new() -> Self {
        let app = TestApp::new().await;
        let monthly = [limit("TOKEN", "MONTH", 100_000)];
        let parent = app.create_cascading_group(&monthly).await;
        let child = app.create_child(&parent, &monthly).await;
        Self { key: app.mint(&child).await, app, parent, child }
    }

    /// The child's counter, the parent's counter and the ledger.
    async fn counted(&self) -> [u64; 3] {
        [
            self.app.current_usage(&self.child).await,
            self.app.current_usage(&self.parent).await,
            sum(&self.app.totals(JANUARY).await, "total_tokens"),
        ]
    }

    /// Makes three calls. Their reports each fail twice under `faults`, 20 seconds apart, and then
    /// succeed twice.
    async fn report_through(
        &self,
        reserved: u64,
        used: u64,
        faults: impl FnMut(&DynamoOp) -> Option<Fault> + Send + 'static,
    ) {
        let mut reports = Vec::new();
        for call in 0..3 {
            reports.push(json!({
                "key": self.key, "model": MODEL, "tokens": used, "request_id": format!("r{call}"),
                "reservation": self.app.verify_call(&self.key, reserved).await["reservation"],
            }));
        }
        self.app.dynamo.inject(faults);
        for expected in [503, 503, 200, 200] {
            if expected == 200 {
                self.app.dynamo.clear_faults();
            }
            let attempts = reports.iter().map(|report| self.app.post("usage", report.clone()));
            for response in futures_util::future::join_all(attempts).await {
                assert_eq!(response.status, expected, "{response:?}");
            }
            self.app.set_time(self.app.time() + 20 * SECOND);
        }
    }
}

fn is_counter_write(op: &DynamoOp) -> bool {
    op.name == "UpdateItem" && op.mentions("counter#")
}

/// Tokens reserved and used: no reservation, a charge and a refund.
const CALLS: [(u64, u64); 3] = [(0, 1000), (100, 1000), (3000, 1000)];

#[tokio::test]
async fn throttled_transactions_do_not_multiply_a_charge() {
    for (reserved, used) in CALLS {
        let account = Account::new().await;
        let faults = |op: &DynamoOp| (op.name == "TransactWriteItems").then_some(Fault::Throttle);
        account.report_through(reserved, used, faults).await;
        assert_eq!(account.counted().await, [3000; 3], "{reserved} reserved");
    }
}

#[tokio::test]
async fn a_throttled_parent_counter_does_not_multiply_the_childs() {
    for (reserved, used) in CALLS {
        let account = Account::new().await;
        let parent = format!("#{}#", account.parent);
        let faults = move |op: &DynamoOp| {
            (is_counter_write(op) && op.mentions(&parent)).then_some(Fault::Throttle)
        };
        account.report_through(reserved, used, faults).await;
        assert_eq!(account.counted().await, [3000; 3], "{reserved} reserved");
    }
}

#[tokio::test]
async fn a_throttled_refund_is_applied_by_the_retry() {
    let account = Account::new().await;
    account.report_through(10_000, 500, |op| is_counter_write(op).then_some(Fault::Throttle)).await;
    assert_eq!(account.counted().await, [1500; 3]);
}

#[tokio::test]
async fn a_write_with_an_unknown_outcome_counts_once_on_a_quiet_counter() {
    let operations: [fn(&DynamoOp) -> bool; 2] =
        [is_counter_write, |op| op.mentions("holds_until <=")];
    for (index, fails) in operations.into_iter().enumerate() {
        for fault in [Fault::Error, Fault::ErrorAfterApplying, Fault::LoseResponse] {
            let (account, injected) = (Account::new().await, fault.clone());
            account.app.dynamo.inject(move |op| fails(op).then(|| injected.clone()));
            for _ in 0..3 {
                account.app.report(&account.key, 10, "r").await;
            }
            account.app.dynamo.clear_faults();
            account.app.report(&account.key, 10, "r").await.ok();
            assert_eq!(account.counted().await, [10; 3], "operation {index} under {fault:?}");
        }
    }
}

#[tokio::test]
async fn a_charge_with_an_unknown_outcome_is_not_repeated_after_another_call() {
    let account = Account::new().await;
    let (app, key) = (&account.app, &account.key);
    for _ in 0..3 {
        app.dynamo.inject(|op| is_counter_write(op).then_some(Fault::ErrorAfterApplying));
        app.report(key, 1000, "r").await;
        app.dynamo.clear_faults();
        app.verify_call(key, 1).await;
    }
    app.report(key, 1000, "r").await.ok();
    assert_eq!(account.counted().await, [1003, 1003, 1000]);
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_retries_apply_the_first_reports_pending_adjustments_once() {
    let account = Account::new().await;
    account.app.dynamo.inject(|op| is_counter_write(op).then_some(Fault::Throttle));
    account.app.report(&account.key, 10, "r").await.error(503, "STORAGE_UNAVAILABLE");
    account.app.dynamo.clear_faults();
    let retries = run_concurrently(&account.app, 12, |instance, _| {
        let key = account.key.clone();
        async move { instance.report(&key, 999, "r").await.ok() }
    });
    retries.await;
    assert_eq!(account.counted().await, [10; 3]);
}

#[tokio::test]
async fn a_claim_whose_responses_are_errors_leaves_the_adjustments_pending() {
    let account = Account::new().await;
    let (app, key) = (&account.app, &account.key);
    app.dynamo.inject(|op| is_counter_write(op).then_some(Fault::Throttle));
    app.report(key, 10, "r").await.error(503, "STORAGE_UNAVAILABLE");
    app.dynamo.inject(|op| op.mentions("write_id = :owner").then_some(Fault::ErrorAfterApplying));
    app.report(key, 10, "r").await.error(503, "STORAGE_UNAVAILABLE");
    app.dynamo.clear_faults();
    app.report(key, 10, "r").await.ok();
    assert_eq!(account.counted().await, [10; 3]);
}

#[tokio::test]
async fn an_outage_that_prevents_saving_loses_only_that_calls_adjustment() {
    let account = Account::new().await;
    let (app, key) = (&account.app, &account.key);
    app.report(key, 10, "first").await.ok();
    app.dynamo
        .inject(|op| ["UpdateItem", "PutItem"].contains(&op.name.as_str()).then_some(Fault::Error));
    app.report(key, 7, "second").await.error(503, "STORAGE_UNAVAILABLE");
    app.dynamo.clear_faults();
    app.report(key, 7, "second").await.ok();
    assert_eq!(account.counted().await, [10, 10, 17]);
}
