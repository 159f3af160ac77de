//! Named objects in a folder or a bucket. Nothing here knows what they hold.

mod bucket;
mod failure;
mod folder;
mod http;
mod listing;
mod location;
mod s3_options;

use std::{sync::Arc, time::SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use location::Location;
pub use s3_options::S3Options;

use crate::Result;

/// A call sees the effect of every call that ended before it began, in any process.
///
/// A name is `NAME` or `FOLDER/NAME`, and the top folder is `""`.
#[async_trait]
pub(crate) trait Objects: Send + Sync {
    async fn get(&self, name: &str) -> Result<Option<Bytes>>;
    /// The object appears whole and durable, or not at all.
    async fn put(&self, name: &str, bytes: Bytes) -> Result<()>;
    /// Does nothing if the name is taken. The caller reads it back to learn whose it is.
    async fn put_if_absent(&self, name: &str, bytes: Bytes) -> Result<()>;
    /// What lies directly in a folder, with other folders as empty objects.
    async fn list(&self, folder: &str) -> Result<Vec<Listed>>;
    /// One that is already gone is no error.
    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()>;
}

#[derive(Clone, Debug)]
pub(crate) struct Listed {
    /// Within its folder.
    pub(crate) name: String,
    pub(crate) bytes: u64,
    pub(crate) modified: SystemTime,
}

impl Listed {
    /// Whether it is what a write that was cut short has left.
    pub(crate) fn is_partial(&self) -> bool {
        self.name.starts_with(folder::PARTIAL_PREFIX)
    }
}

/// Blocks, and creates nothing.
pub(crate) fn open(location: &str, s3: &S3Options) -> Result<Arc<dyn Objects>> {
    Ok(match Location::parse(location)? {
        Location::Folder(path) => Arc::new(folder::Folder::new(&path)?),
        Location::Bucket { name, prefix } => Arc::new(bucket::Bucket::new(
            &name,
            prefix,
            s3.apply(object_store::aws::AmazonS3Builder::from_env())?,
        )?),
    })
}
