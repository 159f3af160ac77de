//! A load generator for the eeva page server.
//!
//! A run creates and fills a table of its own, measures one kind of call, and checks a sample of
//! the pages against what was written. It drops the table afterwards, also on a failure or an
//! interrupt. A process that is killed leaves a table named `bench-*` behind.
//!
//! ```
//! use clap::Parser;
//!
//! let plan = eeva_bench::Plan::parse_from(["bench", "commit", "--connections=32"]);
//! // With a server running: `eeva_bench::run(options, &plan, |_| {}, std::future::pending()).await`.
//! assert!(plan.validate().is_ok());
//! ```

#![forbid(unsafe_code)]

mod content;
mod driver;
mod plan;

pub use driver::{Progress, Report, run};
pub use plan::{Plan, Work};

/// Why there is no result.
#[derive(Debug, thiserror::Error)]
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
