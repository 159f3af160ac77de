//! The database file as a transaction sees it: its own changes, over a view of the table.
//! A commit sends the changes, and moves the view to the new version.
//!
//! The file is always whole pages. An imported table may have a length in bytes, but SQLite goes by
//! the size in its own header, and a writer that knows nothing of lengths may have left one stale.

use std::{collections::BTreeMap, ops::Range, time::Duration};

use bytes::Bytes;
use eeva_client::{
    Commit, Error as ServerError, Version,
    blocking::{Client, Lease, Snapshot},
};

use super::{TableView, read_ahead::ByteRange};
use crate::{
    Error, Result,
    file::{File, MAX_MEMORY_BYTES, SpillFile},
};

/// A commit may have to wait for the server's write-back, and giving up leaves it in doubt.
const MIN_COMMIT_TIMEOUT: Duration = Duration::from_secs(60);

pub(crate) struct WriteBuffer {
    pub view: TableView,
    changes: Option<Changes>,
    page_size: u64,
    max_commit_bytes: u64,
}

/// Bytes past `len` are zeros, also within the last page.
struct Changes {
    /// Where each written page is in `spill`.
    offsets: BTreeMap<u64, u64>,
    spill: SpillFile,
    /// How many of the view's pages no truncation has removed.
    kept_pages: u64,
    len: u64,
}

/// Splits a transfer at page boundaries: each page, the offset within it, and its part of the transfer.
fn by_page(
    offset: u64,
    len: usize,
    page_size: u64,
) -> impl Iterator<Item = (u64, usize, Range<usize>)> {
    let end = offset + len as u64;
    let pages = if len == 0 { 0..0 } else { offset / page_size..end.div_ceil(page_size) };
    pages.map(move |page| {
        let base = page * page_size;
        let start = offset.max(base);
        let part = (start - offset) as usize..(end.min(base + page_size) - offset) as usize;
        (page, (start - base) as usize, part)
    })
}

impl WriteBuffer {
    pub fn new(view: TableView) -> Self {
        let max_commit_bytes = view.server.client.info().max_commit_bytes;
        Self { page_size: view.page_size() as u64, view, changes: None, max_commit_bytes }
    }

    /// Returns whether there were any changes.
    pub fn discard(&mut self) -> bool {
        self.changes.take().is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.changes.is_none()
    }

    fn page(&mut self, page: u64) -> Result<Bytes> {
        let mut data = vec![0; self.page_size as usize];
        self.read_from_page(None, page, 0, &mut data)?;
        Ok(data.into())
    }

    fn changes(&mut self) -> &mut Changes {
        let kept_pages = self.view.table().page_count;
        let len = kept_pages * self.page_size;
        self.changes.get_or_insert_with(|| Changes {
            offsets: BTreeMap::new(),
            spill: SpillFile::new(),
            kept_pages,
            len,
        })
    }

    /// `read` is the read by SQLite that needs the page, if any.
    fn read_from_page(
        &mut self,
        read: Option<ByteRange>,
        page: u64,
        start: usize,
        buffer: &mut [u8],
    ) -> Result<()> {
        let mut kept_pages = self.view.table().page_count;
        if let Some(changes) = &mut self.changes {
            if let Some(offset) = changes.offsets.get(&page) {
                return changes.spill.read(offset + start as u64, buffer).map(drop);
            }
            kept_pages = changes.kept_pages;
        }
        if page < kept_pages {
            buffer.copy_from_slice(&self.view.page(page, read)?[start..][..buffer.len()]);
        } else {
            buffer.fill(0);
        }
        Ok(())
    }

    fn write_to_page(&mut self, page: u64, start: usize, data: &[u8]) -> Result<()> {
        let Self { page_size, max_commit_bytes, .. } = *self;
        let changes = self.changes();
        if let Some(offset) = changes.offsets.get(&page) {
            return changes.spill.write(offset + start as u64, data);
        }
        if (changes.offsets.len() as u64 + 1) * page_size > max_commit_bytes {
            return Err(Error::TooLarge(max_commit_bytes));
        }
        let offset = changes.spill.len();
        if data.len() as u64 == page_size {
            changes.spill.write(offset, data)?;
        } else {
            let mut whole = Vec::from(self.page(page)?);
            whole[start..][..data.len()].copy_from_slice(data);
            self.changes().spill.write(offset, &whole)?;
        }
        self.changes().offsets.insert(page, offset);
        Ok(())
    }
}

impl File for WriteBuffer {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        let len = self.len().saturating_sub(offset).min(buffer.len() as u64) as usize;
        let read = ByteRange { offset, len: buffer.len() };
        for (page, start, part) in by_page(offset, len, self.page_size) {
            self.read_from_page(Some(read), page, start, &mut buffer[part])?;
        }
        self.view.read_ahead.record_read(offset, buffer);
        Ok(len)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        for (page, start, part) in by_page(offset, data.len(), self.page_size) {
            self.write_to_page(page, start, &data[part])?;
        }
        let changes = self.changes();
        changes.len = changes.len.max(offset + data.len() as u64);
        Ok(())
    }

    fn truncate(&mut self, len: u64) -> Result<()> {
        let page_count = len.div_ceil(self.page_size);
        if len < self.len() {
            self.write(len, &vec![0; (page_count * self.page_size - len) as usize])?;
        }
        let changes = self.changes();
        changes.offsets.split_off(&page_count);
        changes.kept_pages = changes.kept_pages.min(page_count);
        changes.len = len;
        Ok(())
    }

    fn len(&self) -> u64 {
        match &self.changes {
            Some(changes) => changes.len,
            None => self.view.table().page_count * self.page_size,
        }
    }
}

/// Durably commits all of the buffers or none, to one store. The commit may also release `lease`.
pub(crate) fn commit(mut buffers: Vec<&mut WriteBuffer>, lease: Option<&Lease>) -> Result<()> {
    let server = &buffers[0].view.server;
    let client = server.client.with_timeout(server.settings.timeout.max(MIN_COMMIT_TIMEOUT));
    buffers.retain(|buffer| !buffer.is_empty());
    if buffers.is_empty() {
        return Ok(());
    }
    let mut first_pages = Vec::new();
    for buffer in &mut buffers {
        let is_written = buffer.changes().offsets.contains_key(&0);
        first_pages.push(if is_written { Some(buffer.page(0)?) } else { None });
    }
    let outcome = send(&client, &mut buffers, lease);
    let committed = outcome.as_ref().ok().map(|(version, _)| *version);
    for WriteBuffer { view, .. } in &buffers {
        view.server.connection.own_writes.record(view.table().id, committed);
    }
    let (version, mut snapshot) = outcome.map_err(|error| match error {
        Error::Server(conflict @ ServerError::Conflict(_)) => Error::Fenced(conflict),
        other => other,
    })?;
    for (buffer, first_page) in buffers.into_iter().zip(first_pages) {
        let page_count = buffer.len().div_ceil(buffer.page_size);
        buffer.discard();
        buffer.view.advance((version, snapshot.take()), page_count, first_page);
    }
    Ok(())
}

fn send(
    client: &Client,
    buffers: &mut [&mut WriteBuffer],
    lease: Option<&Lease>,
) -> Result<(Version, Option<Snapshot>)> {
    let pages: usize = buffers.iter_mut().map(|buffer| buffer.changes().offsets.len()).sum();
    let bytes = pages * client.page_size();
    // Each buffer is within the limit, but their sum may not be.
    let limit = client.info().max_commit_bytes;
    if bytes as u64 > limit {
        return Err(Error::TooLarge(limit));
    }
    // A commit held in memory can be sent again if its reply is lost. A stream can't.
    let mut stream = if bytes <= MAX_MEMORY_BYTES { None } else { Some(client.commit_stream()?) };
    let mut commit = Commit::new();
    // The views may have begun at different commits. Each table's own condition covers the gap.
    let began_at = buffers.iter().map(|buffer| buffer.view.store_version).max();
    commit.began_at(began_at.unwrap_or_default());
    for buffer in buffers {
        let table = buffer.view.table().clone();
        let page_count = buffer.len().div_ceil(buffer.page_size);
        let changes = buffer.changes();
        commit.if_table_version(table.id, table.version);
        if changes.kept_pages < table.page_count {
            commit.resize(table.id, changes.kept_pages);
        }
        // A resize also removes the table's length, past which SQLite may have written.
        if page_count > changes.kept_pages || table.length.is_some() {
            commit.resize(table.id, page_count);
        }
        for page in Vec::from_iter(changes.offsets.keys().copied()) {
            match &mut stream {
                Some(stream) => stream.write(table.id, page, buffer.page(page)?)?,
                None => _ = commit.write(table.id, page, buffer.page(page)?),
            }
        }
    }
    Ok(match (stream, lease) {
        (Some(stream), _) => (stream.finish(commit)?, None),
        (None, Some(lease)) => client.commit_releasing(commit, lease)?,
        (None, None) => (client.commit(commit)?, None),
    })
}
