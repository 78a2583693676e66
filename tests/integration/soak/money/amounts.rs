//! The oracle's arithmetic: amounts, prices and costs in whole nanos. It shares no code with the
//! service.

use rand::RngExt;
use rand::rngs::StdRng;

use crate::support::*;

pub type Nanos = i128;

/// Roughly what one call costs.
pub const ONE: Nanos = 1_000_000_000;
const MILLION: i128 = 1_000_000;

pub fn decimal(amount: Nanos) -> String {
    let sign = if amount < 0 { "-" } else { "" };
    let digits = format!("{sign}{}.{:09}", amount.abs() / ONE, amount.abs() % ONE);
    digits.trim_end_matches('0').trim_end_matches('.').to_owned()
}

/// Also asserts that the amount is in its shortest form.
pub fn nanos(amount: &Value) -> Nanos {
    let written = text(amount);
    let (whole, fraction) = written.split_once('.').unwrap_or((&written, ""));
    let parsed = format!("{whole}{fraction:0<9}").parse().unwrap();
    assert_eq!(decimal(parsed), written);
    parsed
}

/// A call's tokens. The four kinds are disjoint.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tokens {
    pub uncached: u64,
    pub cached: u64,
    pub cache_write: u64,
    pub output: u64,
}

impl Tokens {
    pub fn input(self) -> u64 {
        self.uncached + self.cached + self.cache_write
    }

    pub fn total(self) -> u64 {
        self.input() + self.output
    }
}

/// What a verify states of its call.
#[derive(Clone, Copy, Debug)]
pub enum Estimate {
    Split { input: u64, max_output: u64 },
    Total(u64),
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Price {
    /// Per million tokens, as are the cache prices.
    input_and_output: Option<(Nanos, Nanos)>,
    cached: Option<Nanos>,
    cache_write: Option<Nanos>,
    pub per_request: Option<Nanos>,
}

impl Price {
    pub fn random(rng: &mut StdRng) -> Self {
        // At a multiple of half a nano per token, costs often fall halfway between two nanos.
        let step = if rng.random_ratio(1, 3) { MILLION / 2 } else { 1 };
        let [input, output, cached, cache_write] =
            [(); 4].map(|()| rng.random_range(200 * ONE..1500 * ONE) / step * step);
        let per_request = rng.random_range(1..ONE / 2);
        match rng.random_range(0..16) {
            0 => Self { per_request: Some(0), ..Self::default() },
            1 => Self { per_request: Some(per_request), ..Self::default() },
            _ => Self {
                input_and_output: Some((input, output)),
                cached: rng.random_ratio(2, 3).then_some(cached / 10),
                cache_write: rng.random_ratio(2, 3).then_some(cache_write),
                per_request: rng.random_ratio(2, 3).then_some(per_request),
            },
        }
    }

    pub fn as_json(self) -> Value {
        let (input, output) = self.input_and_output.unzip();
        let mut price = json!({"slug": MODEL});
        for (name, amount) in [
            ("input_per_million", input),
            ("output_per_million", output),
            ("cached_input_per_million", self.cached),
            ("cache_write_per_million", self.cache_write),
            ("per_request", self.per_request),
        ] {
            if let Some(amount) = amount {
                price[name] = json!(decimal(amount));
            }
        }
        price
    }

    pub fn cost(self, tokens: Tokens) -> Nanos {
        let (input, output) = self.input_and_output.unwrap_or_default();
        let millionths = input * i128::from(tokens.uncached)
            + self.cached.unwrap_or(input) * i128::from(tokens.cached)
            + self.cache_write.unwrap_or(input) * i128::from(tokens.cache_write)
            + output * i128::from(tokens.output);
        let rounds_up = millionths % MILLION * 2 >= MILLION;
        millionths / MILLION + i128::from(rounds_up) + self.per_request.unwrap_or(0)
    }

    /// What a budget must have left to admit the call. It is 0 only for a free model.
    pub fn required(self, estimate: Estimate) -> Nanos {
        let uncached = if let Estimate::Split { input, .. } = estimate { input } else { 0 };
        let is_free = self.input_and_output.is_none() && self.per_request == Some(0);
        self.cost(Tokens { uncached, ..Tokens::default() }).max((!is_free).into())
    }

    /// The cost of the dearest usage that fits the estimate.
    pub fn maximum(self, estimate: Estimate) -> Nanos {
        let (input, output, only_output) = match estimate {
            Estimate::Split { input, max_output } => (input, max_output, max_output),
            Estimate::Total(total) => (total, 0, total),
        };
        let base = Tokens { output, ..Tokens::default() };
        let extremes = [
            Tokens { uncached: input, ..base },
            Tokens { cached: input, ..base },
            Tokens { cache_write: input, ..base },
            Tokens { output: only_output, ..base },
        ];
        extremes.into_iter().map(|tokens| self.cost(tokens)).max().unwrap()
    }
}
