//! CACHEUS (Rodriguez et al., FAST 2021).
//!
//! Two experts name a victim: a scan-resistant LRU, and an LFU that resists churn by breaking ties
//! towards the most recent page. One is followed at random, by weight, and loses weight if its
//! victim returns soon.

use std::cmp::Reverse;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::{
    FrameId, PageId, Policy, Pressure, Request, Settings, history::History, queues::Queues,
    ranking::Ranking,
};

/// The LRU expert's two parts. It evicts from the first.
const SINGLE_USE: usize = 0;
const REUSED: usize = 1;

#[derive(Clone, Copy, Default)]
struct Entry {
    page: PageId,
    uses: u64,
    /// Pushed out of the reused part. Any other page in the single-use part is new.
    demoted: bool,
}

pub(crate) struct Cacheus {
    entries: Vec<Entry>,
    recency: Queues<2>,
    frequency: Ranking<(u64, Reverse<u64>)>,
    lru_history: History<Entry>,
    lfu_history: History<Entry>,
    single_use_frames: usize,
    demoted_in_pool: usize,
    new_in_history: usize,
    lru_weight: f64,
    rate: LearningRate,
    requests: u64,
    rng: SmallRng,
}

impl Cacheus {
    pub(crate) fn new(frames: usize, settings: &Settings) -> Self {
        Self {
            entries: vec![Entry::default(); frames],
            recency: Queues::new(frames),
            frequency: Ranking::new(frames),
            lru_history: History::new(frames / 2),
            lfu_history: History::new(frames / 2),
            single_use_frames: (frames / 100).max(1),
            demoted_in_pool: 0,
            new_in_history: 0,
            lru_weight: 0.5,
            rate: LearningRate::new(frames),
            requests: 0,
            rng: SmallRng::seed_from_u64(settings.seed),
        }
    }

    fn record_use(&mut self, frame: FrameId, part: usize, hit: bool) {
        self.requests += 1;
        self.rate.observe(hit, &mut self.rng);
        let entry = &mut self.entries[frame.index()];
        entry.uses += 1;
        self.frequency.set(frame, (entry.uses, Reverse(self.requests)));
        self.recency.push(part, frame);
        // Demoting two pages per request catches up with a new split, and keeps each call short.
        for _ in 0..2 {
            if self.recency.len(REUSED) + self.single_use_frames > self.entries.len()
                && let Some(demoted) = self.recency.move_oldest(REUSED, SINGLE_USE)
            {
                self.entries[demoted.index()].demoted = true;
                self.demoted_in_pool += 1;
            }
        }
    }

    fn clear_demotion(&mut self, frame: FrameId) {
        let was_demoted = std::mem::take(&mut self.entries[frame.index()].demoted);
        self.demoted_in_pool -= usize::from(was_demoted);
    }

    /// If an expert evicted the page lately, penalises that expert and returns the page's uses.
    fn regret(&mut self, page: PageId) -> Option<u64> {
        let penalty = (-self.rate.value).exp();
        let mut lru = self.lru_weight;
        let mut lfu = 1.0 - self.lru_weight;
        let entry = if let Some(entry) = self.lru_history.take(page) {
            if !entry.demoted {
                let step = (self.demoted_in_pool / self.new_in_history).max(1);
                let most = (self.entries.len() - 1).max(1);
                self.single_use_frames = most.min(self.single_use_frames + step);
                self.new_in_history -= 1;
            }
            lru *= penalty;
            entry
        } else {
            lfu *= penalty;
            self.lfu_history.take(page)?
        };
        self.lru_weight = (lru / (lru + lfu)).clamp(0.01, 0.99);
        Some(entry.uses)
    }
}

impl Policy for Cacheus {
    fn admit(&mut self, frame: FrameId, request: &Request) {
        let uses = self.regret(request.page);
        self.entries[frame.index()] =
            Entry { page: request.page, uses: uses.unwrap_or(0), demoted: false };
        self.record_use(frame, if uses.is_some() { REUSED } else { SINGLE_USE }, false);
    }

    fn hit(&mut self, frame: FrameId, _: &Request) {
        if self.entries[frame.index()].demoted {
            let step = (self.new_in_history / self.demoted_in_pool).max(1);
            self.single_use_frames = self.single_use_frames.saturating_sub(step).max(1);
            self.clear_demotion(frame);
        }
        self.record_use(frame, REUSED, true);
    }

    fn victim(&mut self, _: Pressure, evictable: &dyn Fn(FrameId) -> bool) -> Option<FrameId> {
        let oldest = |part| self.recency.oldest(part, evictable);
        let by_lru = oldest(SINGLE_USE).or_else(|| oldest(REUSED))?;
        let by_lfu = self.frequency.lowest(evictable).unwrap_or(by_lru);
        let victim = if self.rng.random_bool(self.lru_weight) { by_lru } else { by_lfu };
        let entry = self.entries[victim.index()];
        // When the experts agree, neither is to blame.
        if victim != by_lru {
            self.lfu_history.remember(entry.page, entry);
        } else if victim != by_lfu {
            self.new_in_history += usize::from(!entry.demoted);
            let forgotten = self.lru_history.remember(entry.page, entry);
            self.new_in_history -= usize::from(forgotten.is_some_and(|entry| !entry.demoted));
        }
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.clear_demotion(frame);
        self.recency.remove(frame);
        self.frequency.remove(frame);
    }
}

/// Climbs the hit ratio's gradient once per period, and restarts at random when that fails.
struct LearningRate {
    value: f64,
    previous: f64,
    period: usize,
    requests: usize,
    hits: usize,
    previous_hits: usize,
    failures: u32,
}

impl LearningRate {
    const MIN: f64 = 0.001;
    const FAILURES_TO_RESTART: u32 = 10;

    fn new(period: usize) -> Self {
        let value = (2.0 * 2f64.ln() / period.max(2) as f64).sqrt();
        Self { value, previous: 0.0, period, requests: 0, hits: 0, previous_hits: 0, failures: 0 }
    }

    fn observe(&mut self, hit: bool, rng: &mut SmallRng) {
        self.requests += 1;
        self.hits += usize::from(hit);
        if self.requests < self.period {
            return;
        }
        let gain = self.hits as f64 - self.previous_hits as f64;
        let change = self.value - std::mem::replace(&mut self.previous, self.value);
        if change != 0.0 {
            let direction = if gain * change > 0.0 { 1.0 } else { -1.0 };
            self.value = (self.value * (1.0 + direction * change.abs())).clamp(Self::MIN, 1.0);
            self.failures = 0;
        } else if gain <= 0.0 {
            self.failures += 1;
            if self.failures == Self::FAILURES_TO_RESTART {
                self.value = rng.random_range(Self::MIN..1.0);
                self.failures = 0;
            }
        }
        self.previous_hits = std::mem::take(&mut self.hits);
        self.requests = 0;
    }
}
