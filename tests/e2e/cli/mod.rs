//! The commands of `eeva`, as a user runs them.

mod configuration;
mod import_export;
mod interruptions;
mod output_files;
mod past;
mod paths;
mod sim;
mod sqlite_files;
mod tpcc;
