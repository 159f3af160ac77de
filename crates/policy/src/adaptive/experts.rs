//! One expert for each class of pages in use, up to a fixed number.
//!
//! Most classes have too few reuses to learn from alone. So an expert starts from what all pages do, and
//! refines that by the evidence of ever narrower groups of classes, down to its own.

use foldhash::HashMap;

use super::{
    ages::{AgeScale, BUCKETS, Curve, curve},
    evidence::{Estimate, Evidence, Reuse},
    usage::Class,
};
use crate::Op;

/// Beyond this, new classes go to experts that serve all tables, of which there are at most 384.
const MAX_TABLE_EXPERTS: usize = 4096;
const STEPS_PER_RELEARNING: u64 = 6;
/// These two are in steps per frame. The survey visits every page within two.
const HALF_LIFE: f32 = 128.0;
const IDLE_BEFORE_RETIRING: u64 = 8;
/// With no evidence, the hazard is this over the age.
const PRIOR_HAZARD: f32 = 0.3;
/// How many reuses a group needs to weigh as much as the wider group. Groups within one table need
/// more, and on top of that some whole scans, since the reuses of one scan are one observation.
const ALL_PAGES_PRIOR_REUSES: f32 = 1.0;
const PRIOR_REUSES: f32 = 3.0;
const TABLE_PRIOR_REUSES: f32 = 16.0;
const PRIOR_SCANS: f32 = 16.0;
/// In units of alpha. A write that misses reads nothing, but a write that hits takes less of the WAL.
const WRITE_HIT_WORTH: f32 = 1.0 / 32.0;

const NO_EXPERT: u16 = u16::MAX;

struct DecayingEvidence {
    evidence: Evidence,
    updated_step: u64,
}

impl DecayingEvidence {
    const EMPTY: Self = Self { evidence: Evidence::NONE, updated_step: 0 };

    fn absorb(&mut self, fresh: &Evidence, step: u64, half_life_steps: f32) -> Evidence {
        let half_lives = (step - self.updated_step) as f32 / half_life_steps;
        self.evidence.decay_and_add((-half_lives).exp2(), fresh);
        self.updated_step = step;
        self.evidence.clone()
    }
}

struct Expert {
    class: Class,
    /// What a page is worth at each age.
    clean_values: Curve,
    dirty_values: Curve,
    /// Observed since the last relearning.
    fresh: Evidence,
    history: DecayingEvidence,
    /// When a page of the class was last seen.
    active_step: u64,
}

pub(super) struct Experts {
    ages: AgeScale,
    frames: usize,
    /// In units of alpha.
    write_back_cost: f32,
    #[expect(clippy::vec_box, reason = "so that growing it copies little")]
    experts: Vec<Box<Expert>>,
    by_class: Vec<u16>,
    /// By the fields that the group's classes agree on, and their values. There are under 7,000.
    groups: HashMap<(u16, Class), Box<DecayingEvidence>>,
    /// An expert whose pages are gone, and whose index a new expert may take.
    idle: Option<usize>,
    step: u64,
    cursor: usize,
}

impl Experts {
    pub(super) fn new(frames: usize, write_back_cost: f32) -> Self {
        Self {
            ages: AgeScale::new(frames),
            frames,
            write_back_cost,
            experts: Vec::new(),
            by_class: vec![NO_EXPERT; Class::COUNT],
            groups: HashMap::default(),
            idle: None,
            step: 0,
            cursor: 0,
        }
    }

    fn find(&self, class: Class) -> Option<usize> {
        let indexes =
            [class, class.only(!Class::TABLE)].into_iter().map(|c| self.by_class[c.index()]);
        indexes.filter(|&index| index != NO_EXPERT).map(usize::from).next()
    }

    /// Makes sure that some expert serves `class`.
    pub(super) fn ensure_expert(&mut self, class: Class) {
        if self.by_class[class.index()] != NO_EXPERT {
            return;
        }
        if self.experts.len() < MAX_TABLE_EXPERTS {
            self.install(class, self.experts.len());
        } else if let Some(index) = self.idle.take() {
            self.by_class[self.experts[index].class.index()] = NO_EXPERT;
            self.install(class, index);
        } else if self.find(class).is_none() {
            self.install(class.only(!Class::TABLE), self.experts.len());
        }
    }

    fn install(&mut self, class: Class, index: usize) {
        let expert = Box::new(Expert {
            class,
            clean_values: [0.0; BUCKETS],
            dirty_values: [0.0; BUCKETS],
            fresh: Evidence::NONE,
            history: DecayingEvidence::EMPTY,
            active_step: self.step,
        });
        match self.experts.get_mut(index) {
            Some(retired) => *retired = expert,
            None => self.experts.push(expert),
        }
        self.by_class[class.index()] = index as u16;
        self.relearn(index);
    }

    /// What keeping a page is expected to save, per request.
    pub(super) fn value(&self, class: Class, age: u64, is_dirty: bool) -> f32 {
        let Some(index) = self.find(class) else { return 0.0 };
        let expert = &self.experts[index];
        let (bucket, within) = self.ages.locate(age);
        let values = if is_dirty { &expert.dirty_values } else { &expert.clean_values };
        let next = values.get(bucket + 1).unwrap_or(&values[bucket]);
        values[bucket] * (1.0 - within) + next * within
    }

    pub(super) fn count_reuse(&mut self, class: Class, age: u64, reuse: Reuse) {
        if let Some(index) = self.find(class) {
            self.experts[index].fresh.count_reuse(self.ages.locate(age).0, reuse);
        }
    }

    pub(super) fn count_wait(&mut self, class: Class, age: u64, waited: f32) {
        if let Some(index) = self.find(class) {
            self.experts[index].fresh.count_wait(self.ages.locate(age).0, waited);
        }
    }

    /// Every few steps, recomputes the values of the next expert in turn.
    pub(super) fn step(&mut self) {
        self.step += 1;
        if !self.step.is_multiple_of(STEPS_PER_RELEARNING) || self.experts.is_empty() {
            return;
        }
        self.cursor = (self.cursor + 1) % self.experts.len();
        let expert = &mut self.experts[self.cursor];
        if !expert.fresh.is_empty() {
            expert.active_step = self.step;
        } else if self.step - expert.active_step > IDLE_BEFORE_RETIRING * self.frames as u64
            && self.cursor < MAX_TABLE_EXPERTS
        {
            self.idle = Some(self.cursor);
        }
        self.relearn(self.cursor);
    }

    fn relearn(&mut self, index: usize) {
        let estimate = self.estimate(index);
        let widths = &self.ages.widths;
        // A dirty page that is held until it is written again saves a write-back. So does one that is
        // held until it is read, as often as reads in its table are followed by writes.
        let gets = self.experts[index].class.only(Class::TABLE).with_op(Op::Get);
        let after_gets = self.groups.get(&(Class::TABLE | Class::OP, gets));
        let rewrites = after_gets.map_or(0.0, |group| group.evidence.write_share());
        let read = estimate.read_worth;
        let write_back = self.write_back_cost;
        let expert = &mut self.experts[index];
        expert.clean_values = estimate.values(widths, read, WRITE_HIT_WORTH);
        expert.dirty_values =
            estimate.values(widths, read + rewrites * write_back, WRITE_HIT_WORTH + write_back);
    }

    /// Adds an expert's fresh evidence to its groups, and combines their evidence into an estimate.
    fn estimate(&mut self, index: usize) -> Estimate {
        let Expert { class, fresh, history, .. } = &mut *self.experts[index];
        let fresh = std::mem::replace(fresh, Evidence::NONE);
        let step = self.step;
        let half_life_steps = HALF_LIFE * self.frames as f32;
        let mut group = |fields: u16| {
            let group = self.groups.entry((fields, class.only(fields)));
            let group = group.or_insert_with(|| Box::new(DecayingEvidence::EMPTY));
            group.absorb(&fresh, step, half_life_steps)
        };
        let within_table = |evidence: Evidence, prior: &Estimate| {
            evidence.refine(prior, TABLE_PRIOR_REUSES + PRIOR_SCANS * evidence.companions())
        };
        let uninformed = Estimate::new(curve(|age| PRIOR_HAZARD / self.ages.ends[age]));
        let all = group(0).fit(&uninformed, ALL_PAGES_PRIOR_REUSES);

        let by_use = group(Class::OP | Class::FREQUENCY).refine(&all, PRIOR_REUSES);
        let by_use = group(!Class::TABLE).refine(&by_use, PRIOR_REUSES);

        let by_table = group(Class::TABLE | Class::OP).rescale(&all, TABLE_PRIOR_REUSES);
        let by_table = within_table(group(!Class::RECENT), &by_table);

        let by_both = by_table.times_ratio(&by_use, &all);
        within_table(history.absorb(&fresh, step, half_life_steps), &by_both)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        PageId, Request, TableId,
        adaptive::usage::{Scales, Usage},
    };

    /// Thousands of different classes.
    fn classes(op: Op) -> impl Iterator<Item = Class> {
        let walk = move |(table, gap): (u32, u64)| {
            let request =
                Request::new(PageId { table: TableId(table), ..PageId::default() }, op, 1);
            (1..100).scan(Usage::default(), move |usage, uses| {
                usage.record(&request, uses * gap, &Scales::new(100));
                Some(usage.class())
            })
        };
        (0..127)
            .flat_map(|table| [20, 50, 100, 200, 400, 800, 1600, 6400].map(|gap| (table, gap)))
            .flat_map(walk)
    }

    #[test]
    fn at_the_cap_new_classes_share_experts_until_idle_ones_retire() {
        let mut experts = Experts::new(100, 1.0);
        let written = classes(Op::Get).map(|class| class.with_op(Op::Write));
        for class in classes(Op::Get).chain(written) {
            experts.ensure_expert(class);
        }
        let new_class = classes(Op::Scan).next().unwrap();
        experts.ensure_expert(new_class);
        assert!((MAX_TABLE_EXPERTS..MAX_TABLE_EXPERTS + 384).contains(&experts.experts.len()));
        let serving = |experts: &Experts| experts.experts[experts.find(new_class).unwrap()].class;
        assert_eq!(serving(&experts), new_class.only(!Class::TABLE));

        for _ in 0..10_000 {
            experts.step();
        }
        experts.ensure_expert(new_class);
        assert_eq!(serving(&experts), new_class);
    }
}
