//! What to measure.

use std::time::Duration;

use eeva_input::parse_duration;

use crate::Error;

const MAX_CALLS_IN_FLIGHT: usize = 1 << 16;
const MAX_PAGES_IN_FLIGHT: usize = 1 << 20;

/// The kind of call to make. Each message of a scan counts as a call.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub enum Work {
    /// Reads of random pages
    Read,
    /// Scans of the whole table
    Scan,
    /// Synced commits of random pages
    Commit,
}

/// The flags of `eeva bench` that shape the load.
#[derive(Clone, clap::Parser)]
pub struct Plan {
    /// What to measure
    pub work: Work,
    /// The size of the table that is made, filled and afterwards dropped
    #[arg(long, value_name = "N", default_value = "16384")]
    pub pages: u64,
    /// Connections to the server
    #[arg(long, value_name = "N", default_value = "1")]
    pub connections: usize,
    /// Calls in flight on each connection
    #[arg(long, value_name = "N", default_value = "1")]
    pub depth: usize,
    /// Pages in each read or commit. The server sizes a scan's messages
    #[arg(long, value_name = "N", default_value = "1")]
    pub batch: usize,
    /// How long to measure
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = parse_duration)]
    pub duration: Duration,
    /// How long to run before measuring
    #[arg(long, value_name = "TIME", default_value = "1s", value_parser = parse_duration)]
    pub warm_up: Duration,
    /// Keep rewriting and checkpointing the table, and measure only during the checkpoints
    #[arg(long)]
    pub during_checkpoints: bool,
}

impl Plan {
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
