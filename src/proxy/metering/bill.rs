//! Decides what a call is charged. The `match` in [`BillingState::tokens`] mirrors the table of charges in
//! `docs/reference/proxy.md`, row for row.

use super::usage::observed::{Coverage, ObservedUsage};
use crate::domain::usage::TokenUsage;

/// How far a call has progressed, which decides what it costs if it ends now. It is always kept
/// current, because the client can disconnect at any moment.
#[derive(Clone, Copy)]
pub enum BillingState {
    /// The request has not been sent upstream.
    NotSent,
    /// A `count_tokens` request, which generates nothing.
    CountOnly,
    /// The upstream may be processing the prompt, but its response has not started.
    Sent { prompt_estimate: u64 },
    /// The upstream was unreachable or returned an error status.
    UpstreamFailed,
    /// The upstream returned a success status. The body may be incomplete.
    Responded { prompt_estimate: u64 },
}

impl BillingState {
    /// `observed` is what has been read from the response so far.
    pub fn tokens(self, observed: &ObservedUsage) -> TokenUsage {
        let TokenUsage { input, cached, cache_write, output, .. } = observed.usage;
        let estimate = |input| TokenUsage {
            input,
            cached,
            cache_write,
            output: output.max(observed.text.tokens()),
            estimated: true,
        };
        match (self, observed.coverage) {
            // The proxy rejected it, or the client disconnected before it was sent.
            (Self::NotSent, _) => TokenUsage::default(),
            // A `count_tokens` request.
            (Self::CountOnly, _) => TokenUsage::default(),
            // The upstream returned an error status or was unreachable.
            (Self::UpstreamFailed, _) => TokenUsage::default(),
            // The client disconnected before the response started.
            (Self::Sent { prompt_estimate }, _) => {
                TokenUsage { input: prompt_estimate, estimated: true, ..TokenUsage::default() }
            }
            // A successful response contained an error before any output.
            (Self::Responded { .. }, _) if observed.failed_before_output() => TokenUsage::default(),
            // The upstream reported complete usage.
            (Self::Responded { .. }, _) if observed.is_complete() => {
                TokenUsage { input, cached, cache_write, output, estimated: false }
            }
            // The upstream reported usage for only some of the answers.
            (Self::Responded { prompt_estimate }, Coverage::SomeAnswers) => {
                estimate(input.max(prompt_estimate))
            }
            // The input was reported, but the output was not, or only early in the stream.
            (Self::Responded { .. }, _) if input > 0 => estimate(input),
            // The input was not reported.
            (Self::Responded { prompt_estimate }, _) => estimate(prompt_estimate),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proxy::metering::usage::observed::OutputText;

    const RESPONDED: BillingState = BillingState::Responded { prompt_estimate: 10 };

    /// Input, cached and output tokens, and whether they are estimated.
    fn charged(bill: BillingState, observed: ObservedUsage) -> (u64, u64, u64, bool) {
        let tokens = bill.tokens(&observed);
        (tokens.input, tokens.cached, tokens.output, tokens.estimated)
    }

    fn received(bytes: u64, pieces: u64) -> ObservedUsage {
        ObservedUsage { text: OutputText { bytes, pieces }, ..ObservedUsage::default() }
    }

    /// Its text is estimated at 100 tokens.
    fn counted(coverage: Coverage, input: u64, cached: u64, output: u64) -> ObservedUsage {
        ObservedUsage {
            usage: TokenUsage { input, cached, output, ..TokenUsage::default() },
            coverage,
            ..received(400, 20)
        }
    }

    #[test]
    fn call_that_no_upstream_processed_is_free() {
        for bill in [BillingState::NotSent, BillingState::UpstreamFailed] {
            assert_eq!(charged(bill, counted(Coverage::Complete, 7, 3, 5)), (0, 0, 0, false));
        }
    }

    #[test]
    fn disconnect_before_the_response_costs_the_prompt() {
        assert_eq!(
            charged(BillingState::Sent { prompt_estimate: 10 }, ObservedUsage::default()),
            (10, 0, 0, true)
        );
    }

    #[test]
    fn error_is_free_only_before_any_output() {
        let failed = |observed| charged(RESPONDED, ObservedUsage { has_error: true, ..observed });
        assert_eq!(failed(received(0, 0)), (0, 0, 0, false));
        assert_eq!(failed(received(1, 1)), (10, 0, 1, true));
        let unseen =
            |coverage| ObservedUsage { text: OutputText::default(), ..counted(coverage, 7, 3, 5) };
        assert_eq!(failed(unseen(Coverage::Start)), (0, 0, 0, false));
        assert_eq!(failed(unseen(Coverage::Complete)), (7, 3, 5, false));
    }

    #[test]
    fn complete_usage_is_charged_even_below_the_estimate() {
        assert_eq!(charged(RESPONDED, counted(Coverage::Complete, 7, 3, 5)), (7, 3, 5, false));
    }

    #[test]
    fn missing_input_or_output_count_is_estimated() {
        assert_eq!(charged(RESPONDED, counted(Coverage::Complete, 7, 0, 0)), (7, 0, 100, true));
        assert_eq!(charged(RESPONDED, counted(Coverage::Complete, 0, 0, 5)), (10, 0, 100, true));
    }

    #[test]
    fn usage_of_some_answers_is_a_lower_bound_on_input_and_output() {
        assert_eq!(
            charged(RESPONDED, counted(Coverage::SomeAnswers, 7, 3, 150)),
            (10, 3, 150, true)
        );
        assert_eq!(
            charged(RESPONDED, counted(Coverage::SomeAnswers, 12, 3, 5)),
            (12, 3, 100, true)
        );
    }

    #[test]
    fn early_usage_gives_the_input_and_a_lower_bound_on_output() {
        assert_eq!(charged(RESPONDED, counted(Coverage::Start, 7, 3, 1)), (7, 3, 100, true));
        assert_eq!(charged(RESPONDED, counted(Coverage::Start, 0, 0, 150)), (10, 0, 150, true));
    }

    #[test]
    fn output_estimate_is_one_token_per_four_bytes_and_at_least_one_per_piece() {
        assert_eq!(charged(RESPONDED, received(0, 0)), (10, 0, 0, true));
        assert_eq!(charged(RESPONDED, received(13, 2)), (10, 0, 4, true));
        assert_eq!(charged(RESPONDED, received(13, 9)), (10, 0, 9, true));
    }

    #[test]
    fn total_counts_cached_tokens_once_and_saturates() {
        assert_eq!(RESPONDED.tokens(&counted(Coverage::Complete, 7, 3, 5)).total(), 12);
        assert_eq!(
            RESPONDED.tokens(&counted(Coverage::Complete, u64::MAX, 0, 5)).total(),
            u64::MAX
        );
    }
}
