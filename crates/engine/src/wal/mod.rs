//! The write-ahead log (WAL): a stream of commit records, made durable in batches by one writer thread.
//!
//! Each batch takes all the records that were appended while the last one was being synced (group
//! commit). The file is divided into segments, which are zeroed in advance and reused once a checkpoint
//! covers them. A batch names its position in the stream, so it can lie anywhere in the file.
//!
//! A batch is synced before the next is written, so any batch proves that all before it were durable.
//! After a crash, `replay` can therefore tell a torn tail, which was never acknowledged, from damage in
//! the middle, which it reports. The *mark* in the data file says how far the WAL was durable, which
//! reveals a WAL that has lost its end. A failed sync is never retried: it stops the store.

mod file;
mod mark_writer;
mod queue;
mod replay;
mod segments;
mod writer;

pub(crate) use file::{WalFile, format};
pub(crate) use mark_writer::MarkWriter;
pub(crate) use queue::{Wal, max_records};
pub(crate) use replay::replay;
