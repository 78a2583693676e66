//! How long the proxy waits for its clients, and the flags that set it.

use std::time::Duration;

#[derive(Clone, Copy, clap::Args)]
pub struct Timing {
    /// Send a comment on a stream that has been quiet for this long
    #[arg(long, value_name = "SECONDS", value_parser = positive_seconds)]
    pub heartbeat: Option<Duration>,
    /// End the calls that are still open this long after SIGTERM. Without it they may all finish
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    pub drain_timeout: Option<Duration>,
    /// Shortens the limits that are counted in minutes, so that no test waits one out.
    #[cfg_attr(feature = "harness", arg(long, hide = true, value_parser = seconds))]
    #[cfg_attr(not(feature = "harness"), arg(skip))]
    minute: Option<Duration>,
}

impl Timing {
    /// How long a client may take none of a reply that is waiting for it.
    pub fn stall_limit(self) -> Duration {
        self.minutes(1)
    }

    /// Load balancers commonly keep an idle connection for a minute. If the proxy closed it first,
    /// a call that is sent just then would fail.
    pub fn idle_limit(self) -> Duration {
        self.minutes(2)
    }

    fn minutes(self, count: u32) -> Duration {
        self.minute.unwrap_or(Duration::from_secs(60)) * count
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.0..=86_400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number of seconds, at most 86400")
}

fn positive_seconds(text: &str) -> Result<Duration, &'static str> {
    let time = Some(seconds(text)?).filter(|time| *time >= Duration::from_millis(10));
    time.ok_or("give at least 0.01 seconds, or leave the flag out")
}
