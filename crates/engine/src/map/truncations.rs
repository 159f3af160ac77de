//! A table's recent truncations. A page map shows what was written, but not what was removed.

use crate::Version;

const REMEMBERED: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Truncation {
    pub(crate) version: Version,
    pub(crate) page_count: u64,
}

/// The last few truncations, oldest first. The oldest also stands for all earlier ones.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Truncations([Truncation; REMEMBERED]);

impl Truncations {
    /// For a table whose truncations up to `version` were not recorded.
    pub(crate) fn unknown_through(version: Version) -> Self {
        let mut truncations = Self::default();
        truncations.note(version, 0);
        truncations
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Truncation> {
        self.0.iter().filter(|recent| recent.version != Version(0))
    }

    pub(crate) fn note(&mut self, version: Version, page_count: u64) {
        let forgotten = self.0[0];
        self.0.rotate_left(1);
        self.0[REMEMBERED - 1] = Truncation { version, page_count };
        if forgotten.version != Version(0) {
            self.0[0].page_count = self.0[0].page_count.min(forgotten.page_count);
        }
    }

    /// No truncation after `version` has left fewer pages than this. `None` if there was no truncation.
    pub(crate) fn shortest_after(&self, version: Version) -> Option<u64> {
        let later = self.0.iter().filter(|recent| recent.version > version);
        later.map(|recent| recent.page_count).min()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recent_truncations_are_exact_and_forgotten_ones_are_not_understated() {
        let mut truncations = Truncations::default();
        for (version, page_count) in (1..).zip([5, 90, 80, 60, 95, 70]) {
            truncations.note(Version(version), page_count);
        }
        let found =
            [0, 1, 2, 3, 4, 5, 6].map(|version| truncations.shortest_after(Version(version)));
        assert_eq!(found, [Some(5), Some(5), Some(5), Some(60), Some(70), Some(70), None]);
    }
}
