//! The thread that reads the whole store again and again, slowly, to find damage before a client or
//! a start does. It mends the map, of which there is a copy in memory, and reports pages.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use eeva_pool::Pool;
use futures::executor::block_on;
use tokio::sync::watch;

use super::SharedMap;
use crate::{
    Result,
    file::{DataFile, find_damage},
    health::Monitor,
    map::{Cursor, Placed, State, Views},
    schedule::Schedule,
};

/// The first pass waits this long, unless the interval is shorter.
const FIRST_DELAY: Duration = Duration::from_secs(10);
const STEP_BYTES: usize = 256 << 10;
/// Enough to pay for finding a large family's tables.
const SURVEYED_IMAGES: usize = 8192;
/// How often it looks whether damaged pages have been replaced.
const TICK: Duration = Duration::from_secs(1);
/// Damage beyond this is found again once some of it is gone.
const MAX_DAMAGED_PAGES: usize = 65_536;
const MAX_LOGGED_PAGES: usize = 100;

#[derive(Default)]
pub(crate) struct Findings {
    pub(crate) pages: AtomicU64,
    pub(crate) passes: AtomicU64,
    pub(crate) damaged_pages: AtomicU64,
    pub(crate) map_faults: AtomicU64,
    /// Whether any damage is known and not mended.
    pub(crate) is_damaged: watch::Sender<bool>,
}

impl Findings {
    /// Wakes those who wait only if the verdict changes.
    pub(crate) fn set_damaged(&self, is_damaged: bool) {
        self.is_damaged.send_if_modified(|was| std::mem::replace(was, is_damaged) != is_damaged);
    }
}

pub(crate) struct Scrubber {
    pub(crate) bytes_per_second: u64,
    pub(crate) interval: Duration,
    pub(crate) findings: Arc<Findings>,
    pub(crate) map: Arc<SharedMap>,
    pub(crate) views: Arc<Views>,
    pub(crate) pool: Arc<Pool>,
    pub(crate) data: Arc<DataFile>,
    pub(crate) schedule: Arc<Schedule>,
    pub(crate) monitor: Arc<Monitor>,
    pub(crate) damaged: HashSet<Placed>,
    /// When it last looked whether those are still in use.
    pub(crate) last_review: Instant,
    pub(crate) is_map_damaged: bool,
}

impl Scrubber {
    /// Runs until the store stops and the thread is unparked.
    pub(crate) fn run(mut self) -> Result<()> {
        self.mend_map()?;
        if self.bytes_per_second == 0 {
            return Ok(());
        }
        self.rest(FIRST_DELAY.min(self.interval))?;
        loop {
            let started = Instant::now();
            self.scrub_map()?;
            self.scrub_pages()?;
            self.findings.passes.fetch_add(1, Relaxed);
            self.rest(self.interval.saturating_sub(started.elapsed()))?;
        }
    }

    fn scrub_map(&mut self) -> Result<()> {
        let mut faults = (0..2).filter(|copy| !self.data.is_superblock_whole(*copy)).count() as u64;
        let step = (STEP_BYTES / self.data.page_size() / 2).max(1);
        for first in (0..).step_by(step) {
            let map = self.map.stored.lock();
            let blocks = first..map.block_count().min(first + step);
            let bad = map.verify(&self.data, blocks.clone());
            drop(map);
            faults += bad.len() as u64;
            // The rewrite replaces whatever else is damaged too.
            if blocks.is_empty() || faults > 0 {
                break;
            }
            self.pace(2 * blocks.len())?;
        }
        if faults > 0 {
            tracing::warn!("the scrub found damage in the stored page map; writing it anew");
            self.findings.map_faults.fetch_add(faults, Relaxed);
        }
        self.is_map_damaged = faults > 0;
        self.mend_map()
    }

    fn mend_map(&mut self) -> Result<()> {
        if self.is_map_damaged {
            self.report();
            self.is_map_damaged = !block_on(self.schedule.rewrite_map())?;
        }
        self.report();
        Ok(())
    }

    fn scrub_pages(&mut self) -> Result<()> {
        let mut next = Some(Cursor::default());
        while let Some(cursor) = next {
            let images;
            (images, next) = self.views.open_latest().images(cursor, SURVEYED_IMAGES);
            for images in images.chunks(STEP_BYTES / self.data.page_size()) {
                self.verify(images)?;
                self.pace(images.len())?;
            }
        }
        Ok(())
    }

    /// No view is held while pacing, so an image may be gone and its slot reused. One that looks
    /// damaged is therefore read again under a view that has it.
    fn verify(&mut self, images: &[Placed]) -> Result<()> {
        let is_in_slot =
            |image: &Placed| !image.entry.image().is_some_and(|id| self.pool.is_dirty(id));
        let mut suspects =
            find_damage(&self.data, images.iter().copied().filter(is_in_slot).collect())?;
        let view = self.views.open_latest();
        suspects.retain(|image| view.has(*image) && is_in_slot(image));
        let damaged = find_damage(&self.data, suspects)?;
        self.monitor.check()?;
        for image in images {
            match damaged.contains(image) {
                true => self.note(*image, &view),
                false => _ = self.damaged.remove(image),
            }
        }
        self.findings.pages.fetch_add(images.len() as u64, Relaxed);
        self.report();
        Ok(())
    }

    fn note(&mut self, image: Placed, state: &State) {
        let is_news = self.damaged.len() < MAX_DAMAGED_PAGES && self.damaged.insert(image);
        if is_news
            && self.damaged.len() <= MAX_LOGGED_PAGES
            && let Some((origin, table)) = state.users(image).next()
        {
            let snapshot = origin.snapshot.and_then(|version| state.named.get(&version));
            let snapshot = snapshot.map(|named| &*named.name);
            tracing::error!(table = &*table.name, page = %image.page, snapshot, "the scrub found a damaged page; write it again wherever it is used and drop the named snapshots that have it, or restore a backup");
        }
    }

    fn report(&self) {
        self.findings.damaged_pages.store(self.damaged.len() as u64, Relaxed);
        self.findings.set_damaged(self.is_map_damaged || !self.damaged.is_empty());
    }

    fn pace(&mut self, pages: usize) -> Result<()> {
        let bytes = (pages * self.data.page_size()) as f64;
        self.rest(Duration::from_secs_f64(bytes / self.bytes_per_second as f64))
    }

    fn rest(&mut self, time: Duration) -> Result<()> {
        let began = Instant::now();
        loop {
            self.monitor.check()?;
            self.forget_replaced();
            let Some(left) = time.checked_sub(began.elapsed()) else { return Ok(()) };
            thread::park_timeout(left.min(TICK));
        }
    }

    fn forget_replaced(&mut self) {
        if !self.damaged.is_empty() && self.last_review.elapsed() >= TICK {
            let state = self.views.latest();
            self.damaged.retain(|image| state.has(*image));
            self.last_review = Instant::now();
            self.report();
        }
    }
}
