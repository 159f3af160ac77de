//! The openGauss baseline: the next frame under the cursor, whatever its use.

use crate::{FrameId, Policy, Pressure, Request, sweep::Sweep};

pub(crate) struct OpenGauss {
    sweep: Sweep,
}

impl OpenGauss {
    pub(crate) fn new(frames: usize) -> Self {
        Self { sweep: Sweep::new(frames) }
    }
}

impl Policy for OpenGauss {
    fn admit(&mut self, frame: FrameId, _: &Request) {
        self.sweep.insert(frame);
    }

    fn hit(&mut self, _: FrameId, _: &Request) {}

    fn victim(&mut self, _: Pressure, evictable: &dyn Fn(FrameId) -> bool) -> Option<FrameId> {
        let victim = self.sweep.lap().find(|&frame| evictable(frame))?;
        self.remove(victim);
        Some(victim)
    }

    fn remove(&mut self, frame: FrameId) {
        self.sweep.remove(frame);
    }

    fn ignores_accesses(&self) -> bool {
        true
    }
}
