//! Prometheus [`metrics`], the [`http`] endpoints, and the [`trace`] of page accesses.
//!
//! Scrapes run one at a time, on a blocking thread. With a token file, table names need a token.
//! The trace never holds up a call: it drops accesses when its writer falls behind.
//!
//! A failure to write the trace stops only the recording. A crash loses the queued rows, and the
//! next start truncates a torn row.

pub(crate) mod http;
pub(crate) mod metrics;
pub(crate) mod trace;
