//! Replays page traces against eviction policies.
//!
//! A [`Trace`] is read from a file or generated from a [`Workload`]. [`simulate`] replays it against a
//! model of the buffer pool, with the policy code that the server runs, and counts misses and
//! write-backs. An [`Experiment`] repeats a part of the EEvA paper, and gives [`Figure`]s to plot.
//!
//! The same trace and [`Setup`] always give the same [`Outcome`]. The simulator keeps no state on
//! disk, and input that it cannot read is a [`TraceError`].
//!
//! ```
//! use eeva_sim::{Contender, ReadOptions, Setup, Trace, simulate};
//!
//! let csv = "op,table,page\nget,users,1\nget,users,2\nget,users,1\nscan,orders,1\n";
//! let (trace, _) = Trace::read(csv.as_bytes(), &ReadOptions::default())?;
//! let outcome = simulate(&trace, "lru".parse::<Contender>()?, 2, &Setup::default());
//! assert_eq!((outcome.requests, outcome.misses), (4, 3));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

mod belady;
mod contender;
mod figure;
mod forecast;
mod paper;
mod partition;
mod plot;
mod simulation;
mod trace;
mod workload;

pub use contender::Contender;
pub use figure::Figure;
pub use forecast::forecast;
pub use paper::{Experiment, PaperScale};
pub use simulation::{Outcome, Setup, simulate, simulate_all};
pub use trace::{Columns, Format, ReadOptions, ReadReport, Trace, TraceError};
pub use workload::{Scenario, Workload};

/// A name could not be understood.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(String);

/// Finds the choice called `name`, ignoring case and the way its words are joined.
fn choose<T: Copy + std::fmt::Display>(
    what: &str,
    name: &str,
    choices: impl IntoIterator<Item = T>,
) -> Result<T, ParseError> {
    let letters = |name: &str| name.to_ascii_lowercase().replace(['-', '_', ' '], "");
    let mut known = Vec::new();
    for choice in choices {
        if letters(&choice.to_string()) == letters(name) {
            return Ok(choice);
        }
        known.push(choice.to_string());
    }
    Err(ParseError(format!("unknown {what} {name:?}; choose from {}", known.join(", "))))
}
