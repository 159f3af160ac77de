//! A load generator for the eeva page server.
//!
//! A run creates and fills a table of its own, measures one kind of call, and checks a sample of
//! the pages against what was written. It drops the table afterwards, also on a failure or an
//! interrupt. A process that is killed leaves a table named `bench-*` behind.
//!
//! ```
//! use eeva_bench::{Plan, Work};
//!
//! let mut plan = Plan::new(Work::Commit);
//! plan.connections = 32;
//! // With a server running: `eeva_bench::run(options, &plan, |_| {}, std::future::pending()).await`.
//! assert!(plan.validate().is_ok());
//! ```

#![forbid(unsafe_code)]

mod content;
mod driver;
mod plan;

pub use driver::{Progress, Report, run};
pub use plan::{Error, Plan, Work};
