//! The size of a simulated pool.

use std::{num::NonZeroU64, str::FromStr};

use eeva_sim::Trace;

#[derive(Clone, Copy)]
pub enum PoolSize {
    Frames(usize),
    /// Of the trace's distinct pages.
    Percent(f64),
    Bytes(u64),
}

impl PoolSize {
    /// The number of frames: rounded down, but at least one.
    pub fn frames(self, trace: &Trace, page_bytes: NonZeroU64) -> usize {
        match self {
            Self::Frames(frames) => frames,
            Self::Percent(percent) => trace.frames_for(percent),
            Self::Bytes(bytes) => ((bytes / page_bytes) as usize).max(1),
        }
    }
}

impl FromStr for PoolSize {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let number = text.trim().replace('_', "");
        let size = if let Some(percent) = number.strip_suffix('%') {
            let percent = percent.trim().parse::<f64>().ok();
            percent.filter(|&percent| percent > 0.0 && percent.is_finite()).map(Self::Percent)
        } else if text.trim_end().ends_with(['b', 'B']) {
            // Without the B, 64k may be meant as 64,000 frames.
            eeva_input::parse_size(text).ok().filter(|&bytes| bytes > 0).map(Self::Bytes)
        } else {
            number.parse().ok().filter(|&frames| frames > 0).map(Self::Frames)
        };
        size.ok_or(
            "expected a positive number of frames, such as 4096, or a share of the trace's pages, \
             such as 10%, or a size in bytes, such as 64MiB",
        )
    }
}
