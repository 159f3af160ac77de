//! What the commands share: groups of flags, output, logging, signals and the async runtime.
//!
//! Results go to stdout; progress, warnings and errors go to stderr. Names from a server or a file
//! are escaped. A file written through `output_file` is whole or absent, even after a crash.

pub mod connection;
pub mod interrupt;
pub mod logging;
pub mod output;
pub mod output_file;
pub mod policy_flags;
pub mod runtime;
pub mod s3_flags;
