//! Objects under a prefix in an S3 bucket.
//!
//! - **Consistency.** The service must have consistent reads and listings, and conditional `PUT`. A
//!   response that S3 would not give, such as a gateway's error page, is a transient error and
//!   never proof that an object is absent.
//! - **Retries.** Every request is idempotent, and is retried by the bucket's [`RetryPolicy`]. The
//!   S3 client's own retries are off.
//! - **Crashes.** Nothing is stored locally. A `PUT` that was interrupted takes effect whole or not
//!   at all, perhaps later.

mod credentials;
mod failure;
mod http;
mod listing_xml;
mod xml;

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use async_trait::async_trait;
use bytes::Bytes;
use credentials::Credentials;
use failure::{Failure, Kind};
use futures::{StreamExt, TryStreamExt, stream};
use listing_xml::LAST_KEY_TOKEN;
use object_store::{
    ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    list::{PaginatedListOptions, PaginatedListStore},
    path::Path,
};

use self::http::Connector;
use crate::{Cursor, Error, Listed, ListedPage, Objects, Result, Retry, RetryPolicy};

const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const DELETES_IN_FLIGHT: usize = 16;

pub(super) struct Bucket {
    s3: AmazonS3,
    connector: Connector,
    credentials: Arc<Credentials>,
    prefix: Path,
    endpoint: String,
    retry: RetryPolicy,
}

impl Bucket {
    pub(super) fn new(
        name: &str,
        prefix: Path,
        builder: AmazonS3Builder,
        retry: Retry,
    ) -> Result<Self> {
        let endpoint = builder.get_config_value(&AmazonS3ConfigKey::S3Endpoint);
        let connector = Connector::default();
        let builder = builder
            .with_bucket_name(name)
            .with_http_connector(connector.clone())
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            // Not every service has bulk deletes, and their failures come inside a success.
            .with_disable_bulk_delete(true);
        let build = |builder: AmazonS3Builder| {
            builder.build().map_err(|error| Error::Permanent(error.to_string()))
        };
        // Only a built client shows which source of credentials the variables select.
        let credentials = Arc::new(Credentials::new(build(builder.clone())?.credentials().clone()));
        let s3 = build(builder.with_credentials(credentials.clone()))?;
        let endpoint = endpoint.unwrap_or_else(|| "S3".into());
        let retry = RetryPolicy::new(retry, FIRST_PAUSE, LONGEST_PAUSE);
        Ok(Self { s3, connector, credentials, prefix, endpoint, retry })
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(Path::from(name).parts()).collect()
    }

    /// Returns `None` after a failure of the `harmless` kind. `action` is the verb for error messages.
    async fn request<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        action: &str,
        name: &str,
        harmless: Option<Kind>,
        attempt: impl Fn() -> F,
    ) -> Result<Option<T>> {
        let attempt = || async {
            let cause = match attempt().await {
                Ok(value) => return Ok(Some(value)),
                Err(error) => Failure::from(error),
            };
            let message =
                || format!("cannot {action} {} at {}: {cause}", self.path(name), self.endpoint);
            let kind = match cause.kind {
                Kind::ExpiredToken if self.credentials.is_refresh_failing() => Kind::Transient,
                kind => kind,
            };
            match kind {
                kind if Some(kind) == harmless => Ok(None),
                Kind::Archived => Err(Error::Unreadable(format!("{name} cannot be read: {cause}"))),
                Kind::Transient => Err(Error::Transient(message())),
                _ => Err(Error::Permanent(message())),
            }
        };
        self.retry.run(attempt).await
    }
}

#[async_trait]
impl Objects for Bucket {
    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let path = self.path(name);
        let get = || async { self.s3.get(&path).await?.bytes().await };
        self.request("read", name, Some(Kind::NoObject), get).await
    }

    async fn get_range(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>> {
        let path = self.path(name);
        let get = || async {
            match self.s3.get_range(&path, range.clone()).await {
                Err(error) if Failure::is_past_the_end(&error) => Ok(Bytes::new()),
                outcome => outcome,
            }
        };
        self.request("read", name, Some(Kind::NoObject), get).await
    }

    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        let path = self.path(name);
        let put = || self.s3.put(&path, bytes.clone().into());
        self.request("write", name, None, put).await.map(drop)
    }

    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool> {
        let path = self.path(name);
        let put = || self.s3.put_opts(&path, bytes.clone().into(), PutMode::Create.into());
        Ok(self.request("write", name, Some(Kind::NameTaken), put).await?.is_some())
    }

    async fn list_page(&self, folder: &str, from: Cursor) -> Result<ListedPage> {
        let path = self.path(folder);
        let prefix = if path.is_root() { String::new() } else { format!("{path}/") };
        let mut options =
            PaginatedListOptions { delimiter: Some("/".into()), ..Default::default() };
        match from {
            Cursor::After(name) if name.is_empty() => {}
            Cursor::After(name) => options.offset = Some(format!("{prefix}{name}")),
            Cursor::Token(token) => match token.strip_prefix(LAST_KEY_TOKEN) {
                Some(key) => options.offset = Some(key.into()),
                None => options.page_token = Some(token),
            },
        }
        let prefix = (!prefix.is_empty()).then_some(&*prefix);
        let list = || self.s3.list_paginated(prefix, options.clone());
        let Some(page) = self.request("list", folder, None, list).await? else {
            return Ok(ListedPage::default());
        };
        let objects = page.result.objects.into_iter();
        let objects = objects.map(|meta| (meta.location, meta.size, meta.last_modified.into()));
        let folders = page.result.common_prefixes.into_iter().map(|path| (path, 0, UNIX_EPOCH));
        let mut entries = Vec::new();
        for (location, bytes, modified) in objects.chain(folders) {
            // Web consoles create a folder as an empty object with the folder's own name.
            if location != path
                && let Some(name) = location.filename()
            {
                entries.push(Listed::new(name, bytes, modified));
            }
        }
        Ok(ListedPage { entries, next: page.page_token.map(Cursor::Token) })
    }

    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()> {
        let delete = |name| async move {
            let name = if folder.is_empty() { name } else { format!("{folder}/{name}") };
            let path = self.path(&name);
            let delete = || self.s3.delete(&path);
            self.request("delete", &name, Some(Kind::NoObject), delete).await.map(drop)
        };
        stream::iter(names).map(Ok).try_for_each_concurrent(DELETES_IN_FLIGHT, delete).await
    }

    fn last_time(&self) -> Option<SystemTime> {
        *self.connector.last_time.lock()
    }
}

#[cfg(test)]
mod tests;
