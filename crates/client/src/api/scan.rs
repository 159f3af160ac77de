//! Streaming a range of pages.

use std::{
    ops::{Bound, Range, RangeBounds},
    sync::Arc,
};

use eeva_proto::{ScanRequest, ScanResponse};

use super::view::View;
use crate::{
    Client, Error, Lookup, Pages, Result, Snapshot, TableId, Version,
    connection::{Connection, RetryState, Retryable},
    transport::{Attempt, Failure, ReplyStream},
};

/// What a scan covers. Any range of page numbers converts into one.
///
/// ```
/// use eeva_client::{ScanRange, Version};
///
/// let changed_since_backup = ScanRange::from(..).newer_than(Version(812)).versions_only();
/// assert_ne!(changed_since_backup, ScanRange::from(0..));
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct ScanRange {
    start: u64,
    end: Option<u64>,
    newer_than: Option<Version>,
    versions_only: bool,
}

impl ScanRange {
    /// Skips pages that have not changed since `version`, so 0 skips the pages never written.
    /// Unwritten pages that may have been truncated, discarded or replaced since are returned, with
    /// version 0.
    pub fn newer_than(self, version: Version) -> Self {
        Self { newer_than: Some(version), ..self }
    }

    /// Leaves the pages' data empty, so that the server touches neither its pool nor its disk.
    pub fn versions_only(self) -> Self {
        Self { versions_only: true, ..self }
    }

    pub(super) fn pages(self) -> Range<u64> {
        self.start..self.end.unwrap_or(u64::MAX)
    }
}

impl<R: RangeBounds<u64>> From<R> for ScanRange {
    fn from(range: R) -> Self {
        let start = match range.start_bound() {
            Bound::Included(&page) => page,
            Bound::Excluded(&page) => page.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&page) => page.checked_add(1),
            Bound::Excluded(&page) => Some(page),
            Bound::Unbounded => None,
        };
        Self { start, end, newer_than: None, versions_only: false }
    }
}

/// The pages of one state in order, a batch at a time. After a lost connection the scan resumes
/// where it was. Dropping the scan stops the server's work.
///
/// A scan of the latest state opens its own snapshot. If that snapshot ends, as at a restart, the
/// scan resumes unless the table has changed, and otherwise fails with [`Error::SnapshotExpired`].
#[must_use = "a scan starts with the first call of `next`"]
pub struct Scan {
    client: Client,
    /// `None` until a scan of the latest state has opened its snapshot, and after any scan's end.
    snapshot: Option<Snapshot>,
    is_of_latest: bool,
    /// The table's version in the snapshot that the scan opened itself.
    table_version: Option<Version>,
    table: TableId,
    unlike: Option<(Snapshot, TableId)>,
    /// What has yet to be delivered.
    rest: ScanRange,
    stream: Option<(Arc<Connection>, ReplyStream)>,
    started: bool,
    ended: bool,
}

impl Scan {
    pub(super) fn new(
        client: Client,
        snapshot: Option<Snapshot>,
        table: TableId,
        range: ScanRange,
    ) -> Self {
        Self {
            client,
            is_of_latest: snapshot.is_none(),
            table_version: None,
            snapshot,
            table,
            unlike: None,
            rest: range,
            stream: None,
            started: false,
            ended: false,
        }
    }

    pub(super) fn unlike(self, snapshot: Snapshot, table: TableId) -> Self {
        Self { unlike: Some((snapshot, table)), ..self }
    }

    /// The next pages, or `None` at the end of the range or of the table.
    pub async fn next(&mut self) -> Result<Option<Pages>> {
        if self.snapshot.is_none() && !self.ended {
            Box::pin(self.open_snapshot()).await?;
        }
        let mut outcome = self.next_in_snapshot().await;
        if self.is_of_latest && matches!(outcome, Err(Error::SnapshotExpired(_))) {
            Box::pin(self.open_snapshot()).await?;
            outcome = self.next_in_snapshot().await;
        }
        if self.ended {
            self.snapshot = None;
        }
        outcome
    }

    async fn open_snapshot(&mut self) -> Result<()> {
        let begun = self.client.snapshot_of(&[Lookup::id(self.table)]).await?;
        let version = begun.tables.into_iter().flatten().next().map(|table| table.version);
        // The version may also be lower, if a crash has lost buffered commits.
        if self.started && version != self.table_version {
            return Err(Error::SnapshotExpired(
                "the scan's snapshot has ended, and the table has changed since; scan again".into(),
            ));
        }
        self.snapshot = Some(begun.snapshot);
        self.table_version = version;
        Ok(())
    }

    async fn next_in_snapshot(&mut self) -> Result<Option<Pages>> {
        let client = self.client.clone();
        let mut retry = client.retry_state();
        // Set when the stream ends without the server's trailer. A proxy may have ended it, so the
        // scan is resumed once to make sure.
        let mut seems_ended = false;
        while !self.ended {
            match retry.run(self).await {
                Ok(Some(pages)) => return Ok(Some(pages)),
                Ok(None) => {
                    let is_complete =
                        self.stream.take().is_some_and(|(_, replies)| replies.is_complete());
                    self.ended = is_complete || std::mem::replace(&mut seems_ended, true);
                    retry.begin_attempt();
                }
                // Only the end of the stream was lost, so the resumed scan starts past the table.
                Err(Error::OutOfRange(_)) if self.started => self.ended = true,
                Err(error) => return Err(error),
            }
        }
        Ok(None)
    }

    async fn receive(&mut self, retry: &mut RetryState<'_>) -> Attempt<Option<Pages>> {
        let (connection, replies) = match &mut self.stream {
            Some(stream) => stream,
            None => {
                let connection = retry.connection().await?;
                let replies = connection.session.start_stream("Scan", &self.request())?;
                self.stream.insert((connection, replies))
            }
        };
        let reply = connection.session.wait(retry.limit(), 0, replies.next()).await?;
        let Some(ScanResponse { pages, hits, .. }) = reply else { return Ok(None) };
        let page_bytes = if self.rest.versions_only { 0 } else { self.client.page_size() };
        let pages = Pages::from_wire(pages, hits, page_bytes).map_err(Failure::permanent)?;
        if let Some(last) = pages.pages.last() {
            self.rest.start = last.number.saturating_add(1);
            self.started = true;
        }
        self.view().note_seen(pages.pages.iter().map(|page| page.version));
        Ok(Some(pages))
    }

    fn view(&self) -> View<'_> {
        self.snapshot.as_ref().map_or(View::latest(&self.client), Snapshot::view)
    }

    fn request(&self) -> ScanRequest {
        ScanRequest {
            table: self.table.0,
            first_page: self.rest.start,
            page_count: self.rest.end.map(|end| end.saturating_sub(self.rest.start)),
            snapshot: self.view().snapshot,
            least_version: self.view().least_version(),
            newer_than: self.rest.newer_than.map(|version| version.0),
            versions_only: self.rest.versions_only,
            unlike_table: self.unlike.as_ref().map(|(_, table)| table.0),
            unlike_snapshot: self.unlike.as_ref().map_or(0, |(other, _)| other.view().snapshot),
        }
    }
}

impl Retryable for Scan {
    type Output = Option<Pages>;

    async fn attempt(&mut self, retry: &mut RetryState<'_>) -> Attempt<Self::Output> {
        let outcome = self.receive(retry).await;
        if outcome.is_err() {
            self.stream = None;
        }
        outcome
    }
}

impl std::fmt::Debug for Scan {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Scan").field("table", &self.table).field("rest", &self.rest).finish()
    }
}
