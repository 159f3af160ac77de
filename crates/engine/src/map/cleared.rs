//! The pages that a table has lost recently. A page map shows what was written, but not what was removed.

use std::ops::Range;

use crate::Version;

const REMEMBERED: usize = 4;

/// The pages that one truncation, discard or replacement made unwritten.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ClearedRange {
    pub(crate) version: Version,
    pub(crate) pages: Range<u64>,
}

/// The last few cleared ranges, oldest first. The oldest also covers all earlier ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ClearedRanges([ClearedRange; REMEMBERED]);

impl ClearedRanges {
    /// For a table that may have lost any page at `version` or before.
    pub(crate) fn all_at(version: Version) -> Self {
        let mut cleared = Self::default();
        cleared.note(version, 0..u64::MAX);
        cleared
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &ClearedRange> {
        self.0.iter().filter(|recent| recent.version != Version(0))
    }

    pub(crate) fn note(&mut self, version: Version, pages: Range<u64>) {
        self.0.rotate_left(1);
        let new = ClearedRange { version, pages };
        let forgotten = std::mem::replace(&mut self.0[REMEMBERED - 1], new);
        if forgotten.version != Version(0) {
            self.0[0].pages = covering(self.0[0].pages.clone(), forgotten.pages);
        }
    }

    /// Covers every page that was cleared after `version`. `None` if there is none.
    pub(crate) fn after(&self, version: Version) -> Option<Range<u64>> {
        let later = self.0.iter().filter(|recent| recent.version > version);
        later.map(|recent| recent.pages.clone()).reduce(covering)
    }
}

fn covering(a: Range<u64>, b: Range<u64>) -> Range<u64> {
    a.start.min(b.start)..a.end.max(b.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_ranges_are_exact_and_forgotten_ones_are_not_understated() {
        let mut cleared = ClearedRanges::default();
        for (version, pages) in (1..).zip([5..6, 90..200, 80..81, 60..61, 95..99, 70..71]) {
            cleared.note(Version(version), pages);
        }
        let found = [0, 2, 3, 4, 5, 6].map(|version| cleared.after(Version(version)));
        let wanted = [Some(5..200), Some(5..200), Some(60..99), Some(70..99), Some(70..71), None];
        assert_eq!(found, wanted);
    }
}
