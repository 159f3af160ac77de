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
//! | a shared lock | a snapshot, and word of the pages that have changed |
//! | a reserved lock | the table's writer lease |
//! | writes and the journal | nothing: they stay with the client |
//! | the end of a commit | one commit, on condition that the table is unchanged |

#[allow(unsafe_code)]
mod abi;
mod busy;
mod commit;
mod commons;
mod database;
mod draft;
mod error;
mod full_name;
mod header;
mod hub;
mod joint;
mod journal;
mod keeper;
mod opening;
mod parameters;
mod pragma;
mod read_ahead;
mod recent;
mod scratch;
mod server;
mod settings;
mod turn;
mod view;
