//! Objects under a prefix in S3. Every request here is safe to repeat.

use std::{ops::Range, time::Duration};

use async_trait::async_trait;
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::{
    ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    list::{PaginatedListOptions, PaginatedListStore},
    path::Path,
};
use tokio::time::{Instant, sleep};

use super::{
    Listed, Objects,
    failure::{Failure, Kind},
    http::Connector,
};
use crate::{Error, Result, Retry};

/// Counted from a request's first failure.
const RETRY_TIME: Duration = Duration::from_secs(60);
const WARN_AFTER: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(4);
const DELETES_IN_FLIGHT: usize = 16;

pub(super) struct Bucket {
    s3: AmazonS3,
    prefix: Path,
    /// For messages.
    endpoint: String,
    retry: Retry,
}

impl Bucket {
    pub(super) fn new(
        name: &str,
        prefix: Path,
        builder: AmazonS3Builder,
        retry: Retry,
    ) -> Result<Self> {
        let endpoint = builder.get_config_value(&AmazonS3ConfigKey::S3Endpoint);
        let s3 = builder
            .with_bucket_name(name)
            .with_http_connector(Connector)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            // Not every service has bulk deletes, and their failures come inside a success.
            .with_disable_bulk_delete(true)
            .build()
            .map_err(|error| Error::Lasting(error.to_string()))?;
        Ok(Self { s3, prefix, endpoint: endpoint.unwrap_or_else(|| "S3".into()), retry })
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(Path::from(name).parts()).collect()
    }

    /// Returns `None` after a failure of the `harmless` kind. `action` completes "cannot ...".
    async fn request<T, F: Future<Output = object_store::Result<T>>>(
        &self,
        action: &str,
        name: &str,
        harmless: Option<Kind>,
        attempt: impl Fn() -> F,
    ) -> Result<Option<T>> {
        let (started, mut first_failure, mut pause) = (Instant::now(), None, FIRST_PAUSE);
        let mut has_warned = false;
        loop {
            let failure = match attempt().await {
                Ok(value) => return Ok(Some(value)),
                Err(error) => Failure::from(error),
            };
            let message =
                format!("cannot {action} {} at {}: {failure}", self.path(name), self.endpoint);
            match (failure.kind, first_failure) {
                (kind, _) if Some(kind) == harmless => return Ok(None),
                (Kind::Archived, _) => {
                    return Err(Error::Unreadable(format!("{name} cannot be read: {failure}")));
                }
                (Kind::Passing, _) if self.retry == Retry::Never => {
                    return Err(Error::Passing(message));
                }
                (Kind::Passing, None) => first_failure = Some(Instant::now()),
                (Kind::Passing, Some(first)) if first.elapsed() < RETRY_TIME => {}
                (Kind::Passing, _) => {
                    return Err(Error::Passing(format!(
                        "{message}; gave up after {} s",
                        started.elapsed().as_secs()
                    )));
                }
                _ => return Err(Error::Lasting(message)),
            }
            if started.elapsed() > WARN_AFTER && !std::mem::replace(&mut has_warned, true) {
                tracing::warn!("{message}; trying again for up to {RETRY_TIME:?}");
            }
            sleep(pause.mul_f64(rand::random_range(0.5..1.0))).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }
}

#[async_trait]
impl Objects for Bucket {
    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        let path = self.path(name);
        self.request("read", name, Some(Kind::NoObject), || async {
            self.s3.get(&path).await?.bytes().await
        })
        .await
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
        self.request("write", name, None, || self.s3.put(&path, bytes.clone().into()))
            .await
            .map(drop)
    }

    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool> {
        let path = self.path(name);
        let put = || self.s3.put_opts(&path, bytes.clone().into(), PutMode::Create.into());
        self.request("write", name, Some(Kind::NameTaken), put)
            .await
            .map(|created| created.is_some())
    }

    async fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let path = self.path(folder);
        let prefix = (!path.is_root()).then(|| format!("{path}/"));
        let mut options =
            PaginatedListOptions { delimiter: Some("/".into()), ..Default::default() };
        let mut listed = Vec::new();
        loop {
            let list = || self.s3.list_paginated(prefix.as_deref(), options.clone());
            let Some(page) = self.request("list", folder, None, list).await? else {
                return Ok(listed);
            };
            let objects = page
                .result
                .objects
                .into_iter()
                .map(|it| (it.location, it.size, it.last_modified.into()));
            let folders =
                page.result.common_prefixes.into_iter().map(|it| (it, 0, std::time::UNIX_EPOCH));
            // A console makes a folder as an empty object of the folder's own name.
            for (location, bytes, modified) in
                objects.chain(folders).filter(|found| found.0 != path)
            {
                listed.extend(location.filename().map(|name| Listed {
                    name: name.into(),
                    bytes,
                    modified,
                }));
            }
            options.page_token = page.page_token;
            if options.page_token.is_none() {
                return Ok(listed);
            }
        }
    }

    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()> {
        let delete = |name| async move {
            let name = format!("{folder}/{name}");
            let path = self.path(&name);
            self.request("delete", &name, Some(Kind::NoObject), || self.s3.delete(&path))
                .await
                .map(drop)
        };
        stream::iter(names).map(Ok).try_for_each_concurrent(DELETES_IN_FLIGHT, delete).await
    }
}

#[cfg(test)]
mod tests;
