//! A table of the server, presented as a file of bytes. A page here is the server's, which may be
//! smaller or larger than SQLite's.
//!
//! Reads come from a [`TableView`], which shows one version of the table until it is told to move. If
//! the snapshot expires, the view opens another, and fails if the table has changed. Writes collect in
//! a [`WriteBuffer`], and reach the server only in [`commit`], on condition that the table is still at
//! the view's version. That condition, not the lease, prevents lost updates. A crash loses the buffer.

mod known;
mod read_ahead;
mod server;
mod view;
mod write_buffer;

pub(crate) use known::KnownTable;
pub(crate) use server::OpenMode;
pub(crate) use view::TableView;
pub(crate) use write_buffer::{WriteBuffer, commit};
