//! Making buffered commits durable, and noticing that a crash may have lost them first.

use eeva_proto::CommitRequest;

use crate::{Client, Commit, Error, Result, Version};

/// A client's buffered commits that no synced commit has followed.
#[derive(Default)]
pub(super) struct BufferedCommits {
    /// The run that acknowledged them, and the newest one's version.
    newest: Option<(u64, Version)>,
    /// Another run has answered since some were acknowledged.
    may_be_lost: bool,
}

impl BufferedCommits {
    pub(super) fn note_reply(&mut self, request: &CommitRequest, run_id: u64, version: Version) {
        self.may_be_lost |= self.newest.take_if(|(run, _)| *run != run_id).is_some();
        if request.durability() == eeva_proto::Durability::Buffered {
            self.newest = self.newest.max(Some((run_id, version)));
        } else {
            self.newest.take_if(|(_, newest)| *newest <= version);
        }
    }
}

impl Client {
    /// Makes every earlier commit durable.
    ///
    /// Fails once with [`Error::OutcomeUnknown`] if the server has restarted or failed over while a
    /// buffered commit of this client was not known to be durable.
    pub async fn sync(&self) -> Result<()> {
        self.commit(Commit::new()).await?;
        if std::mem::take(&mut self.buffered.lock().may_be_lost) {
            let cause = "the server restarted or failed over before a buffered commit was synced";
            return Err(Error::OutcomeUnknown(Error::Unavailable(cause.into()).into()));
        }
        Ok(())
    }
}
