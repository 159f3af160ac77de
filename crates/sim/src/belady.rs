//! Belady's optimal policy, which reads the future from the trace.

use std::collections::BTreeSet;

use eeva_policy::{FrameId, Policy, Pressure, Request};

use crate::Trace;

const NEVER: u32 = u32::MAX;

/// Must be told of every request of its trace, in order.
pub(crate) struct Belady {
    /// For each request still to come, where its page is next used.
    future: std::vec::IntoIter<u32>,
    next_use: Vec<u32>,
    by_next_use: BTreeSet<(u32, FrameId)>,
}

impl Belady {
    pub(crate) fn new(trace: &Trace, frames: usize) -> Self {
        let mut future = vec![NEVER; trace.requests()];
        let mut upcoming = vec![NEVER; trace.distinct_pages()];
        for (position, access) in trace.accesses.iter().enumerate().rev() {
            future[position] =
                std::mem::replace(&mut upcoming[access.page_index()], position as u32);
        }
        let next_use = vec![NEVER; frames];
        Self { future: future.into_iter(), next_use, by_next_use: BTreeSet::new() }
    }
}

impl Policy for Belady {
    fn admit(&mut self, frame: FrameId, _: &Request) {
        let next_use = self.future.next().unwrap_or(NEVER);
        self.next_use[frame.index()] = next_use;
        self.by_next_use.insert((next_use, frame));
    }

    fn hit(&mut self, frame: FrameId, request: &Request) {
        self.remove(frame);
        self.admit(frame, request);
    }

    fn victim(&mut self, _: Pressure, evictable: &dyn Fn(FrameId) -> bool) -> Option<FrameId> {
        let &(_, victim) = self.by_next_use.iter().rfind(|&&(_, frame)| evictable(frame))?;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.by_next_use.remove(&(self.next_use[frame.index()], frame));
    }
}
