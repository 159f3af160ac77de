//! The commands on tables: `tables`, `drop`, `rename`, `fork`, `diff`, `history`, `snapshot`,
//! `import`, `export` and `volume`.
//!
//! A command that changes something talks to the writer, even with `--prefer-replicas`. An export
//! reads from one snapshot, and its file appears whole or not at all. An import fills a staging
//! table, which takes the name only when complete; after a kill, the next import of that name drops
//! it.

pub mod diff;
pub mod drop;
pub mod export;
pub mod fork;
pub mod history;
pub mod import;
pub mod list;
mod listing;
pub mod rename;
pub mod snapshot;
pub mod source;
mod sqlite_source;
pub mod volume;
