//! Parses what users write in flags, variables, config files and URIs.
//!
//! Each kind of value has one function here, so it means the same everywhere. Ambiguous text is
//! refused, with an [`Error`] that says what to write instead. Nothing is written or created.
//!
//! ```
//! assert_eq!(eeva_input::parse_size("1.5 KB")?, 1536);
//! assert_eq!(eeva_input::parse_duration("1h 30m")?.as_secs(), 5400);
//! assert!(eeva_input::parse_path("${STORES}/shop").is_err());
//! assert!(eeva_input::parse_time("2027-01-31 14:05").is_err());
//! # Ok::<(), eeva_input::Error>(())
//! ```

#![forbid(unsafe_code)]

mod boolean;
mod duration;
mod file;
mod path;
mod size;
mod time;

pub use boolean::parse_boolean;
pub use duration::{parse_duration, parse_duration_with_unit};
pub use file::{decode_text, read_file, read_text};
pub use path::{parse_path, remote_prefix};
pub use size::parse_size;
pub use time::parse_time;

/// Why a value was refused, and what to write instead. The caller names the setting and the value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// A value, or why it was refused.
pub type Result<T> = std::result::Result<T, Error>;

fn refused<T>(reason: impl Into<String>) -> Result<T> {
    Err(Error(reason.into()))
}
