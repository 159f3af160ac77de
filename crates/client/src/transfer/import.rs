//! Filling a table from a stream of bytes.
//!
//! The pages go to a staging table, which is renamed only when it is complete. An import can't tell
//! a dead import's staging table from a running import's, and a drop takes no condition: by the
//! time the drop arrives, the table might be finished and renamed. So leftover staging tables are
//! removed in two steps.
//!
//! 1. At the start, leftovers are emptied, on condition that they are unchanged. An owner that
//!    still runs notices the wrong length and fails. An owner seals its table, by a rename, before
//!    it checks the length for the last time, and sealed tables are left alone.
//! 2. Once this import holds the name, no other import can take it, and the leftovers are dropped.
//!
//! To replace a table that exists, the staging table is forked over it and then dropped as a leftover.

use std::io::{self, Read};

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::{
    TransferError,
    sparse::{Dense, SparseRead},
};
use crate::{
    Commit, Durability, Error, Table, blocking::Client, types::is_zeros, unique_id::unique_id,
};

const BATCH_BYTES: usize = 2 << 20;
/// Small, so that little of a hole is read before it is noticed.
const CHUNK_BYTES: usize = 64 << 10;
const STAGING_PREFIX: &str = ".import-";
const SEALED_SUFFIX: &str = "-whole";

/// Whether this is the name of a table that an [`Import`] fills before it takes its own name.
pub fn is_staging_name(name: &str) -> bool {
    name.starts_with(STAGING_PREFIX)
}

/// Copies bytes into a new table. The table appears whole and durable, or not at all. Of several
/// imports to one name at once, at most one succeeds, unless they [replace](Self::replace).
#[derive(Debug)]
#[must_use = "nothing is imported until `run`"]
pub struct Import<'a> {
    client: &'a Client,
    name: &'a str,
    pad: bool,
    replace: bool,
}

impl<'a> Import<'a> {
    /// An import to a table name, which must be free unless [`replace`](Self::replace) is set.
    pub fn new(client: &'a Client, name: &'a str) -> Self {
        Self { client, name, pad: false, replace: false }
    }

    /// Whether to fill a partial last page with zeros, instead of giving the table a
    /// [length](Table::length).
    pub fn pad(self, pad: bool) -> Self {
        Self { pad, ..self }
    }

    /// Whether a table that has the name is [replaced](crate::Client::fork_replacing), instead of
    /// being an error.
    pub fn replace(self, replace: bool) -> Self {
        Self { replace, ..self }
    }

    /// Reads `input` to its end. `progress` is told the number of bytes copied so far.
    pub fn run(self, input: impl Read, progress: impl FnMut(u64)) -> Result<Table, TransferError> {
        self.run_sparse(Dense(input), progress)
    }

    /// Like [`run`](Self::run), but takes no time for the holes of an input such as a file.
    pub fn run_sparse(
        self,
        input: impl SparseRead,
        progress: impl FnMut(u64),
    ) -> Result<Table, TransferError> {
        self.check_name()?;
        self.empty_leftovers()?;
        let staging_name = format!("{}{:016x}", self.staging_prefix(), unique_id()? as u64);
        let staging = self.client.create_table_if_missing(&staging_name)?;
        let sealed =
            self.fill(&staging, input, progress).and_then(|pages| self.seal(&staging, pages));
        let published = sealed.and_then(|()| Ok(self.publish(&staging)?));
        // Cleanup may fail: the next import to this name repeats it.
        match published {
            Ok(table) => {
                for leftover in self.leftovers().unwrap_or_default() {
                    let _ = self.client.drop_table(leftover.id);
                }
                Ok(table)
            }
            // The rename may have been applied, or the server is unreachable.
            Err(
                error @ TransferError::Client(Error::OutcomeUnknown(_) | Error::Unavailable(_)),
            ) => Err(error),
            Err(error) => {
                let _ = self.client.drop_table(staging.id);
                Err(match error {
                    TransferError::Client(Error::Conflict(_) | Error::NotFound(_)) => {
                        TransferError::Interrupted
                    }
                    other => other,
                })
            }
        }
    }

    /// The final rename would refuse the same names, but only after all the copying.
    fn check_name(&self) -> Result<(), Error> {
        if !(1..=255).contains(&self.name.len()) || self.name.contains(char::is_control) {
            let rule = "a table name has 1 to 255 bytes, and no control characters";
            return Err(Error::InvalidArgument(rule.into()));
        }
        match self.client.table(self.name) {
            Ok(_) if self.replace => Ok(()),
            Ok(_) => Err(Error::AlreadyExists(format!("table {:?} already exists", self.name))),
            Err(Error::NotFound(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// The prefix holds a hash, because the name itself may already have the maximum length.
    fn staging_prefix(&self) -> String {
        format!("{STAGING_PREFIX}{:016x}-", XxHash3_64::oneshot(self.name.as_bytes()))
    }

    fn leftovers(&self) -> Result<Vec<Table>, Error> {
        let prefix = self.staging_prefix();
        let mut tables = self.client.tables()?;
        tables.retain(|table| table.name.starts_with(&prefix));
        Ok(tables)
    }

    fn empty_leftovers(&self) -> Result<(), Error> {
        let is_unsealed = |table: &Table| !table.name.ends_with(SEALED_SUFFIX);
        for leftover in self.leftovers()?.into_iter().filter(is_unsealed) {
            let mut commit = Commit::new();
            commit.if_table_version(leftover.id, leftover.version).resize(leftover.id, 0);
            match self.client.commit(commit) {
                Ok(_) | Err(Error::Conflict(_) | Error::NotFound(_)) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }

    /// Returns the table's page count.
    fn fill(
        &self,
        staging: &Table,
        input: impl SparseRead,
        mut progress: impl FnMut(u64),
    ) -> Result<u64, TransferError> {
        let page_size = self.client.page_size();
        let mut chunks =
            Chunks { input, page_size, position: 0, may_be_in_hole: true, has_ended: false };
        let mut page_count = 0;
        while !chunks.has_ended {
            // Sealing makes these commits durable. If a crash loses some, the page count shows it.
            let mut commit = Commit::new();
            commit.durability(Durability::Buffered).if_page_count(staging.id, page_count);
            let mut held_bytes = 0;
            while held_bytes < BATCH_BYTES && !chunks.has_ended {
                let pages = chunks.next_pages()?;
                if pages.is_empty() && !chunks.has_ended {
                    progress(chunks.position);
                    continue;
                }
                held_bytes += CHUNK_BYTES;
                for (number, data) in pages {
                    commit.write(staging.id, number, data);
                }
            }
            page_count = chunks.position.div_ceil(page_size as u64);
            if self.pad {
                commit.resize(staging.id, page_count);
            } else {
                commit.set_length(staging.id, chunks.position);
            }
            self.client.commit(commit)?;
            progress(chunks.position);
        }
        Ok(page_count)
    }

    fn publish(&self, staging: &Table) -> Result<Table, Error> {
        match self.client.rename_table(staging.id, self.name) {
            Err(Error::AlreadyExists(_)) if self.replace => {
                let mut replaced = self.client.fork_replacing(&[(staging.id, self.name)])?;
                replaced.pop().ok_or_else(Error::wrong_reply)
            }
            renamed => renamed,
        }
    }

    fn seal(&self, staging: &Table, page_count: u64) -> Result<(), TransferError> {
        let sealed =
            self.client.rename_table(staging.id, &format!("{}{SEALED_SUFFIX}", staging.name))?;
        if sealed.page_count == page_count { Ok(()) } else { Err(TransferError::Interrupted) }
    }
}

/// Reads the input a chunk of whole pages at a time.
struct Chunks<R> {
    input: R,
    page_size: usize,
    /// The bytes read or skipped so far.
    position: u64,
    may_be_in_hole: bool,
    has_ended: bool,
}

impl<R: SparseRead> Chunks<R> {
    /// The pages of the next chunk that are not all zeros, with their numbers.
    fn next_pages(&mut self) -> io::Result<Vec<(u64, Bytes)>> {
        if self.may_be_in_hole {
            self.position += self.input.skip_hole(self.page_size as u64)?;
        }
        let first_page = self.position / self.page_size as u64;
        let chunk_bytes = CHUNK_BYTES.next_multiple_of(self.page_size);
        let mut chunk = Vec::with_capacity(chunk_bytes);
        let read_bytes = self.input.by_ref().take(chunk_bytes as u64).read_to_end(&mut chunk)?;
        self.position += read_bytes as u64;
        self.has_ended = read_bytes < chunk_bytes;
        chunk.resize(read_bytes.next_multiple_of(self.page_size), 0);
        let chunk = Bytes::from(chunk);
        let mut pages = Vec::new();
        for (number, page) in (first_page..).zip(chunk.chunks(self.page_size)) {
            self.may_be_in_hole = is_zeros(page);
            if !self.may_be_in_hole {
                pages.push((number, chunk.slice_ref(page)));
            }
        }
        Ok(pages)
    }
}
