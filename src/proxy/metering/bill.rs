//! What a call costs. The `match` here is the table of charges in `docs/gateway.md`, row for row.

use serde::Serialize;

use super::usage::observed::{Count, Covers, Usage};

/// A call can end at any moment, since its client can hang up. So the bill always says how far the
/// call has got, which decides what it would cost if it ended now.
#[derive(Clone, Copy)]
pub enum Bill {
    /// No upstream has seen the call.
    NotSent,
    /// The upstream is asked only to count a prompt's tokens.
    OnlyCounting,
    /// The upstream may be at work on the prompt, but its reply has not begun.
    Sent { prompt_estimate: u64 },
    /// The upstream could not be reached, or replied with an error status.
    UpstreamFailed,
    /// The upstream replied with a success status. The answer may be whole or not.
    Answered { prompt_estimate: u64 },
}

/// What a call is charged, as its log line shows it.
#[derive(Debug, Default, PartialEq, Serialize)]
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
        let Usage { input, cached, output } = count.usage;
        let estimate = |input_tokens| Tokens {
            input_tokens,
            cached_tokens: cached,
            output_tokens: output.max(count.text.tokens()),
            estimated: true,
        };
        let has_both_halves = input > 0 && (output > 0 || count.text.bytes == 0);
        match (self, count.covers) {
            // Is refused by the proxy, or left by its client before it is sent.
            (Self::NotSent, _) => Tokens::default(),
            // Is to `count_tokens`.
            (Self::OnlyCounting, _) => Tokens::default(),
            // Gets an error status from the upstream, or cannot reach it.
            (Self::UpstreamFailed, _) => Tokens::default(),
            // Is left by its client before the reply begins.
            (Self::Sent { prompt_estimate }, _) => {
                Tokens { input_tokens: prompt_estimate, estimated: true, ..Tokens::default() }
            }
            // Gets an error inside a successful reply, before any output.
            (Self::Answered { .. }, _) if count.failed_before_output() => Tokens::default(),
            // Has a count of the whole call.
            (Self::Answered { .. }, Covers::WholeCall) if has_both_halves => Tokens {
                input_tokens: input,
                cached_tokens: cached,
                output_tokens: output,
                estimated: false,
            },
            // Has a count of only some of its answers.
            (Self::Answered { prompt_estimate }, Covers::SomeAnswers) => {
                estimate(input.max(prompt_estimate))
            }
            // Has a count of its input, but none of its output or only one from early in its stream.
            (Self::Answered { .. }, _) if input > 0 => estimate(input),
            // Has no count of its input.
            (Self::Answered { prompt_estimate }, _) => estimate(prompt_estimate),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::metering::usage::observed::Text;

    const ANSWERED: Bill = Bill::Answered { prompt_estimate: 10 };

    /// Input, cached and output tokens, and whether they are estimated.
    fn charged(bill: Bill, count: Count) -> (u64, u64, u64, bool) {
        let tokens = bill.tokens(&count);
        (tokens.input_tokens, tokens.cached_tokens, tokens.output_tokens, tokens.estimated)
    }

    fn received(bytes: u64, pieces: u64) -> Count {
        Count { text: Text { bytes, pieces }, ..Count::default() }
    }

    /// Its text is estimated at 100 tokens.
    fn counted(covers: Covers, input: u64, cached: u64, output: u64) -> Count {
        Count { usage: Usage { input, cached, output }, covers, ..received(400, 20) }
    }

    #[test]
    fn a_call_that_no_upstream_worked_on_is_free() {
        for bill in [Bill::NotSent, Bill::UpstreamFailed] {
            assert_eq!(charged(bill, counted(Covers::WholeCall, 7, 3, 5)), (0, 0, 0, false));
        }
    }

    #[test]
    fn a_call_that_is_left_before_its_answer_costs_its_prompt() {
        assert_eq!(charged(Bill::Sent { prompt_estimate: 10 }, Count::default()), (10, 0, 0, true));
    }

    #[test]
    fn an_error_is_free_only_before_any_output() {
        let failed = |count| charged(ANSWERED, Count { has_error: true, ..count });
        assert_eq!(failed(received(0, 0)), (0, 0, 0, false));
        assert_eq!(failed(received(1, 1)), (10, 0, 1, true));
        let unseen = |covers| Count { text: Text::default(), ..counted(covers, 7, 3, 5) };
        assert_eq!(failed(unseen(Covers::Start)), (0, 0, 0, false));
        assert_eq!(failed(unseen(Covers::WholeCall)), (7, 3, 5, false));
    }

    #[test]
    fn a_count_of_the_whole_call_stands_even_below_the_estimate() {
        assert_eq!(charged(ANSWERED, counted(Covers::WholeCall, 7, 3, 5)), (7, 3, 5, false));
    }

    #[test]
    fn the_half_that_a_count_leaves_out_is_estimated() {
        assert_eq!(charged(ANSWERED, counted(Covers::WholeCall, 7, 0, 0)), (7, 0, 100, true));
        assert_eq!(charged(ANSWERED, counted(Covers::WholeCall, 0, 0, 5)), (10, 0, 100, true));
    }

    #[test]
    fn a_count_of_some_answers_is_the_least_input_and_the_least_output() {
        assert_eq!(charged(ANSWERED, counted(Covers::SomeAnswers, 7, 3, 150)), (10, 3, 150, true));
        assert_eq!(charged(ANSWERED, counted(Covers::SomeAnswers, 12, 3, 5)), (12, 3, 100, true));
    }

    #[test]
    fn an_early_count_gives_the_input_and_the_least_output() {
        assert_eq!(charged(ANSWERED, counted(Covers::Start, 7, 3, 1)), (7, 3, 100, true));
        assert_eq!(charged(ANSWERED, counted(Covers::Start, 0, 0, 150)), (10, 0, 150, true));
    }

    #[test]
    fn with_no_count_the_output_is_a_token_for_four_bytes_and_at_least_one_for_each_piece() {
        assert_eq!(charged(ANSWERED, received(0, 0)), (10, 0, 0, true));
        assert_eq!(charged(ANSWERED, received(13, 2)), (10, 0, 4, true));
        assert_eq!(charged(ANSWERED, received(13, 9)), (10, 0, 9, true));
    }

    #[test]
    fn the_total_has_cached_tokens_once_and_cannot_overflow() {
        assert_eq!(ANSWERED.tokens(&counted(Covers::WholeCall, 7, 3, 5)).total(), 12);
        assert_eq!(ANSWERED.tokens(&counted(Covers::WholeCall, u64::MAX, 0, 5)).total(), u64::MAX);
    }
}
