//! Named objects in a folder or a bucket. Nothing here knows what they hold.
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

mod bucket;
mod credentials;
mod failure;
mod folder;
mod http;
mod listing;
mod listing_xml;
mod location;
mod s3_options;

use std::{ops::Range, path::PathBuf, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
pub use listing::{Cursor, Listed, ListedPage, list_pages};
use location::Location;
pub use s3_options::S3Options;

/// Why a request failed. One that changes something may still take effect, even later.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The place is misnamed, or there are no credentials for it.
    #[error("{0}")]
    Refused(String),
    /// The object is there and cannot be had, as in an archive.
    #[error("{0}")]
    Unreadable(String),
    /// The network or the service failed in a way that may end by itself.
    #[error("{0}")]
    Transient(String),
    /// Any other failure.
    #[error("{0}")]
    Permanent(String),
}

/// The result of a request.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What a bucket does about a [passing](Error::Transient) failure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Retry {
    /// It returns the failure.
    Never,
    /// It repeats the request for a minute.
    ForAMinute,
}

/// A call sees the effect of every call that ended before it began, in any process.
///
/// A name is `NAME` or `FOLDER/NAME`, and the top folder is `""`.
#[async_trait]
pub trait Objects: Send + Sync {
    /// `None` if there is proof that there is no such object.
    async fn get(&self, name: &str) -> Result<Option<Bytes>>;
    /// As much of a range, which is not empty, as the object has.
    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>>;
    /// The object appears whole and durable, or not at all.
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()>;
    /// Like [`put`](Self::put) if the name is free, and of racing calls one at most returns true.
    /// False proves nothing: the object may be this caller's own, from an earlier attempt.
    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool>;
    /// Like [`create`](Self::create), on any file system. In return, a file may be seen half written.
    async fn put_if_absent(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.create(name, bytes).await.map(drop)
    }
    /// One request's worth of a [listing](Self::list).
    async fn list_page(&self, folder: &str, from: Cursor) -> Result<ListedPage>;
    /// What lies directly in a folder, with other folders as empty objects, in the order of names.
    async fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        list_pages("", |from| self.list_page(folder, from)).await
    }
    /// One that is already gone is no error.
    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()>;
    /// Names an object that tells this place from any other at its address. A folder is then written
    /// to only while it has that very file. A bucket can't make one request depend on another.
    async fn identify_by(&self, _name: &str) -> Result<()> {
        Ok(())
    }
    /// A bucket may lose a request, and its listings may be slowed by deleted objects. A folder does neither.
    fn is_bucket(&self) -> bool {
        true
    }
    /// The time of the last write or later, by the clock of whoever keeps the objects, if that tells.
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
            Arc::new(bucket::Bucket::new(&name, prefix, s3.apply(variables)?, retry)?)
        }
    })
}

/// The folder that [`open`] takes `location` for, or `None` for a bucket.
pub fn folder_of(location: &str) -> Result<Option<PathBuf>> {
    Ok(match Location::parse(location)? {
        Location::Folder(path) => Some(path),
        Location::Bucket { .. } => None,
    })
}
