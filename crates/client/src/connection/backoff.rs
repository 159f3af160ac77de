//! Pauses between attempts.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// Exponential backoff with full jitter, so that clients that failed together drift apart.
pub(crate) struct Backoff {
    max_pause: Duration,
    /// Built at the first failure, so that a call that succeeds pays nothing.
    ceilings: Option<ExponentialBackoff>,
}

impl Backoff {
    pub fn up_to(max_pause: Duration) -> Self {
        Self { max_pause, ceilings: None }
    }

    /// The first pause is zero, since one failure is usually chance.
    pub fn next_pause(&mut self) -> Duration {
        let Some(ceilings) = &mut self.ceilings else {
            let builder = ExponentialBuilder::new().with_min_delay(Duration::from_millis(1));
            self.ceilings =
                Some(builder.with_max_delay(self.max_pause).without_max_times().build());
            return Duration::ZERO;
        };
        // backon's own jitter would add to the ceiling, and so never give a short pause.
        ceilings.next().unwrap_or(self.max_pause).mul_f64(rand::random())
    }

    pub async fn pause(&mut self) {
        let pause = self.next_pause();
        if !pause.is_zero() {
            tokio::time::sleep(pause).await;
        }
    }
}

impl Default for Backoff {
    fn default() -> Self {
        Self::up_to(Duration::from_millis(128))
    }
}
