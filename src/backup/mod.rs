//! The commands for backups.

pub mod common;
pub mod copy;
pub mod place;
