//! The one backoff schedule that every retry loop uses.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBuilder};

/// Endless delays for exponential backoff with jitter.
///
/// The ceiling doubles from `initial` up to `max`, and each delay is a random value in the upper
/// half of its ceiling. Limit the number of retries with [`Iterator::take`].
pub fn delays(initial: Duration, max: Duration) -> impl Iterator<Item = Duration> + Send + Sync {
    // backon adds up to 100% jitter on top of its delay.
    ExponentialBuilder::new()
        .with_min_delay(initial / 2)
        .with_max_delay(max / 2)
        .with_jitter()
        .without_max_times()
        .build()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn delays_double_up_to_the_maximum_with_jitter() {
        let schedule = || delays(Duration::from_millis(100), Duration::from_millis(500));
        let ceilings = [100, 200, 400].into_iter().chain([500; 200]);
        for (delay, ceiling) in schedule().zip(ceilings) {
            // backon computes in `f32`, so allow a millisecond of rounding.
            assert!((ceiling / 2 - 1..=ceiling).contains(&delay.as_millis()), "{delay:?}");
        }
        assert_ne!(Vec::from_iter(schedule().take(9)), Vec::from_iter(schedule().take(9)));
    }
}
