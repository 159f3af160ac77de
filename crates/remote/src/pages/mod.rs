//! Reading page images from the remote: a slot finds its pack, and the pack's index finds the bytes.
//!
//! - **Consistency.** Every image is verified against its checksum in the page map. A read follows
//!   images that compaction moves to another pack meanwhile.
//! - **Failures.** A pack is marked as damaged only after two bad reads. If a request still fails
//!   after the client's retries, its pages are reported as unavailable, and never as lost.

mod directory;
mod indexes;

use std::{collections::HashMap, ops::Range, sync::Arc};

use bytes::Bytes;
pub(crate) use directory::PackDirectory;
use eeva_engine::remote::{Fetched, PageKey, Slot};
use futures::future::join_all;
use hashlink::LruCache;
use indexes::Indexes;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{
    Error, Result,
    format::{Frames, Pack, expand},
    object_client::ObjectClient,
    offload,
};

/// Frames with no more than this between them are read together, since a request costs more.
const MAX_GAP_BYTES: usize = 128 << 10;
const MAX_RANGE_BYTES: usize = 4 << 20;
/// The least memory that a range in flight is charged, which bounds the number of requests.
const MIN_CHARGE_BYTES: usize = 256 << 10;
const CACHED_PREFIXES: usize = 256;

pub(crate) type Sink<'a> = &'a (dyn Fn(Slot, Fetched) + Send + Sync);
/// A pack, and the pages to read from it.
type PackRead = (Arc<Pack>, Vec<PageKey>);
/// Pages that one request reads, each with the position of its frame in the pack.
type Run = Vec<(PageKey, Range<usize>)>;

pub(crate) struct PageReader {
    client: ObjectClient,
    pub(crate) page_size: usize,
    pub(crate) directory: Mutex<PackDirectory>,
    indexes: Mutex<Indexes>,
    memory: Semaphore,
    /// The first bytes of the log objects whose heads a replica has just read, by log number.
    prefixes: Mutex<LruCache<u64, Bytes>>,
}

impl PageReader {
    pub(crate) fn new(client: ObjectClient, page_size: usize, directory: PackDirectory) -> Self {
        let buffer_bytes = client.tuning().buffer_bytes;
        let indexes = Indexes::new(buffer_bytes as u64).into();
        let memory = Semaphore::new(buffer_bytes);
        let prefixes = LruCache::new(CACHED_PREFIXES).into();
        Self { client, page_size, directory: directory.into(), indexes, memory, prefixes }
    }

    pub(crate) fn cache_prefix(&self, number: u64, bytes: Bytes) {
        self.prefixes.lock().insert(number, bytes);
    }

    /// Passes each page to `sink` that arrives or is unavailable, and returns the missing and
    /// damaged pages. Packs are marked as damaged only if `is_directory_current`.
    pub(crate) async fn read(
        &self,
        pages: Vec<PageKey>,
        sink: Sink<'_>,
        is_directory_current: bool,
    ) -> Vec<PageKey> {
        let (by_pack, mut lost) = self.sort_by_pack(pages);
        let read = |(pack, pages)| self.read_twice(pack, pages, sink, is_directory_current);
        lost.extend(join_all(by_pack.into_iter().map(read)).await.into_iter().flatten());
        lost
    }

    /// Also returns the pages that no pack has.
    fn sort_by_pack(&self, pages: Vec<PageKey>) -> (Vec<PackRead>, Vec<PageKey>) {
        let directory = self.directory.lock();
        let mut by_pack = HashMap::<_, PackRead>::new();
        let mut unknown = Vec::new();
        for page in pages {
            let Some(pack) = directory.find(page.slot()) else {
                unknown.push(page);
                continue;
            };
            let read = by_pack.entry(Arc::as_ptr(pack)).or_insert_with(|| (pack.clone(), vec![]));
            read.1.push(page);
        }
        (by_pack.into_values().collect(), unknown)
    }

    /// Tries twice, in case the bytes were damaged in transit, and follows pages that compaction moved.
    async fn read_twice(
        &self,
        pack: Arc<Pack>,
        mut pages: Vec<PageKey>,
        sink: Sink<'_>,
        is_directory_current: bool,
    ) -> Vec<PageKey> {
        let mut absent = Vec::new();
        for _ in 0..2 {
            pages = self.read_from(&pack, pages, &mut absent, sink).await;
            if pages.is_empty() {
                return absent;
            }
            self.prefixes.lock().remove(&pack.log_number);
            if !self.directory.lock().has(&pack) {
                let moved = Box::pin(self.read(pages, sink, is_directory_current));
                return [absent, moved.await].concat();
            }
            if !is_directory_current {
                return [absent, pages].concat();
            }
        }
        self.directory.lock().note_damage(&pack);
        [absent, pages].concat()
    }

    /// Returns the pages that are damaged. Those that the pack never had go to `absent`.
    async fn read_from(
        &self,
        pack: &Pack,
        mut pages: Vec<PageKey>,
        absent: &mut Vec<PageKey>,
        sink: Sink<'_>,
    ) -> Vec<PageKey> {
        let index = self.indexes.lock().entry(pack);
        let frames = match index.get_or_init(|| self.read_index(pack)).await {
            Ok(frames) => frames,
            Err(Error::Damaged(_)) => return pages,
            Err(error) => return give_up(pages, error, sink),
        };
        pages.sort_unstable();
        let mut runs = Vec::<Run>::new();
        for page in pages {
            match (frames.find(page.slot()), runs.last_mut()) {
                (None, _) => absent.push(page),
                (Some(range), Some(run))
                    if range.start <= extent(run).end + MAX_GAP_BYTES
                        && range.end <= extent(run).start + MAX_RANGE_BYTES =>
                {
                    run.push((page, range));
                }
                (Some(range), _) => runs.push(vec![(page, range)]),
            }
        }
        join_all(runs.into_iter().map(|run| self.read_run(pack, run, sink))).await.concat()
    }

    async fn read_range(&self, pack: &Pack, range: Range<u64>) -> Result<Bytes> {
        let [start, end] =
            [range.start, range.end].map(|at| pack.offset.saturating_add(at) as usize);
        let cached = self.prefixes.lock().get(&pack.log_number).cloned();
        match cached.filter(|cached| cached.get(start..end).is_some()) {
            Some(cached) => Ok(cached.slice(start..end)),
            None => read_within(&self.client, pack, range).await,
        }
    }

    async fn read_index(&self, pack: &Pack) -> Result<Arc<Frames>> {
        let _memory = self.memory.acquire_many(MIN_CHARGE_BYTES as u32).await;
        let bytes = self.read_range(pack, 0..pack.index_bytes).await?;
        Frames::decode(pack, &bytes).map(Arc::new).ok_or_else(|| Error::Damaged(pack.name()))
    }

    async fn read_run(&self, pack: &Pack, run: Run, sink: Sink<'_>) -> Vec<PageKey> {
        let Range { start, end } = extent(&run);
        let charge = (end - start).clamp(MIN_CHARGE_BYTES, MAX_RANGE_BYTES);
        let _memory = self.memory.acquire_many(charge as u32).await;
        let bytes = match self.read_range(pack, start as u64..end as u64).await {
            Ok(bytes) => bytes,
            Err(error) => return give_up(run.iter().map(|(key, _)| *key).collect(), &error, sink),
        };
        let page_size = self.page_size;
        let expanded = offload(run.len() * page_size, move || {
            let page = |(key, range): (PageKey, Range<usize>)| {
                let frame = bytes.get(range.start - start..range.end - start);
                (key, frame.and_then(|frame| expand(key, frame, page_size)))
            };
            Vec::from_iter(run.into_iter().map(page))
        });
        let mut damaged = Vec::new();
        for (key, page) in expanded.await {
            match page {
                Some(page) => sink(key.slot(), Fetched::Page(page)),
                None => damaged.push(key),
            }
        }
        damaged
    }
}

fn extent(run: &Run) -> Range<usize> {
    run[0].1.start..run[run.len() - 1].1.end
}

fn give_up(pages: Vec<PageKey>, error: &Error, sink: Sink<'_>) -> Vec<PageKey> {
    for page in pages {
        sink(page.slot(), Fetched::Unavailable(error.to_string()));
    }
    Vec::new()
}

/// Reads as much of a range of a pack as exists.
async fn read_within(client: &ObjectClient, pack: &Pack, range: Range<u64>) -> Result<Bytes> {
    let [start, end] = [range.start, range.end].map(|at| pack.offset.saturating_add(at));
    Ok(client.get_range(&pack.name(), start..end).await?.unwrap_or_default())
}

/// Reads a whole pack. `None` if it is missing or any of it is damaged.
pub(crate) async fn read_whole(
    client: &ObjectClient,
    pack: &Pack,
) -> Result<Option<(Frames, Bytes)>> {
    for _ in 0..2 {
        let body = read_within(client, pack, 0..pack.bytes).await?;
        let pack = pack.clone();
        let pack_bytes = body.len();
        let verify = move || Frames::verify(&pack, &body).map(|frames| (frames, body));
        if let Some(whole) = offload(pack_bytes, verify).await {
            return Ok(Some(whole));
        }
    }
    Ok(None)
}
