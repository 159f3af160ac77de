//! Describing a commit.

use bytes::Bytes;
use eeva_proto::{CommitRequest, Condition, Resize, SizeCondition, Write};

use crate::{Durability, TableId, Version};

/// Changes that are applied atomically, and the conditions for applying them.
///
/// The server checks the conditions, then applies the resizes, then the writes, each in the order
/// given. A commit is synced unless [`durability`](Self::durability) says otherwise.
#[derive(Clone, Default)]
pub struct Commit {
    pub(super) request: CommitRequest,
    /// The idempotency key. With `None`, the client chooses a random one.
    pub(super) key: Option<Bytes>,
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

    /// Sets a table's length. Truncated pages count as never written.
    pub fn resize(&mut self, table: TableId, page_count: u64) -> &mut Self {
        self.request.resizes.push(Resize { table: table.0, page_count });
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
}

impl std::fmt::Debug for Commit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Commit")
            .field("writes", &self.request.writes.len())
            .field("resizes", &self.request.resizes)
            .field("conditions", &self.request.conditions)
            .field("size_conditions", &self.request.size_conditions)
            .finish_non_exhaustive()
    }
}
