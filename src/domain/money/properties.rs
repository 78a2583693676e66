//! Seeded property tests of cost and admission, against a plain list of calls.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;
use crate::domain::id::GroupId;
use crate::domain::owner::CounterOwner;
use crate::domain::time::Timestamp;
use crate::domain::usage::TokenUsage;

const UNITS: [BudgetUnit; 3] = [BudgetUnit::Day, BudgetUnit::Month, BudgetUnit::Total];

fn config() -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(0x6d6f_6e65);
    ProptestConfig { cases: 300, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

fn prices() -> impl Strategy<Value = UnitPrices> {
    let nanos = |max: i128| (0..max).prop_map(Amount::from_nanos);
    let per_million = move || prop_oneof![nanos(3_000_000), nanos(30_000_000_000)];
    let optional = move || prop::option::of(per_million());
    (per_million(), per_million(), optional(), optional(), prop::option::of(nanos(100_000)))
        .prop_map(|(input, output, cached, written, per_request)| UnitPrices {
            input_per_million: Some(input),
            output_per_million: Some(output),
            cached_input_per_million: cached,
            cache_write_per_million: written,
            per_request,
        })
}

/// A call's usage, and a size that it keeps to.
fn call() -> impl Strategy<Value = (TokenUsage, CallSize)> {
    (prop::array::uniform4(0..300_u64), 0..2000_u64).prop_map(|(counts, unused)| {
        let [fresh, cached, cache_write, output] = counts;
        let input = fresh + cached + cache_write;
        let max_output_tokens = Some(output + unused);
        let size = CallSize { tokens: None, input_tokens: Some(input), max_output_tokens };
        (TokenUsage { input, cached, cache_write, output, estimated: false }, size)
    })
}

/// Prices each token separately, in millionths of a nano.
fn reference_cost(prices: &UnitPrices, usage: TokenUsage) -> i128 {
    let price_of = |token: u64| match token {
        _ if token < usage.cached => prices.cached_input_per_million,
        _ if token < usage.cached + usage.cache_write => prices.cache_write_per_million,
        _ if token < usage.input => None,
        _ => prices.output_per_million,
    };
    let tokens = 0..usage.input + usage.output;
    let exact: i128 =
        tokens.map(|token| price_of(token).or(prices.input_per_million).unwrap().nanos()).sum();
    let rounding = i128::from(exact % 1_000_000 >= 500_000);
    exact / 1_000_000 + rounding + prices.per_request.map_or(0, Amount::nanos)
}

fn level(budgets: impl IntoIterator<Item = (BudgetUnit, i128)>) -> BudgetLevel {
    let group = GroupId::parse("aaaaaaaaaaaa").unwrap();
    let effective = |(unit, nanos)| EffectiveBudget {
        budget: Budget { unit, amount: Amount::from_nanos(nanos) },
        source_group: group.clone(),
        source_key: None,
        follower_group: None,
    };
    let budgets = budgets.into_iter().map(effective).collect();
    BudgetLevel { owner: CounterOwner::Group(group), budgets }
}

fn place(account: &mut Account, hold: Hold) {
    *account.held.entry(hold.expires_at).or_default() += hold.amount;
    account.cumulative_held += hold.amount;
}

fn settle(account: &mut Account, terms: &BillingTerms, usage: TokenUsage, now: Timestamp) {
    for Posting { spent, released, .. } in terms.postings(terms.prices.cost(usage), now) {
        for (window, cost) in spent {
            *account.spent.entry(window).or_default() += cost;
        }
        if let Some(hold) = released {
            *account.released.entry(hold.expires_at).or_default() += hold.amount;
        }
    }
}

#[derive(Clone, Debug)]
enum Step {
    Start(TokenUsage, CallSize),
    Finish(prop::sample::Index),
    Wait(i64),
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        6 => call().prop_map(|(usage, size)| Step::Start(usage, size)),
        4 => any::<prop::sample::Index>().prop_map(Step::Finish),
        1 => prop_oneof![0..1200_i64, 0..100_000_i64].prop_map(Step::Wait),
    ]
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn the_cost_equals_the_sum_over_tokens_and_is_within_the_estimate(
        prices in prices(),
        (usage, size) in call(),
    ) {
        let cost = prices.cost(usage);
        prop_assert_eq!(cost.nanos(), reference_cost(&prices, usage));
        prop_assert!(cost <= prices.estimate(size).maximum);
        let total_only = CallSize { tokens: Some(usage.total()), ..CallSize::default() };
        prop_assert!(cost <= prices.estimate(total_only).maximum);
    }

    #[test]
    fn admission_agrees_with_a_list_of_calls(
        prices in prices(),
        amounts in prop::array::uniform3(0..100_000_000_i128),
        steps in prop::collection::vec(step(), 0..80),
    ) {
        let levels = [level(UNITS.into_iter().zip(amounts))];
        let mut now = Timestamp::parse("2030-01-31T23:00:00Z").unwrap();
        let mut account = Account::default();
        let mut open: Vec<(BillingTerms, TokenUsage, Option<Hold>)> = Vec::new();
        let mut settled: Vec<(Timestamp, i128)> = Vec::new();
        for step in steps {
            match step {
                Step::Wait(seconds) => now = now.plus_seconds(seconds),
                Step::Finish(_) if open.is_empty() => {}
                Step::Finish(index) => {
                    let (terms, usage, _) = open.remove(index.index(open.len()));
                    settle(&mut account, &terms, usage, now);
                    settled.push((now, reference_cost(&prices, usage)));
                }
                Step::Start(usage, size) => {
                    // Two times share a day, a month or all time if their texts start alike.
                    let spent = [10, 7, 0].map(|length| {
                        let period = |time: Timestamp| time.to_string().get(..length).map(str::to_owned);
                        let calls = settled.iter().filter(|(time, _)| period(*time) == period(now));
                        calls.map(|(_, cost)| cost).sum::<i128>()
                    });
                    let left = amounts.iter().zip(spent).map(|(all, spent)| all - spent).min().unwrap();
                    let holds = open.iter().filter_map(|(.., hold)| *hold);
                    let held: i128 =
                        holds.filter(|hold| now < hold.expires_at).map(|hold| hold.amount.nanos()).sum();
                    let prompt = TokenUsage { input: usage.input, ..TokenUsage::default() };
                    let required = reference_cost(&prices, prompt).max(1);

                    let (state, cost) = (AccountState::new(&levels[0], &account, now), prices.estimate(size));
                    let exceeded = BudgetExceeded::find(&state.balances, cost.required, now);
                    let expected = (left - held < required).then_some(left >= required);
                    prop_assert_eq!(exceeded.map(|exceeded| exceeded.retryable), expected);
                    if expected.is_none() {
                        let hold = plan_hold(&[state], cost, now);
                        let amount = hold.map_or(0, |hold| hold.amount.nanos());
                        prop_assert_eq!(amount, cost.maximum.nanos().min(left));
                        hold.into_iter().for_each(|hold| place(&mut account, hold));
                        open.push((BillingTerms::new(prices, &levels, hold), usage, hold));
                    }
                }
            }
        }
    }

    /// Each call decides on an arbitrarily old read, and only the write's condition protects it.
    #[test]
    fn calls_that_race_on_stale_reads_overdraw_by_less_than_one_call(
        prices in prices(),
        amount in 0..50_000_000_i128,
        calls in prop::collection::vec((call(), any::<[prop::sample::Index; 2]>(), any::<bool>()), 1..60),
    ) {
        let (levels, now) = ([level([(BudgetUnit::Total, amount)])], Timestamp::default());
        let (mut account, mut history, mut open) = (Account::default(), Vec::new(), Vec::new());
        let mut dearest = Amount::NANO;
        for ((usage, size), [read, finished], finishes_one) in calls {
            history.push(account.clone());
            let (state, cost) = (AccountState::new(&levels[0], read.get(&history), now), prices.estimate(size));
            if BudgetExceeded::find(&state.balances, cost.required, now).is_none()
                && account.cumulative_held <= state.ceiling(cost.required)
            {
                let hold = plan_hold(&[state], cost, now);
                hold.into_iter().for_each(|hold| place(&mut account, hold));
                open.push((BillingTerms::new(prices, &levels, hold), usage));
                dearest = dearest.max(prices.cost(usage));
            }
            if finishes_one && !open.is_empty() {
                let (terms, usage) = open.remove(finished.index(open.len()));
                settle(&mut account, &terms, usage, now);
            }
        }
        open.iter().for_each(|(terms, usage)| settle(&mut account, terms, *usage, now));
        let balance = &account.balances(&levels[0], now)[0];
        prop_assert!(balance.remaining + dearest > Amount::ZERO, "{balance:?}");
        prop_assert_eq!(balance.held, Amount::ZERO);
    }
}
