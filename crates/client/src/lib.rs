//! Async and blocking clients for the eeva page server.
//!
//! A [`Client`] is one connection. Its calls share one `Pipeline` stream, and calls made together
//! leave in one write. Given several addresses, it finds the writer and follows a failover. With a
//! [`Cache`], transactions share the pages that they read. [`blocking`] has the same calls for
//! programs without an async runtime, and [`transfer`] copies files to and from tables.
//!
//! After a lost connection the client reconnects and retries. A commit or a change to the catalog
//! is resent under an idempotency key, so that it is applied once. A call that fails has changed
//! nothing, unless its error is [`Error::OutcomeUnknown`].
//!
//! Describing a commit needs no server:
//!
//! ```
//! use eeva_client::{Commit, TableId, Version};
//!
//! let mut commit = Commit::new();
//! commit.if_page_version(TableId(1), 0, Version(0)).write(TableId(1), 0, vec![7; 8192]);
//! assert_eq!(commit.written_bytes(), 8192);
//! ```
//!
//! With a server, this increments a counter, however many clients do so at once:
//!
//! ```no_run
//! use eeva_client::{Access, Client, Error};
//!
//! # async fn count() -> Result<(), Error> {
//! let client = Client::connect("127.0.0.1:7411").await?;
//! let table = client.create_table_if_missing("counter").await?;
//! client
//!     .transact(async move |transaction| {
//!         if transaction.page_count(&table).await? == 0 {
//!             transaction.resize(table.id, 1);
//!         }
//!         let mut page = transaction.read(table.id, 0, Access::Get).await?.to_vec();
//!         page[0] = page[0].wrapping_add(1);
//!         transaction.write(table.id, 0, page);
//!         Ok::<_, Error>(())
//!     })
//!     .await
//! # }
//! ```

#![forbid(unsafe_code)]

mod address;
mod allocator;
mod api;
pub mod blocking;
mod cache;
mod conflict;
mod connection;
mod error;
mod hooks;
mod options;
pub mod transfer;
mod transport;
mod types;
mod unique_id;

pub use allocator::{Allocated, Allocator, PageReader, PageWriter};
pub use api::{
    Advice, Begun, Client, Commit, CommitStream, Lease, Lookup, NamedSnapshot, Notice, Prediction,
    Promotion, Scan, ScanRange, Snapshot, Transaction, TransactionRetry, Watch,
};
pub use bytes::Bytes;
pub use cache::{Cache, CacheStats};
pub use conflict::ConflictError;
pub use eeva_types::{
    Access, Compaction, ConditionKind, Conflict, EventKind, FailedCondition, History, Moment,
    PageNo, Stamp, Table, TableEvent, TableId, Usage, Version,
};
pub use error::{Error, Result};
pub use hooks::Hooks;
pub use options::{DEFAULT_SERVER, Options};
pub use types::{Durability, Info, Page, Pages, ReplicaInfo, Stats, TableChanges};
