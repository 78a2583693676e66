//! What a call costs. The `match` here is the table of charges in `docs/gateway.md`.

use serde::Serialize;

use super::usage::count::{Count, estimate};

/// A call can end at any moment, since its client can hang up. So the bill always says how far the
/// call has got, which decides what it would cost if it ended now.
#[derive(Clone, Copy)]
pub enum Bill {
    /// No upstream has seen the call.
    NotSent,
    /// The upstream may be at work on the prompt, but its reply has not begun.
    Sent { prompt_estimate: u64 },
    /// The upstream could not be reached, or replied with an error status.
    UpstreamFailed,
    /// The upstream replied with a success status. The answer may be whole or not.
    Answered { prompt_estimate: u64 },
}

/// What a call is charged, as its log line shows it.
#[derive(Default, Serialize)]
pub struct Tokens {
    /// Includes `cached_tokens`.
    pub input_tokens: u64,
    pub cached_tokens: u64,
    pub output_tokens: u64,
    pub estimated: bool,
}

impl Tokens {
    pub fn total(&self) -> u64 {
        self.input_tokens.saturating_add(self.output_tokens)
    }
}

impl Bill {
    /// `count` is what has been read from the answer.
    pub fn tokens(self, count: &Count) -> Tokens {
        match self {
            // Nothing.
            Self::NotSent | Self::UpstreamFailed => Tokens::default(),
            // The prompt's estimate.
            Self::Sent { prompt_estimate } => {
                Tokens { input_tokens: prompt_estimate, estimated: true, ..Tokens::default() }
            }
            // The upstream's own count. An answer always takes some tokens, so a count of all zeros
            // means that the upstream did not count.
            Self::Answered { .. } if count.is_final && (count.input > 0 || count.output > 0) => {
                Tokens {
                    input_tokens: count.input,
                    cached_tokens: count.cached,
                    output_tokens: count.output,
                    estimated: false,
                }
            }
            // An estimate from the prompt and what was received. A count from early in a stream has
            // the whole input, but only the output until then.
            Self::Answered { prompt_estimate } => Tokens {
                input_tokens: if count.input > 0 { count.input } else { prompt_estimate },
                cached_tokens: count.cached,
                output_tokens: count.output.max(estimate(count.text_bytes)).max(count.pieces),
                estimated: true,
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ANSWERED: Bill = Bill::Answered { prompt_estimate: 10 };

    /// Input, cached and output tokens, and whether they are estimated.
    fn charged(bill: Bill, count: Count) -> (u64, u64, u64, bool) {
        let tokens = bill.tokens(&count);
        (tokens.input_tokens, tokens.cached_tokens, tokens.output_tokens, tokens.estimated)
    }

    fn received(text_bytes: u64, pieces: u64) -> Count {
        Count { text_bytes, pieces, ..Count::default() }
    }

    fn counted(input: u64, cached: u64, output: u64) -> Count {
        Count { input, cached, output, is_final: true, ..received(400, 20) }
    }

    #[test]
    fn a_call_that_no_upstream_worked_on_is_free() {
        for bill in [Bill::NotSent, Bill::UpstreamFailed] {
            assert_eq!(charged(bill, counted(7, 3, 5)), (0, 0, 0, false));
        }
    }

    #[test]
    fn a_call_that_is_left_before_its_answer_costs_its_prompt() {
        assert_eq!(charged(Bill::Sent { prompt_estimate: 10 }, Count::default()), (10, 0, 0, true));
    }

    #[test]
    fn the_upstreams_final_count_stands_even_below_the_estimate() {
        assert_eq!(charged(ANSWERED, counted(7, 3, 5)), (7, 3, 5, false));
        assert_eq!(charged(ANSWERED, counted(7, 0, 0)), (7, 0, 0, false));
        assert_eq!(charged(ANSWERED, counted(0, 0, 5)), (0, 0, 5, false));
    }

    #[test]
    fn a_count_of_all_zeros_is_no_count() {
        assert_eq!(charged(ANSWERED, counted(0, 0, 0)), (10, 0, 100, true));
    }

    #[test]
    fn with_no_count_the_output_is_a_token_for_four_bytes_and_at_least_one_for_each_piece() {
        assert_eq!(charged(ANSWERED, received(0, 0)), (10, 0, 0, true));
        assert_eq!(charged(ANSWERED, received(13, 2)), (10, 0, 4, true));
        assert_eq!(charged(ANSWERED, received(13, 9)), (10, 0, 9, true));
    }

    #[test]
    fn an_early_count_gives_the_input_and_the_least_output() {
        let early = |output| Count { is_final: false, ..counted(7, 3, output) };
        assert_eq!(charged(ANSWERED, early(1)), (7, 3, 100, true));
        assert_eq!(charged(ANSWERED, early(150)), (7, 3, 150, true));
    }

    #[test]
    fn the_total_has_cached_tokens_once_and_cannot_overflow() {
        assert_eq!(ANSWERED.tokens(&counted(7, 3, 5)).total(), 12);
        assert_eq!(ANSWERED.tokens(&counted(u64::MAX, 0, 5)).total(), u64::MAX);
    }
}
