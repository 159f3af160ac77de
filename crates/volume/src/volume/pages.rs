//! Reading the pages of a file: from the dirty pages, the chunks read ahead, or the server.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use eeva_client::{Access, Error::DataLoss, Page};
use futures::FutureExt;
use rustix::io::Errno;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    read_ahead::{CHUNK_BYTES, ChunkLoad},
    shared::Shared,
};
use crate::{Error, FileResult, storage::RETRY_DELAY};

/// As long as the longest page.
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

impl Shared {
    /// The pages that hold these bytes of a file.
    pub fn pages_of(&self, bytes: &Range<u64>) -> Range<u32> {
        let page_size = self.page_size as u64;
        (bytes.start / page_size) as u32..bytes.end.div_ceil(page_size) as u32
    }

    /// Each page is as it was at some moment during the call.
    pub async fn read_pages(
        &self,
        inode: u64,
        numbers: Range<u32>,
        access: Access,
    ) -> FileResult<Vec<Bytes>> {
        let mut pages = vec![Bytes::from_static(&ZEROS[..self.page_size]); numbers.len()];
        let (mut addresses, mut missing) = (Vec::new(), Vec::new());
        {
            let state = self.lock()?;
            for (number, page) in numbers.zip(&mut pages) {
                let Some(address) = state.tree.address(inode, number) else { continue };
                if let Some(dirty) = state.dirty.page(address) {
                    *page = dirty.clone();
                } else {
                    addresses.push(address);
                    missing.push(page);
                }
            }
        }
        if !addresses.is_empty() {
            let fetching = timeout(self.timeout, self.fetch(&addresses, access));
            let fetched = fetching.await.unwrap_or(Err(Errno::IO))?;
            for (page, fetched) in missing.into_iter().zip(fetched) {
                *page = fetched.data;
            }
        }
        Ok(pages)
    }

    /// Like [`read_pages`](Self::read_pages), for bytes that a program reads. It tags the read, and
    /// reads ahead of a scan.
    pub async fn read_with_read_ahead(
        self: &Arc<Self>,
        inode: u64,
        bytes: Range<u64>,
    ) -> FileResult<Vec<Bytes>> {
        let access = self.note_read(inode, bytes.clone())?;
        if access == Access::Get {
            return self.read_pages(inode, self.pages_of(&bytes), access).await;
        }
        let mut pages = Vec::new();
        for number in bytes.start / CHUNK_BYTES..bytes.end.div_ceil(CHUNK_BYTES) {
            let chunk = chunk_bytes(number);
            let wanted = self.pages_of(&(bytes.start.max(chunk.start)..bytes.end.min(chunk.end)));
            let load = self.lock()?.read_ahead.get(inode, number);
            let loaded = match load {
                Some(load) => load.await,
                None => None,
            };
            let Some(loaded) = loaded else {
                pages.extend(self.read_pages(inode, wanted, access).await?);
                continue;
            };
            let skipped = (wanted.start - self.pages_of(&chunk).start) as usize;
            pages.extend_from_slice(&loaded[skipped..][..wanted.len()]);
            if bytes.end >= chunk.end {
                self.lock()?.read_ahead.remove(inode, chunk);
            }
        }
        Ok(pages)
    }

    fn note_read(self: &Arc<Self>, inode: u64, bytes: Range<u64>) -> FileResult<Access> {
        let mut state = self.lock()?;
        let chunks = state.tree.inode(inode)?.size.div_ceil(CHUNK_BYTES);
        let (access, ahead) = state.read_ahead.note_read(inode, bytes);
        for number in ahead.start..ahead.end.min(chunks) {
            if state.read_ahead.get(inode, number).is_none() {
                state.read_ahead.insert(inode, number, self.start_load(inode, number));
            }
        }
        Ok(access)
    }

    fn start_load(self: &Arc<Self>, inode: u64, chunk: u64) -> ChunkLoad {
        let this = self.clone();
        let pages = self.pages_of(&chunk_bytes(chunk));
        let task = tokio::spawn(async move { this.read_pages(inode, pages, Access::Scan).await });
        AbortOnDropHandle::new(task)
            .map(|outcome| Some(outcome.ok()?.ok()?.into()))
            .boxed()
            .shared()
    }

    /// Retries until the server answers.
    async fn fetch(&self, addresses: &[u64], access: Access) -> FileResult<Vec<Page>> {
        loop {
            match self.storage.read(addresses, access).await {
                Ok(pages) => return Ok(pages),
                Err(Error::Client(DataLoss(cause))) => {
                    tracing::error!("cannot read a file: {cause}");
                    return Err(Errno::IO);
                }
                Err(error) if error.is_transient() => sleep(RETRY_DELAY).await,
                Err(cause) => {
                    self.fail(cause);
                    return Err(Errno::IO);
                }
            }
        }
    }
}

fn chunk_bytes(number: u64) -> Range<u64> {
    number * CHUNK_BYTES..(number + 1) * CHUNK_BYTES
}
