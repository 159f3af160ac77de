//! Reading pages: a slot finds its pack, and the pack's index finds the bytes.

mod book;
mod indexes;

use std::{collections::HashMap, ops::Range, sync::Arc};

pub(crate) use book::Book;
use bytes::Bytes;
use eeva_engine::remote::{Fetched, PageKey, Slot};
use futures::future::join_all;
use hashlink::LruCache;
use indexes::Indexes;
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use crate::{
    Error, Result,
    format::{
        Pack,
        pack::{Frames, expand},
    },
    link::Link,
    sized,
};

/// Frames with no more than this between them are read together, since a request costs more.
const MAX_GAP_BYTES: usize = 128 << 10;
const MAX_RANGE_BYTES: usize = 4 << 20;
/// The least that a range in flight is charged, which bounds their number.
const MIN_CHARGE_BYTES: usize = 256 << 10;
/// The first bytes of so many log objects are kept.
const KEPT_STARTS: usize = 256;

pub(crate) type Sink<'a> = &'a (dyn Fn(Slot, Fetched) + Send + Sync);
/// The wanted pages that one pack has.
type Share = (Arc<Pack>, Vec<PageKey>);
/// Pages, each with where its frame is in their pack.
type Run = Vec<(PageKey, Range<usize>)>;

pub(crate) struct Pages {
    link: Link,
    pub(crate) page_size: usize,
    pub(crate) book: Mutex<Book>,
    indexes: Indexes,
    memory: Semaphore,
    /// By their numbers, the first bytes of the log objects whose heads a replica has just read.
    starts: Mutex<LruCache<u64, Bytes>>,
}

impl Pages {
    pub(crate) fn new(link: Link, page_size: usize, book: Book) -> Self {
        let buffer_bytes = link.tuning().buffer_bytes;
        let (indexes, memory) = (Indexes::new(buffer_bytes as u64), Semaphore::new(buffer_bytes));
        let starts = LruCache::new(KEPT_STARTS).into();
        Self { link, page_size, book: book.into(), indexes, memory, starts }
    }

    pub(crate) fn keep_start(&self, number: u64, bytes: Bytes) {
        self.starts.lock().insert(number, bytes);
    }

    /// Tells `sink` of each page that arrives or can't be asked for, and returns the others.
    pub(crate) async fn read(&self, pages: Vec<PageKey>, sink: Sink<'_>) -> Vec<PageKey> {
        self.read_judging(pages, sink, true).await
    }

    /// The same for a book that may be out of date, so that a missing pack is not taken for damage.
    pub(crate) async fn try_read(&self, pages: Vec<PageKey>, sink: Sink<'_>) -> Vec<PageKey> {
        self.read_judging(pages, sink, false).await
    }

    async fn read_judging(
        &self,
        pages: Vec<PageKey>,
        sink: Sink<'_>,
        is_book_current: bool,
    ) -> Vec<PageKey> {
        let (by_pack, mut lost) = self.sort_by_pack(pages);
        let read = |(pack, pages)| self.read_with_care(pack, pages, sink, is_book_current);
        lost.extend(join_all(by_pack.into_iter().map(read)).await.into_iter().flatten());
        lost
    }

    /// Also returns the pages that no pack has.
    fn sort_by_pack(&self, pages: Vec<PageKey>) -> (Vec<Share>, Vec<PageKey>) {
        let (book, mut by_pack, mut unknown) = (self.book.lock(), HashMap::new(), Vec::new());
        for page in pages {
            match book.find(page.slot()) {
                Some(pack) => by_pack
                    .entry(Arc::as_ptr(pack))
                    .or_insert_with(|| (pack.clone(), Vec::new()))
                    .1
                    .push(page),
                None => unknown.push(page),
            }
        }
        (by_pack.into_values().collect(), unknown)
    }

    /// Tries twice, in case the fault was on the way, and follows pages that a merge has moved.
    async fn read_with_care(
        &self,
        pack: Arc<Pack>,
        mut pages: Vec<PageKey>,
        sink: Sink<'_>,
        is_book_current: bool,
    ) -> Vec<PageKey> {
        let mut absent = Vec::new();
        for _ in 0..2 {
            pages = self.read_from(&pack, pages, &mut absent, sink).await;
            if pages.is_empty() {
                return absent;
            }
            self.starts.lock().remove(&pack.log_number);
            if !self.book.lock().has(&pack) {
                let moved = Box::pin(self.read_judging(pages, sink, is_book_current));
                return [absent, moved.await].concat();
            }
            if !is_book_current {
                return [absent, pages].concat();
            }
        }
        self.book.lock().note_damage(&pack);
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
        let frames = match self.indexes.get(pack, || self.read_index(pack)).await {
            Ok(frames) => frames,
            Err(Error::Damaged(_)) => return pages,
            Err(error) => return give_up(pages, &error, sink),
        };
        pages.sort_unstable();
        let mut runs = Vec::<Run>::new();
        for page in pages {
            match (frames.find(page.slot()), runs.last_mut()) {
                (None, _) => absent.push(page),
                (Some(place), Some(run))
                    if place.start <= extent(run).end + MAX_GAP_BYTES
                        && place.end <= extent(run).start + MAX_RANGE_BYTES =>
                {
                    run.push((page, place));
                }
                (Some(place), _) => runs.push(vec![(page, place)]),
            }
        }
        join_all(runs.into_iter().map(|run| self.read_run(pack, run, sink))).await.concat()
    }

    async fn read_range(&self, pack: &Pack, range: Range<u64>) -> Result<Bytes> {
        let [start, end] =
            [range.start, range.end].map(|at| pack.offset.saturating_add(at) as usize);
        let kept = self.starts.lock().get(&pack.log_number).cloned();
        match kept.filter(|kept| kept.get(start..end).is_some()) {
            Some(kept) => Ok(kept.slice(start..end)),
            None => read_within(&self.link, pack, range).await,
        }
    }

    async fn read_index(&self, pack: &Pack) -> Result<Frames> {
        let _memory = self.memory.acquire_many(MIN_CHARGE_BYTES as u32).await;
        let bytes = self.read_range(pack, 0..pack.index_bytes).await?;
        Frames::decode(pack, &bytes).ok_or_else(|| Error::Damaged(pack.name()))
    }

    async fn read_run(&self, pack: &Pack, run: Run, sink: Sink<'_>) -> Vec<PageKey> {
        let Range { start, end } = extent(&run);
        let charge = (end - start).clamp(MIN_CHARGE_BYTES, MAX_RANGE_BYTES);
        let _memory = self.memory.acquire_many(charge as u32).await;
        let bytes = match self.read_range(pack, start as u64..end as u64).await {
            Ok(bytes) => bytes,
            Err(error) => return give_up(run.into_iter().map(|(page, _)| page), &error, sink),
        };
        let (page_size, mut damaged) = (self.page_size, Vec::new());
        let expanded =
            sized(run.len() * page_size, move || {
                let frame = |place: Range<usize>| bytes.get(place.start - start..place.end - start);
                Vec::from_iter(run.into_iter().map(|(key, place)| {
                    (key, frame(place).and_then(|it| expand(key, it, page_size)))
                }))
            });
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

fn give_up(
    pages: impl IntoIterator<Item = PageKey>,
    error: &Error,
    sink: Sink<'_>,
) -> Vec<PageKey> {
    pages.into_iter().for_each(|page| sink(page.slot(), Fetched::Unavailable(error.to_string())));
    Vec::new()
}

/// As much of a range of a pack as is there.
async fn read_within(link: &Link, pack: &Pack, range: Range<u64>) -> Result<Bytes> {
    let [start, end] = [range.start, range.end].map(|at| pack.offset.saturating_add(at));
    Ok(link.get_range(&pack.name(), start..end).await?.unwrap_or_default())
}

/// All of a pack, or `None` if it is missing or any of it is damaged.
pub(crate) async fn read_whole(link: &Link, pack: &Pack) -> Result<Option<(Frames, Bytes)>> {
    for _ in 0..2 {
        let (body, pack) = (read_within(link, pack, 0..pack.bytes).await?, pack.clone());
        let pack_bytes = body.len();
        let verify = move || Frames::verify(&pack, &body).map(|frames| (frames, body));
        if let Some(whole) = sized(pack_bytes, verify).await {
            return Ok(Some(whole));
        }
    }
    Ok(None)
}
