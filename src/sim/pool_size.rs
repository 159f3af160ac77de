//! The size of a simulated pool.

use std::{num::NonZeroU64, str::FromStr};

use eeva_sim::{PoolSize, Trace};

#[derive(Clone, Copy)]
pub enum PoolSizeArg {
    Pages(PoolSize),
    Bytes(u64),
}

impl PoolSizeArg {
    /// The number of frames: rounded down, but at least one.
    pub fn frames(self, trace: &Trace, page_bytes: NonZeroU64) -> usize {
        match self {
            Self::Pages(size) => size.frames(trace),
            Self::Bytes(bytes) => PoolSize::Frames((bytes / page_bytes) as usize).frames(trace),
        }
    }
}

impl FromStr for PoolSizeArg {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Without the B, 64k may be meant as 64,000 frames.
        let is_in_bytes = text.trim_end().ends_with(['b', 'B']);
        match eeva_input::parse_size(text) {
            Ok(bytes) if is_in_bytes && bytes > 0 => Ok(Self::Bytes(bytes)),
            _ => match text.parse() {
                Ok(size) => Ok(Self::Pages(size)),
                Err(error) => Err(format!("{error}, or a size in bytes, such as 64MiB")),
            },
        }
    }
}
