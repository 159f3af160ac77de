//! A pool's size, in frames or relative to a trace.

use std::str::FromStr;

use crate::{ParseError, Trace};

/// Parses from `4096` (frames) or `10%` (of a trace's distinct pages).
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum PoolSize {
    /// A number of frames.
    Frames(usize),
    /// A percentage of the trace's distinct pages.
    Percent(f64),
}

impl PoolSize {
    /// The frames for `trace`, rounded down but at least one.
    pub fn frames(self, trace: &Trace) -> usize {
        let frames = match self {
            Self::Frames(frames) => frames,
            Self::Percent(percent) => (trace.distinct_pages() as f64 * percent / 100.0) as usize,
        };
        frames.max(1)
    }
}

impl FromStr for PoolSize {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let number = text.trim().replace('_', "");
        let size = match number.strip_suffix('%').map(|percent| percent.trim().parse::<f64>()) {
            Some(percent) => percent.ok().filter(|&p| p > 0.0 && p.is_finite()).map(Self::Percent),
            None => number.parse().ok().filter(|&frames| frames > 0).map(Self::Frames),
        };
        let expected = "expected a positive number of frames, such as 4096, or a share of the \
                        trace's pages, such as 10%";
        size.ok_or_else(|| ParseError(expected.to_owned()))
    }
}
