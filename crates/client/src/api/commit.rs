//! Describing a commit.

use std::ops::RangeBounds;

use bytes::Bytes;
use eeva_proto::{CommitRequest, Condition, Discard, Resize, SizeCondition, Write};

use super::page_ranges::page_range;
use crate::{Durability, TableId, Version};

/// Changes that are applied atomically, and the conditions for applying them.
///
/// The server checks the conditions, then applies the resizes, the discards and the writes, each in
/// the order given. A commit is synced unless [`durability`](Self::durability) says otherwise.
#[derive(Clone, Default)]
pub struct Commit {
    request: CommitRequest,
    /// The idempotency key. With `None`, the client chooses a random one.
    key: Option<Bytes>,
}

impl Commit {
    /// An empty commit. Even an empty commit makes every earlier commit durable.
    pub fn new() -> Self {
        Self::default()
    }

    /// Replaces a page with exactly one page of data. Writing past the end grows the table.
    pub fn write(&mut self, table: TableId, page: u64, data: impl Into<Bytes>) -> &mut Self {
        self.request.writes.push(Write { table: table.0, page, data: data.into() });
        self
    }

    /// Sets a table's page count, and removes its length in bytes. Truncated pages count as never written.
    pub fn resize(&mut self, table: TableId, page_count: u64) -> &mut Self {
        self.request.resizes.push(Resize { table: table.0, page_count, length: None });
        self
    }

    /// Resizes a table to the pages that hold `bytes`, and gives it that
    /// [length](crate::Table::length). The rest of the last page keeps its bytes. A later resize, or a
    /// write of anything but zeros past the length, removes it.
    pub fn set_length(&mut self, table: TableId, bytes: u64) -> &mut Self {
        // The page count is filled in once the page size is known.
        self.request.resizes.push(Resize { table: table.0, page_count: 0, length: Some(bytes) });
        self
    }

    /// Makes a range of pages unwritten, such as `8..16`: they read as zeros and take no space. The
    /// table keeps its page count, and pages past its end are ignored.
    pub fn discard(&mut self, table: TableId, pages: impl RangeBounds<u64>) -> &mut Self {
        let pages = page_range(pages);
        let page_count = pages.end.saturating_sub(pages.start);
        self.request.discards.push(Discard { table: table.0, first_page: pages.start, page_count });
        self
    }

    /// Requires that no table that the commit names has been
    /// [replaced](crate::Client::fork_replacing) after this version. Give the version of the snapshot
    /// that the writes are based on. A [`Transaction`](crate::Transaction) does so by itself.
    pub fn began_at(&mut self, version: Version) -> &mut Self {
        self.request.began_at = Some(version.0);
        self
    }

    /// Requires that the page has exactly this version. A page past the end has version 0.
    pub fn if_page_version(&mut self, table: TableId, page: u64, version: Version) -> &mut Self {
        let condition = Condition { table: table.0, page: Some(page), version: version.0 };
        self.request.conditions.push(condition);
        self
    }

    /// Requires that the table was last changed by exactly this version.
    pub fn if_table_version(&mut self, table: TableId, version: Version) -> &mut Self {
        self.request.conditions.push(Condition { table: table.0, page: None, version: version.0 });
        self
    }

    /// Requires that the table has exactly this many pages.
    pub fn if_page_count(&mut self, table: TableId, page_count: u64) -> &mut Self {
        self.request.size_conditions.push(SizeCondition { table: table.0, page_count });
        self
    }

    /// Chooses when the commit is acknowledged.
    pub fn durability(&mut self, durability: Durability) -> &mut Self {
        self.request.durability = durability.to_wire();
        self
    }

    /// Sets an idempotency key of up to 32 bytes in place of a random one, so that even another
    /// process can repeat the commit safely. With an empty key the server remembers nothing, and a
    /// lost reply is [`OutcomeUnknown`](crate::Error::OutcomeUnknown).
    ///
    /// After a conflict, retry under a new key. The server may go on refusing the old key.
    pub fn idempotency_key(&mut self, key: impl Into<Bytes>) -> &mut Self {
        self.key = Some(key.into());
        self
    }

    /// Marks this commit as the repeat of one with the same key, first sent after `version` was seen.
    /// If the server may have forgotten the key, it refuses instead of applying the commit twice.
    pub fn resend_after(&mut self, version: Version) -> &mut Self {
        self.request.resend_after = Some(version.0);
        self
    }

    /// The total length of the pages written so far.
    pub fn written_bytes(&self) -> u64 {
        self.request.writes.iter().map(|write| write.data.len() as u64).sum()
    }

    /// The request, and the key if the caller chose one.
    pub(super) fn into_request(mut self, page_size: usize) -> (CommitRequest, Option<Bytes>) {
        for resize in &mut self.request.resizes {
            if let Some(bytes) = resize.length {
                resize.page_count = bytes.div_ceil(page_size as u64);
            }
        }
        (self.request, self.key)
    }
}

impl std::fmt::Debug for Commit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Commit")
            .field("writes", &self.request.writes.len())
            .field("resizes", &self.request.resizes)
            .field("discards", &self.request.discards)
            .field("conditions", &self.request.conditions)
            .field("size_conditions", &self.request.size_conditions)
            .finish_non_exhaustive()
    }
}
