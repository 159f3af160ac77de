//! How long one attempt may take.

use std::time::Duration;

use tokio::time::Instant;

#[derive(Clone, Copy)]
pub(crate) struct TimeLimit {
    pub deadline: Instant,
    /// The timeout that the caller asked for, to report if the deadline passes.
    pub timeout: Duration,
}

impl TimeLimit {
    pub fn from_now(timeout: Duration) -> Self {
        Self { deadline: Instant::now() + timeout, timeout }
    }
}
