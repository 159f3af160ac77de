//! Saves which pages the pool holds, and loads them again after a start.
//!
//! The list is only a hint. Nothing that goes wrong here may stop the store, or reach a client.

use std::{
    sync::{
        Arc, Once,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use bytes::Bytes;
use eeva_disk::Disk;
use futures::executor::block_on;
use parking_lot::Mutex;

use crate::{
    Op, PageId, PartitionStats, Result,
    commit::Sequencer,
    file::{has_file, hint_file},
    format::{WARM_FILE, WarmList},
    read::{FrameChoice, ReadContext},
    shared::Shared,
};

const TICK: Duration = Duration::from_millis(500);
const MIN_INTERVAL: Duration = Duration::from_millis(1);
/// Larger pools save less often, so that saving costs them no more.
const FRAMES_PER_INTERVAL: usize = 1 << 17;
/// While its writer makes no commits, a replica looks for a new list once in this many intervals.
const INTERVALS_WITHOUT_COMMITS: u32 = 10;
const MAX_ATTEMPTS: usize = 10;
const RETRY_PAUSE: Duration = Duration::from_secs(3);
/// The list has tiers, the most valued first. Each is in page order, so that reads can be merged.
const TIERS: usize = 8;
const PAGES_AT_ONCE: usize = 256;
const PAGES_AT_ONCE_BESIDE_TRAFFIC: usize = 32;

pub(crate) struct Warmer {
    pub(crate) shared: Shared,
    pub(crate) disk: Arc<dyn Disk>,
    pub(crate) context: Arc<ReadContext>,
    pub(crate) sequencer: Arc<Sequencer>,
    /// Whether the loading at the start has ended.
    pub(crate) is_warm: AtomicBool,
    /// The count of misses at the last save. Locked while a list is saved.
    pub(crate) last_saved: Mutex<u64>,
    pub(crate) warning: Once,
}

impl Warmer {
    /// Runs until the store stops and the thread is unparked.
    pub(crate) fn run(&self) -> Result<()> {
        let intervals = self.shared.pool_config.frames.div_ceil(FRAMES_PER_INTERVAL) as u32;
        let interval =
            self.shared.options.warm_interval.max(MIN_INTERVAL).saturating_mul(intervals);
        let began = Instant::now();
        let was_replica = self.sequencer.is_replica();
        self.retry(|| self.load_at_start())?;
        self.is_warm.store(true, Relaxed);
        match self.context.warmed_pages.load(Relaxed) {
            0 => {}
            pages => tracing::info!(pages, took = ?began.elapsed(), "warmed the pool"),
        }
        if was_replica {
            self.follow_writer(interval)?;
            // The pages that the old writer wrote last have left this pool.
            self.retry(|| self.load_from_remote(FrameChoice::EmptyOnly))?;
        }
        loop {
            self.wait(interval, || false)?;
            self.save_if_changed();
        }
    }

    /// Saves even with no miss since the last list, because the remote may have lost that list.
    pub(crate) fn save_at_stop(&self) {
        let _saving = self.last_saved.lock();
        if self.accesses() > 0 {
            self.save();
        }
    }

    fn save_if_changed(&self) {
        let mut last_saved = self.last_saved.lock();
        let misses = self.count(PartitionStats::misses);
        if misses != *last_saved && self.save() {
            *last_saved = misses;
        }
    }

    fn save(&self) -> bool {
        if self.may_have_better_list() || self.shared.monitor.check().is_err() {
            return false;
        }
        let mut pages = self.shared.pool.valued_pages();
        pages.truncate(WarmList::MAX_PAGES);
        if pages.is_empty() {
            return false;
        }
        let tier_len = pages.len().div_ceil(TIERS);
        for tier in pages.chunks_mut(tier_len) {
            tier.sort_unstable();
        }
        let list = WarmList { version: self.shared.views.latest().version, pages };
        let bytes = Bytes::from(list.encode(&self.shared.store_id));
        if !self.sequencer.is_replica() {
            self.context.page_store.save_warm_list(bytes.clone());
        }
        let Err(error) = hint_file::write(&*self.disk, WARM_FILE, &bytes) else { return true };
        self.warning.call_once(|| {
            tracing::warn!("cannot save {WARM_FILE} ({error}), so a restart may be cold")
        });
        false
    }

    /// Until the last saved list has been loaded, that list is worth more than the pool's contents.
    fn may_have_better_list(&self) -> bool {
        !self.is_warm.load(Relaxed)
            && (self.context.page_store.shares_warm_list()
                || has_file(&*self.disk, WARM_FILE).unwrap_or(true))
    }

    /// Retries while the remote is unreachable. Fails only once the store has stopped.
    fn retry(&self, load: impl Fn() -> Result<()>) -> Result<()> {
        for _ in 0..MAX_ATTEMPTS {
            if load().is_ok() {
                break;
            }
            self.wait(RETRY_PAUSE, || false)?;
        }
        self.shared.monitor.check()
    }

    fn load_at_start(&self) -> Result<()> {
        let own = hint_file::read(&*self.disk, WARM_FILE).ok();
        let own = own.and_then(|bytes| self.decode(&bytes, WARM_FILE));
        let Some(own) = own else { return self.load_from_remote(FrameChoice::EmptyOnly) };
        // A writer's own list is stale if another writer has run since. A replica's list describes its
        // own readers, so it is useful at any age.
        if self.sequencer.is_replica() {
            self.load(&own.pages, FrameChoice::EmptyOnly)?;
            return self.load_from_remote(FrameChoice::EmptyOnly);
        }
        let later =
            self.list_from_remote().ok().flatten().filter(|list| list.version > own.version);
        self.load(&later.unwrap_or(own).pages, FrameChoice::EmptyOnly)
    }

    /// Loads the writer's list into the frames that a replica's readers leave. Ends at promotion.
    fn follow_writer(&self, interval: Duration) -> Result<()> {
        let version = || self.shared.views.latest().version;
        let mut quiet_intervals = 0;
        loop {
            let version_before = version();
            let accesses_before = self.accesses();
            self.wait(interval, || !self.sequencer.is_replica())?;
            if !self.sequencer.is_replica() {
                return Ok(());
            }
            self.save_if_changed();
            quiet_intervals = if version() == version_before { quiet_intervals + 1 } else { 0 };
            // The list that follows the last commits may come an interval after them.
            if quiet_intervals <= 1 || quiet_intervals % INTERVALS_WITHOUT_COMMITS == 0 {
                let is_idle = self.accesses() == accesses_before;
                // After a failure, the next interval is soon enough.
                let choice = if is_idle { FrameChoice::MayEvict } else { FrameChoice::EmptyOnly };
                let _ = self.load_from_remote(choice);
            }
        }
    }

    fn list_from_remote(&self) -> Result<Option<WarmList>> {
        let bytes = self.wait_for(self.context.page_store.warm_list())?;
        Ok(bytes.and_then(|bytes| self.decode(&bytes, "the remote's warm list")))
    }

    fn decode(&self, bytes: &[u8], name: &str) -> Option<WarmList> {
        let list = WarmList::decode(bytes, &self.shared.store_id);
        if list.is_none() {
            tracing::info!("ignoring {name}, which is damaged or of another store");
        }
        list
    }

    fn load_from_remote(&self, choice: FrameChoice) -> Result<()> {
        let list = if self.has_frames(choice) { self.list_from_remote()? } else { None };
        list.map_or(Ok(()), |list| self.load(&list.pages, choice))
    }

    fn has_frames(&self, choice: FrameChoice) -> bool {
        choice == FrameChoice::MayEvict || self.shared.pool.has_empty_frames()
    }

    /// Beside traffic, loading evicts nothing, takes small steps, and sleeps half of the time.
    fn load(&self, pages: &[PageId], mut choice: FrameChoice) -> Result<()> {
        let frames = self.shared.pool_config.frames;
        let pages = &pages[..pages.len().min(frames)];
        if choice == FrameChoice::MayEvict {
            self.touch(pages);
        }
        let mut rest = pages;
        let max_step = (frames / 8).min(self.context.page_store.fetch_window());
        let mut at_once = PAGES_AT_ONCE_BESIDE_TRAFFIC;
        let mut accesses = self.accesses();
        let accesses_before = accesses;
        while !rest.is_empty() && self.has_frames(choice) {
            let of_table = rest.iter().take_while(|page| page.table == rest[0].table);
            let (step, later) = rest.split_at(of_table.take(at_once.min(max_step)).count());
            let began = Instant::now();
            let loaded = self.wait_for(self.context.preload(step, choice))?;
            self.context.warmed_pages.fetch_add(loaded as u64, Relaxed);
            (rest, at_once) = (later, PAGES_AT_ONCE);
            if std::mem::replace(&mut accesses, self.accesses()) != accesses {
                (choice, at_once) = (FrameChoice::EmptyOnly, PAGES_AT_ONCE_BESIDE_TRAFFIC);
                thread::park_timeout(began.elapsed());
            }
            self.shared.monitor.check()?;
        }
        // The best pages were loaded first, so the policy would take them for the oldest. If there was
        // traffic, the policy has better information.
        if accesses == accesses_before {
            self.touch(&pages[..pages.len() / 2]);
        }
        Ok(())
    }

    fn touch(&self, pages: &[PageId]) {
        for &page in pages.iter().rev() {
            self.context.touch(page);
        }
    }

    /// A stop must not wait for a load, which the very thread that stops the store may have to drive.
    fn wait_for<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = block_on(self.shared.monitor.unless_stopped(work))?;
        // `block_on` may have used up the stop's unpark.
        self.shared.monitor.check().and(outcome)
    }

    fn wait(&self, time: Duration, is_over: impl Fn() -> bool) -> Result<()> {
        let began = Instant::now();
        while began.elapsed() < time && !is_over() {
            self.shared.monitor.check()?;
            thread::park_timeout(TICK.min(time));
        }
        self.shared.monitor.check()
    }

    fn accesses(&self) -> u64 {
        self.count(|stats, op| stats.hits(op) + stats.misses(op))
    }

    /// Counts the accesses of this store's own clients. A replica's writes come from its writer.
    fn count(&self, figure: impl Fn(&PartitionStats, Op) -> u64) -> u64 {
        let reads = &[Op::Get, Op::Scan][..];
        let ops = if self.sequencer.is_replica() { reads } else { &[Op::Get, Op::Scan, Op::Write] };
        let partitions = self.shared.pool.stats();
        partitions.iter().flat_map(|stats| ops.iter().map(|&op| figure(stats, op))).sum()
    }
}
