//! A small database on eeva pages, and a TPC-C-like load for it. The results are not audited.
//!
//! The nine tables and two indexes are B+trees, each in a table of the page server. [`load`] fills
//! them, [`run`] drives the five transactions, [`check`] verifies what is left, and [`compare`]
//! measures eviction policies against each other on servers of its own.
//!
//! Each transaction is one eeva commit, so a crash leaves the database consistent. A load counts as
//! complete only with its last commit, and the next load clears what an interrupted one left.
//!
//! ```
//! use eeva_tpcc::Mix;
//!
//! let custom: Mix = "order-status=50,stock-level=50".parse()?;
//! assert_eq!(custom, Mix::READ_ONLY);
//! # Ok::<(), eeva_tpcc::Error>(())
//! ```

#![forbid(unsafe_code)]

mod catalog;
mod check;
mod compare;
mod database;
mod error;
mod load;
#[cfg(test)]
mod memory;
mod mix;
mod pager;
mod population;
mod random;
mod rows;
mod run;
mod transactions;
mod tree;

pub use check::{CheckReport, check};
pub use compare::{CompareSettings, Comparison, Estimate, FIGURES, Figures, PolicyResult, compare};
pub use error::{Error, Result};
pub use load::{LoadReport, LoadSettings, load};
pub use mix::Mix;
pub use run::{Counts, Latency, RunReport, RunSettings, run};

/// How far a long job has come, from 0 to 1, and what it is doing.
pub type Progress<'a> = &'a dyn Fn(f64, &str);
