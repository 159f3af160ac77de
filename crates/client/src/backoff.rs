//! Pauses between attempts.

use std::time::Duration;

/// Random pauses under a doubling ceiling, so that clients that failed together drift apart.
/// The first attempt follows at once, since one failure is usually chance.
pub(crate) struct Backoff {
    ceiling: Duration,
    longest: Duration,
}

impl Backoff {
    const SHORTEST: Duration = Duration::from_millis(1);

    pub fn up_to(longest: Duration) -> Self {
        Self { ceiling: Duration::ZERO, longest }
    }

    pub fn next_pause(&mut self) -> Duration {
        let pause = self.ceiling.mul_f64(rand::random());
        self.ceiling = (self.ceiling * 2).clamp(Self::SHORTEST, self.longest);
        pause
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
