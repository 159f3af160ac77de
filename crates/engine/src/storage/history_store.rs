//! The interface to a store's past states.

use super::AsyncResult;
use crate::{History, Moment, Result, Version, map::PastView};

/// Finds the tables as they were at a past moment.
pub(crate) trait HistoryStore: Send + Sync {
    /// The pages of the result stay readable while it lives, unless a replica's writer prunes them.
    fn open(&self, moment: Moment) -> AsyncResult<'_, PastView>;

    /// Fails if the state of `version`, which is open, may have been pruned while it was being opened.
    fn check_retained(&self, version: Version) -> Result<()>;

    /// Fills in how far back the store can go.
    fn describe(&self, history: &mut History);
}
