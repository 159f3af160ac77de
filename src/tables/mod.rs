//! The commands that list, fork and remove tables.

pub mod drop;
pub mod fork;
pub mod list;
mod listing;

pub use listing::Listing;
