//! The commands on tables: `tables`, `drop`, `fork`, `snapshot`, `import` and `export`.
//!
//! A command that changes something talks to the writer, even with `--prefer-replicas`. An export
//! reads from one snapshot, and its file appears whole or not at all. An import fills a staging
//! table, which takes the name only when complete; after a kill, the next import of that name drops
//! it.

pub mod drop;
pub mod export;
pub mod fork;
pub mod import;
pub mod list;
mod listing;
pub mod snapshot;
mod sqlite_source;

use listing::Listing;
