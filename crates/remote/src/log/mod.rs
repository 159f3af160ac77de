//! The log: numbered objects, each created only if absent. It alone decides what the history is.
//!
//! Why an old writer can never acknowledge a commit that the remote lacks:
//!
//! 1. A writer has one log object in flight, and numbers them without gaps.
//! 2. A new writer first takes the next *epoch*, then *claims* the next number. So the old one's next
//!    number is taken, and it stops when it finds that.
//! 3. Epochs and claims are never deleted.
//! 4. A log object is deleted only once a root that includes it has been published in the log, and
//!    the writer has then confirmed that no later epoch exists. So a number that is free after an epoch
//!    was taken is reopened only by a later epoch, and a writer confirms its own after it has claimed.

pub(crate) mod appender;
pub(crate) mod fence;
pub(crate) mod history;
pub(crate) mod listing;
pub(crate) mod object;
pub(crate) mod tail;
pub(crate) mod time;
