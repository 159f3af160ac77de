//! A repository in memory, whose clients can each be paused at any request.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::SystemTime};

use async_trait::async_trait;
use bytes::Bytes;
use eeva_objects::{Cursor, Listed, ListedPage, Objects, Result};
use parking_lot::Mutex;
use tokio::sync::watch;

use super::server::{CHUNK_PAGES, PAGE_SIZE};
use crate::Repository;

#[derive(Clone, Default)]
pub(super) struct MemoryObjects(Arc<Mutex<BTreeMap<String, Bytes>>>);

/// Controls one client, by counting the requests that it may make and those that it has begun.
pub(super) struct RequestGate {
    allowed: watch::Sender<u64>,
    begun: watch::Receiver<u64>,
}

struct GatedObjects {
    memory: MemoryObjects,
    allowed: watch::Receiver<u64>,
    begun: watch::Sender<u64>,
}

impl MemoryObjects {
    pub(super) fn gated_repo(&self) -> (Repository, RequestGate) {
        let (allow, allowed) = watch::channel(0);
        let (begin, begun) = watch::channel(0);
        let objects = Arc::new(GatedObjects { memory: self.clone(), allowed, begun: begin });
        let chunk_bytes = CHUNK_PAGES as usize * PAGE_SIZE;
        (Repository { objects, chunk_bytes }, RequestGate { allowed: allow, begun })
    }

    pub(super) fn repo(&self) -> Repository {
        let (repo, gate) = self.gated_repo();
        gate.release();
        repo
    }

    pub(super) fn count(&self, folder: &str) -> usize {
        self.0.lock().keys().filter(|name| name.starts_with(folder)).count()
    }
}

impl RequestGate {
    /// Returns once the client has made this many more requests and waits at another, or has ended.
    pub(super) async fn allow(&self, requests: u64) {
        self.allowed.send_modify(|allowed| *allowed += requests);
        let allowed = *self.allowed.borrow();
        let _ = self.begun.clone().wait_for(|begun| *begun > allowed).await;
        tokio::task::yield_now().await;
    }

    pub(super) fn release(&self) {
        self.allowed.send_replace(u64::MAX);
    }
}

impl GatedObjects {
    async fn request<T>(&self, act: impl FnOnce(&mut BTreeMap<String, Bytes>) -> T) -> Result<T> {
        self.begun.send_modify(|begun| *begun += 1);
        let number = *self.begun.borrow();
        if self.allowed.clone().wait_for(|allowed| *allowed >= number).await.is_err() {
            std::future::pending::<()>().await;
        }
        Ok(act(&mut self.memory.0.lock()))
    }
}

#[async_trait]
impl Objects for GatedObjects {
    async fn get(&self, name: &str) -> Result<Option<Bytes>> {
        self.request(|objects| objects.get(name).cloned()).await
    }

    async fn put(&self, name: &str, bytes: Bytes) -> Result<()> {
        self.request(|objects| _ = objects.insert(name.into(), bytes)).await
    }

    async fn get_range(&self, _: &str, _: Range<u64>) -> Result<Option<Bytes>> {
        unreachable!("backups read whole objects")
    }

    async fn create(&self, name: &str, bytes: Bytes) -> Result<bool> {
        self.request(|objects| *objects.entry(name.into()).or_insert(bytes.clone()) == bytes).await
    }

    async fn list_page(&self, folder: &str, _: Cursor) -> Result<ListedPage> {
        let listed = |(name, bytes): (&String, &Bytes)| {
            let name = name.strip_prefix(folder)?.strip_prefix('/')?.to_owned();
            Some(Listed::new(name, bytes.len() as u64, SystemTime::now()))
        };
        let entries = self.request(|objects| objects.iter().filter_map(listed).collect()).await?;
        Ok(ListedPage { entries, next: None })
    }

    async fn delete(&self, folder: &str, names: Vec<String>) -> Result<()> {
        for name in names {
            self.request(|objects| objects.remove(&format!("{folder}/{name}"))).await?;
        }
        Ok(())
    }
}
