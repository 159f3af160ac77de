//! The commands that copy between files and tables.

pub mod export;
pub mod import;
mod sqlite_files;
