//! The commands for backups.

mod common;
pub mod copy;
pub mod place;
