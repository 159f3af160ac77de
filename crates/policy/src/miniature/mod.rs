//! Miniature simulations (Waldspurger et al., USENIX ATC 2017).
//!
//! A policy that gets one page in a hundred, and a hundredth of the frames, misses about as often as
//! it would with all of both. So a small simulation predicts a large pool's miss ratio.
//!
//! A miniature holds page ids and no data, and its memory is bounded by its frames. Its results are
//! estimates, which only tune a policy or advise an operator.

mod sample;

use foldhash::HashMap;
pub use sample::Sample;
pub(crate) use sample::{MINIATURE_TABLES, miniature_table};

use crate::{FrameId, Op, PageId, Policy, Pressure, Request};

/// What one access cost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub(crate) missed: bool,
    /// The miss took a frame that had never been used.
    pub(crate) was_filling: bool,
    pub(crate) wrote_back: bool,
}

#[derive(Clone, Copy)]
struct Resident {
    page: PageId,
    dirty: bool,
}

/// A pool that holds only the ids of its pages.
pub(crate) struct Miniature<P: ?Sized> {
    policy: Box<P>,
    frames: usize,
    residents: Vec<Resident>,
    frame_of: HashMap<PageId, FrameId>,
}

impl<P: Policy + ?Sized> Miniature<P> {
    /// The policy must have been built for `frames` frames, which is at least 1.
    pub(crate) fn new(policy: Box<P>, frames: usize) -> Self {
        Self { policy, frames, residents: Vec::with_capacity(frames), frame_of: HashMap::default() }
    }

    pub(crate) fn policy(&self) -> &P {
        &self.policy
    }

    pub(crate) fn access(&mut self, request: &Request) -> Outcome {
        let dirty = request.op == Op::Write;
        if let Some(&frame) = self.frame_of.get(&request.page) {
            self.policy.hit(frame, request);
            self.residents[frame.index()].dirty |= dirty;
            return Outcome::default();
        }
        let arriving = Resident { page: request.page, dirty };
        let mut outcome = Outcome { missed: true, ..Outcome::default() };
        let frame = if self.residents.len() < self.frames {
            outcome.was_filling = true;
            self.residents.push(arriving);
            FrameId(self.residents.len() as u32 - 1)
        } else {
            let Some(victim) = self.policy.victim(Pressure::Normal, &|_| true) else {
                return outcome;
            };
            let leaving = std::mem::replace(&mut self.residents[victim.index()], arriving);
            self.frame_of.remove(&leaving.page);
            outcome.wrote_back = leaving.dirty;
            victim
        };
        self.frame_of.insert(request.page, frame);
        self.policy.admit(frame, request);
        outcome
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{PageNo, lru::Lru};

    #[test]
    fn a_page_is_written_back_once_if_it_was_written_while_resident() {
        let mut pool = Miniature::new(Box::new(Lru::new(1)), 1);
        let accesses = [(1, Op::Get), (1, Op::Write), (1, Op::Get), (2, Op::Get), (1, Op::Get)];
        let outcomes = accesses.map(|(number, op)| {
            let page = PageId { number: PageNo(number), ..PageId::default() };
            pool.access(&Request::new(page, op, 2))
        });
        assert_eq!(outcomes.map(|outcome| outcome.missed), [true, false, false, true, true]);
        assert_eq!(outcomes.map(|outcome| outcome.was_filling), [true, false, false, false, false]);
        assert_eq!(outcomes.map(|outcome| outcome.wrote_back), [false, false, false, true, false]);
    }
}
