//! How long a caller will wait. A gateway that has given up lets its request through, past every limit.

use std::time::{Duration, Instant};

use http::HeaderMap;
use sluicegate_adapters::grpc_timeout;

const LONGEST_MARGIN: Duration = Duration::from_millis(100);

/// When a request came, and how long its caller said that it would wait.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    arrived: Instant,
    timeout: Duration,
}

impl Deadline {
    pub(super) fn after(timeout: Duration) -> Self {
        Self { arrived: Instant::now(), timeout }
    }

    /// A `grpc-timeout` that cannot be read counts as none, since the request can still be judged.
    pub(super) fn of_grpc(headers: &HeaderMap) -> Option<Self> {
        grpc_timeout(headers.get("grpc-timeout")?.to_str().ok()?).map(Self::after)
    }

    /// What is left for deciding. The caller's time also holds the request's way here and the answer's way back.
    pub(super) fn time_to_decide(self) -> Duration {
        without_margin(self.timeout).saturating_sub(self.arrived.elapsed())
    }

    pub(super) fn has_passed(self) -> bool {
        self.arrived.elapsed() > self.timeout
    }
}

fn without_margin(timeout: Duration) -> Duration {
    timeout - (timeout / 5 * 2).min(LONGEST_MARGIN)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_margin_is_two_fifths_and_at_most_a_tenth_of_a_second() {
        let left = [0, 20, 250, 2000].map(|millis| without_margin(Duration::from_millis(millis)).as_millis());
        assert_eq!(left, [0, 12, 150, 1900]);
    }
}
