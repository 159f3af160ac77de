//! The commands that list and remove tables.

pub mod drop;
pub mod list;
mod listing;

pub use listing::Listing;
