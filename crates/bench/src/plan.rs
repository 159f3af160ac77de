//! What to measure.

use std::time::Duration;

const MAX_CALLS_IN_FLIGHT: usize = 1 << 16;
const MAX_PAGES_IN_FLIGHT: usize = 1 << 20;

/// The kind of call to make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Work {
    /// Reads of uniformly random pages.
    Read,
    /// Scans of the whole table, each message counting as a call.
    Scan,
    /// Synced commits of uniformly random pages.
    Commit,
}

/// Start from [`Plan::new`] and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Plan {
    /// The kind of call.
    pub work: Work,
    /// The size of the table.
    pub pages: u64,
    /// Connections to the server.
    pub connections: usize,
    /// Calls in flight on each connection.
    pub depth: usize,
    /// Pages in each read or commit.
    pub batch: usize,
    /// How long to run before measuring.
    pub warm_up: Duration,
    /// How long to measure.
    pub duration: Duration,
    /// Rewrites the table and checkpoints it over and over, and measures only the calls that end
    /// during a checkpoint.
    pub during_checkpoints: bool,
}

impl Plan {
    /// One page at a time, on a table of 16,384 pages, for five seconds.
    pub fn new(work: Work) -> Self {
        Self {
            work,
            pages: 16_384,
            connections: 1,
            depth: 1,
            batch: 1,
            warm_up: Duration::from_secs(1),
            duration: Duration::from_secs(5),
            during_checkpoints: false,
        }
    }

    /// Refuses a plan that would measure nothing or exhaust the client.
    pub fn validate(&self) -> Result<(), Error> {
        let calls = self.connections.saturating_mul(self.depth);
        if self.pages == 0 || calls == 0 || self.batch == 0 || self.duration.is_zero() {
            return Err(Error::Plan(
                "the pages, connections, depth, batch and duration must be above 0".into(),
            ));
        }
        if calls > MAX_CALLS_IN_FLIGHT || calls.saturating_mul(self.batch) > MAX_PAGES_IN_FLIGHT {
            return Err(Error::Plan(format!(
                "at most {MAX_CALLS_IN_FLIGHT} calls and {MAX_PAGES_IN_FLIGHT} pages can be in flight"
            )));
        }
        Ok(())
    }
}

/// Why there is no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages document the variants")]
pub enum Error {
    #[error("{0}")]
    Plan(String),
    #[error(transparent)]
    Client(#[from] eeva_client::Error),
    #[error("page {0} came back with the wrong contents; run `eeva check` on the store")]
    WrongPage(u64),
    #[error("interrupted")]
    Interrupted,
}
