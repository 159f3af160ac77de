//! A loadable extension that keeps SQLite databases on an eeva page server.
//!
//! It registers the VFS `eeva`, in which a database is the table of the same name. The crate has
//! no Rust interface: build it, and load `libeeva_sqlite.so` into SQLite.
//!
//! ```text
//! .load target/release/libeeva_sqlite
//! .open 'file:shop?vfs=eeva&server=127.0.0.1:7411'
//! ```
//!
//! | SQLite | The server |
//! |---|---|
//! | a shared lock | a snapshot, and a list of the pages that have changed |
//! | a reserved lock | the table's lease |
//! | writes and the journal | nothing: they stay with the client |
//! | the end of a commit | one atomic, synced commit, on condition that the table is unchanged |
//! | a new schema cookie, and an empty cache | a replacement of the table |
//!
//! A crash of either side leaves a transaction whole or absent, so no journal is ever recovered.
//! Calls go from `ffi` (the C interface) to `database` (locks and commit phases) to `table` (pages).

mod config;
mod database;
mod error;
#[allow(unsafe_code)]
mod ffi;
mod file;
mod format;
mod table;

use error::{Error, Result};
