//! Having the server give space back.

use eeva_proto::{CompactRequest, CompactResponse};
use serde::Serialize;

use crate::{Client, Result};

/// How far a compaction has come, or what it did.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Compaction {
    /// Pages moved so far.
    pub moved_pages: u64,
    /// About how many will have been moved at the end.
    pub total_pages: u64,
    /// The size of the data file and the log together, when it began.
    pub bytes_before: u64,
    /// Their size now.
    pub bytes_after: u64,
    /// Old page versions that open snapshots keep. Those can't be moved, so they may hold space back.
    pub held_pages: u64,
    /// Pages that could not be read, and so stay where they are.
    pub damaged_pages: u64,
}

impl Client {
    /// Has the server give free space back to its file system, beside traffic, and waits for that. The
    /// server goes on if this is dropped.
    pub async fn compact(&self, mut progress: impl FnMut(Compaction)) -> Result<Compaction> {
        let (writer, mut request) = (self.on_writer(), CompactRequest::default());
        loop {
            let CompactResponse {
                job,
                finished,
                moved_pages,
                total_pages,
                bytes_before,
                bytes_after,
                held_pages,
                damaged_pages,
                ..
            } = writer.unary(|mut stub| async move { stub.compact(request).await }).await?;
            let done = Compaction {
                moved_pages,
                total_pages,
                bytes_before,
                bytes_after,
                held_pages,
                damaged_pages,
            };
            if finished {
                return Ok(done);
            }
            progress(done);
            request.job = job;
        }
    }
}
