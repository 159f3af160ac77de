//! Named objects in a folder or an S3 bucket, for backups and remotes.
//!
//! - **Consistency.** A request sees the effect of every request that ended before it began, in any
//!   process. A write that succeeded is durable.
//! - **Fencing.** [`Objects::create`] is a conditional write, and at most one racing call wins.
//! - **Retries.** Every request is idempotent. [`RetryPolicy`] is the one retry loop.
//! - **Crashes.** A write that failed or was interrupted may still take effect, even later.
//!
//! ```
//! use eeva_objects::{Retry, S3Options};
//!
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let directory = tempfile::tempdir()?;
//! # let folder = directory.path().to_str().unwrap();
//! let objects = eeva_objects::open(folder, &S3Options::default(), Retry::Never)?;
//! assert!(objects.create("log/1", "first".into()).await?);
//! assert!(!objects.create("log/1", "second".into()).await?);
//! assert_eq!(objects.get_range("log/1", 3..100).await?.unwrap(), "st");
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]

mod folder;
mod listing;
mod location;
mod retry;
mod s3;
mod s3_options;

use std::{ops::Range, path::PathBuf, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
pub use listing::{Cursor, Listed, ListedPage, list_pages};
use location::Location;
pub use retry::{Retry, RetryPolicy};
pub use s3_options::S3Options;

/// Why a request failed.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The location is invalid, or there are no credentials for it.
    #[error("{0}")]
    Refused(String),
    /// The object exists but can't be read, as in an archive storage class.
    #[error("{0}")]
    Unreadable(String),
    /// The network or the service failed, and a retry may succeed.
    #[error("{0}")]
    Transient(String),
    /// Any other failure.
    #[error("{0}")]
    Permanent(String),
}

/// The result of a request.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// An object store. A name is `NAME` or `FOLDER/NAME`, and the root folder is `""`.
#[async_trait]
pub trait Objects: Send + Sync {
    /// `None` if there is proof that there is no such object.
    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        self.get_range(name, 0..u64::MAX).await
    }
    /// Reads the part of `range` that the object has. The range must not be empty.
    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>>;
    /// The object appears whole and durable, or not at all.
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()>;
    /// Like [`put`](Self::put), but only if the name is free. Returns whether this call created the
    /// object. After false, the object may still be the caller's own, from an earlier attempt.
    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool>;
    /// Like [`create`](Self::create), on any file system, but a file may be seen half written.
    async fn put_if_absent(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.create(name, bytes).await.map(drop)
    }
    /// Fetches one page of a [listing](Self::list).
    async fn list_page(&self, folder: &str, from: Cursor) -> Result<ListedPage>;
    /// The direct children of a folder, sorted by name. Subfolders appear as empty objects.
    async fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        list_pages("", |from| self.list_page(folder, from)).await
    }
    /// An object that is already gone is no error.
    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()>;
    /// Names an object that identifies this store. A folder then accepts writes only while it has
    /// that same file. A bucket can't make one request depend on another, and ignores this call.
    async fn identify_by(&self, _name: &str) -> Result<()> {
        Ok(())
    }
    /// Unlike a folder, a bucket may lose a request, and delete markers may slow its listings.
    fn is_bucket(&self) -> bool {
        true
    }
    /// The time of the last write or later, by the service's or file system's clock, if known.
    fn last_time(&self) -> Option<SystemTime> {
        None
    }
}

/// `location` is a path, a `file://` URL or `s3://BUCKET/PREFIX`. Blocks, and creates nothing.
pub fn open(location: &str, s3: &S3Options, retry: Retry) -> Result<Arc<dyn Objects>> {
    let variables = object_store::aws::AmazonS3Builder::from_env();
    Ok(match Location::parse(location)? {
        Location::Folder(path) => {
            location::check_not_a_bucket(location, s3, s3_options::is_set_up(&variables))?;
            Arc::new(folder::Folder::new(&path)?)
        }
        Location::Bucket { name, prefix } => {
            Arc::new(s3::Bucket::new(&name, prefix, s3.apply(variables)?, retry)?)
        }
    })
}

/// The path that [`open`] would use for `location`, or `None` for a bucket.
pub fn folder_of(location: &str) -> Result<Option<PathBuf>> {
    Ok(match Location::parse(location)? {
        Location::Folder(path) => Some(path),
        Location::Bucket { .. } => None,
    })
}
