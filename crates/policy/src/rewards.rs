//! The rewards that the EEvA policies keep for pages and tables.
//!
//! They are sums in `f64`, whose 53 bits still register one access after 10^15 others.

use foldhash::HashMap;

use crate::{FrameId, Request, Settings, TableId, sweep::Sweep};

/// Far enough from overflow for any sum of rewards, and reached only after 600 half-lives.
const MAX_UNIT: f64 = 1e180;

/// What an average page of each table would have earned had it always been resident.
#[derive(Default)]
pub(crate) struct TableRewards(HashMap<TableId, f64>);

impl TableRewards {
    /// Spreads `worth` over the table's pages, and returns the table's reward before that.
    pub(crate) fn credit(&mut self, request: &Request, worth: f64) -> f64 {
        let reward = self.0.entry(request.page.table).or_default();
        std::mem::replace(reward, *reward + worth / request.table_pages as f64)
    }

    pub(crate) fn get(&self, table: TableId) -> Option<f64> {
        self.0.get(&table).copied()
    }

    pub(crate) fn forget(&mut self, table: TableId) {
        self.0.remove(&table);
    }
}

/// The rewards of tables and of the pages in frames. A victim's reward stays until its frame is reused.
pub(crate) struct Rewards {
    settings: Settings,
    pages: Vec<f64>,
    tables: TableRewards,
    /// What an access of worth 1 earns now. Growing it ages every reward at once.
    unit: f64,
}

impl Rewards {
    pub(crate) fn new(frames: usize, settings: &Settings) -> Self {
        let tables = TableRewards::default();
        Self { settings: settings.clone(), pages: vec![0.0; frames], tables, unit: 1.0 }
    }

    pub(crate) fn of(&self, frame: FrameId) -> f64 {
        self.pages[frame.index()]
    }

    /// In units of an access made now.
    pub(crate) fn now(&self, frame: FrameId) -> f64 {
        self.of(frame) / self.unit
    }

    /// Starts a page at its table's reward, and returns the page's reward.
    pub(crate) fn miss(&mut self, frame: FrameId, request: &Request) -> f64 {
        let worth = self.unit * self.settings.worth(request.op);
        self.pages[frame.index()] = self.tables.credit(request, worth) + worth;
        self.of(frame)
    }

    /// Returns the page's new reward.
    pub(crate) fn hit(&mut self, frame: FrameId, request: &Request) -> f64 {
        let worth = self.unit * self.settings.worth(request.op);
        self.tables.credit(request, worth);
        self.pages[frame.index()] += worth;
        self.of(frame)
    }

    pub(crate) fn of_table(&self, table: TableId) -> Option<f64> {
        self.tables.get(table).map(|reward| reward / self.unit)
    }

    /// How many tables have a reward.
    pub(crate) fn tables(&self) -> usize {
        self.tables.0.len()
    }

    /// Replaces the reward of each table for which `reward_of` has a value.
    pub(crate) fn revalue_tables(&mut self, reward_of: impl Fn(TableId) -> Option<f64>) {
        for (&table, reward) in &mut self.tables.0 {
            *reward = reward_of(table).map_or(*reward, |new| new * self.unit);
        }
    }

    pub(crate) fn forget_table(&mut self, table: TableId) {
        self.tables.forget(table);
    }
}

/// Rewards under a clock cursor, with the mean over the tracked frames.
pub(crate) struct RewardSweep {
    pub(crate) rewards: Rewards,
    sweep: Sweep,
    total: f64,
}

impl RewardSweep {
    pub(crate) fn new(frames: usize, settings: &Settings) -> Self {
        Self { rewards: Rewards::new(frames, settings), sweep: Sweep::new(frames), total: 0.0 }
    }

    pub(crate) fn mean(&self) -> f64 {
        self.total / self.sweep.len().max(1) as f64
    }

    pub(crate) fn admit(&mut self, frame: FrameId, request: &Request) {
        self.sweep.insert(frame);
        self.total += self.rewards.miss(frame, request);
    }

    pub(crate) fn hit(&mut self, frame: FrameId, request: &Request) {
        let before = self.rewards.of(frame);
        self.total += self.rewards.hit(frame, request) - before;
    }

    pub(crate) fn reinstate(&mut self, frame: FrameId, request: &Request) {
        self.sweep.insert(frame);
        self.total += self.rewards.hit(frame, request);
    }

    pub(crate) fn remove(&mut self, frame: FrameId) {
        if self.sweep.remove(frame) {
            self.total -= self.rewards.of(frame);
        }
    }

    /// Removes the frame that [`Sweep::search`] finds among the rewards.
    pub(crate) fn take(
        &mut self,
        horizon: usize,
        evictable: &dyn Fn(FrameId) -> bool,
        qualifies: impl FnMut(f64) -> bool,
    ) -> Option<FrameId> {
        let reward = |frame| self.rewards.of(frame);
        let victim = self.sweep.search(horizon, evictable, reward, qualifies)?;
        self.remove(victim);
        Some(victim)
    }

    /// Makes everything earned so far count `factor` times less.
    pub(crate) fn age(&mut self, factor: f64) {
        let Rewards { pages, tables, unit, .. } = &mut self.rewards;
        *unit *= factor;
        if *unit > MAX_UNIT {
            let all = pages.iter_mut().chain(tables.0.values_mut()).chain([&mut self.total]);
            for reward in all {
                *reward /= *unit;
            }
            *unit = 1.0;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Op, PageId};

    fn request(op: Op) -> Request {
        Request::new(PageId::default(), op, 4)
    }

    #[test]
    fn a_page_starts_from_its_table_and_keeps_its_reward_when_reinstated() {
        let mut pool = RewardSweep::new(2, &Settings::default());
        pool.admit(FrameId(0), &request(Op::Get));
        pool.admit(FrameId(1), &request(Op::Scan));
        assert_eq!(pool.rewards.of(FrameId(1)), 0.25 + 0.8);
        assert_eq!(pool.take(2, &|_| true, |_| false), Some(FrameId(0)));
        pool.reinstate(FrameId(0), &request(Op::Write));
        assert_eq!(pool.rewards.of(FrameId(0)), 2.0);
        assert!((pool.mean() - 3.05 / 2.0).abs() < 1e-12);
    }

    #[test]
    fn an_access_still_counts_after_a_trillion_others() {
        let mut rewards = Rewards::new(1, &Settings::default());
        rewards.pages[0] = 1e12;
        rewards.tables.0.insert(TableId(0), 1e12 / 4.0);
        assert_eq!(rewards.hit(FrameId(0), &request(Op::Get)) - 1e12, 1.0);
        assert_eq!(rewards.of_table(TableId(0)), Some(1e12 / 4.0 + 0.25));
    }

    #[test]
    fn aging_never_overflows() {
        let mut pool = RewardSweep::new(1, &Settings::default());
        pool.admit(FrameId(0), &request(Op::Get));
        for _ in 0..5000 {
            pool.age(2.0);
            pool.hit(FrameId(0), &request(Op::Get));
        }
        // 1 + 1/2 + 1/4 + ...
        assert!((pool.mean() / pool.rewards.unit - 2.0).abs() < 1e-9);
        assert!((pool.rewards.of_table(TableId(0)).unwrap() - 0.5).abs() < 1e-9);
    }
}
