//! What only a store with a remote has: the upload queue, the disk cache and the fetcher.
//!
//! A commit is durable once the remote confirms it or, with a lag, once the local WAL has it. A slot is
//! a serial number that is never reused, and no position in any file.
//!
//! From the moment that it has a version, every image is in the upload queue or in the remote. The disk
//! cache may therefore drop, lose or damage anything at any time, and is never synced. After a crash, the
//! state is rebuilt from the remote, and from the WAL if there is one.

mod checkpoint;
mod disk_cache;
mod fetcher;
mod history;
mod index;
mod interface;
mod page_store;
mod saved_index;
mod staged_upload;
mod upload_queue;
pub(crate) mod wal_record;

pub(crate) use checkpoint::CacheCheckpointer;
pub(crate) use disk_cache::{CacheWriteBack, DiskCache};
pub(crate) use fetcher::Fetcher;
pub(crate) use history::RemoteHistory;
pub use interface::{Rebuilt, Record, RemoteStorage, SharedNodes, StagedUpload};
pub(crate) use page_store::RemotePageStore;
pub(crate) use staged_upload::Uploader;
pub(crate) use upload_queue::{Confirmed, MAX_BACKLOG_BYTES, UploadQueue};
