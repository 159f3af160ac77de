//! Loads the shared library into a bundled SQLite, and runs it against a server in this process.

mod access;
mod attach;
mod caching;
mod exclusive;
mod faults;
mod faulty_vfs;
mod files;
mod forks;
mod hosts;
mod leases;
mod old_sqlite;
mod processes;
mod random_faults;
mod random_sql;
mod reading;
mod relay;
mod shared_cache;
mod split;
mod support;
mod writers;
