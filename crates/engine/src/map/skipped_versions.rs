//! The versions that recoveries have skipped. A client that knows one saw a commit that a crash lost.

use imbl::Vector;

use crate::Version;

/// Beyond this many, the oldest two ranges are joined, including the real versions between them.
const REMEMBERED: usize = 256;

/// Each skipped range, as the versions right before and right after it. Oldest first.
#[derive(Clone, Default)]
pub(crate) struct SkippedVersions(Vector<(Version, Version)>);

impl SkippedVersions {
    pub(super) fn note(&mut self, from: Version, to: Version) {
        self.0.push_back((from, to));
        if self.0.len() > REMEMBERED
            && let Some((oldest, _)) = self.0.pop_front()
        {
            self.0[0].0 = oldest;
        }
    }

    pub(crate) fn contains(&self, version: Version) -> bool {
        self.iter().any(|(from, to)| from < version && version < to)
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (Version, Version)> {
        self.0.iter().copied()
    }
}
