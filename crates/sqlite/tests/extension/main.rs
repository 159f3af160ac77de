//! Loads the shared library into a bundled SQLite, and runs it against a server in this process.

mod access;
mod attach;
mod caching;
mod exclusive;
mod faulty_vfs;
mod files;
mod forks;
mod host_programs;
mod leases;
mod non_atomic_commits;
mod old_sqlite;
mod past;
mod processes;
mod random_faults;
mod random_sql;
mod reading;
mod replacement;
mod server_faults;
mod shared_cache;
mod support;
mod writers;
