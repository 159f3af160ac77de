//! Filling a new table from a stream of bytes.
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

use std::io::Read;

use bytes::Bytes;
use twox_hash::XxHash3_64;

use super::TransferError;
use crate::{Commit, Durability, Error, Table, blocking::Client, unique_id::unique_id};

const BATCH_BYTES: usize = 2 << 20;
const SEALED_SUFFIX: &str = "-whole";

/// Copies bytes into a new table. The table appears whole and durable, or not at all. Of several
/// imports to one name at once, at most one succeeds.
#[derive(Debug)]
#[must_use = "nothing is imported until `run`"]
pub struct Import<'a> {
    client: &'a Client,
    name: &'a str,
    pad: bool,
    expected_bytes: Option<u64>,
}

impl<'a> Import<'a> {
    /// An import to a table name that is free.
    pub fn new(client: &'a Client, name: &'a str) -> Self {
        Self { client, name, pad: false, expected_bytes: None }
    }

    /// Whether to fill a partial last page with zeros, instead of refusing the input.
    pub fn pad(self, pad: bool) -> Self {
        Self { pad, ..self }
    }

    /// The input's length if it is known, so that a partial page is refused before any copying.
    pub fn expected_bytes(self, expected_bytes: Option<u64>) -> Self {
        Self { expected_bytes, ..self }
    }

    /// Reads `input` to its end. `progress` is told the number of bytes copied so far.
    pub fn run(self, input: impl Read, progress: impl FnMut(u64)) -> Result<Table, TransferError> {
        self.check_length(self.expected_bytes.unwrap_or(0))?;
        self.check_name()?;
        self.empty_leftovers()?;
        let staging_name = format!("{}{:016x}", self.staging_prefix(), unique_id()? as u64);
        let staging = self.client.create_table_if_missing(&staging_name)?;
        let sealed =
            self.fill(&staging, input, progress).and_then(|pages| self.seal(&staging, pages));
        let published =
            sealed.and_then(|()| Ok(self.client.rename_table(staging.id, self.name)?));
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

    fn check_length(&self, bytes: u64) -> Result<(), TransferError> {
        let page_size = self.client.page_size();
        if self.pad || bytes.is_multiple_of(page_size as u64) {
            return Ok(());
        }
        Err(TransferError::PartialPage { bytes, page_size })
    }

    /// The final rename would refuse the same names, but only after all the copying.
    fn check_name(&self) -> Result<(), Error> {
        if !(1..=255).contains(&self.name.len()) || self.name.contains(char::is_control) {
            let rule = "a table name has 1 to 255 bytes, and no control characters";
            return Err(Error::InvalidArgument(rule.into()));
        }
        match self.client.table(self.name) {
            Ok(_) => Err(Error::AlreadyExists(format!("table {:?} already exists", self.name))),
            Err(Error::NotFound(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    /// The prefix holds a hash, because the name itself may already have the maximum length.
    fn staging_prefix(&self) -> String {
        format!(".import-{:016x}-", XxHash3_64::oneshot(self.name.as_bytes()))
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

    /// Returns the number of pages written.
    fn fill(
        &self,
        staging: &Table,
        mut input: impl Read,
        mut progress: impl FnMut(u64),
    ) -> Result<u64, TransferError> {
        let page_size = self.client.page_size();
        let batch_bytes = BATCH_BYTES.next_multiple_of(page_size);
        let mut page_count = 0;
        let mut bytes = 0;
        loop {
            let mut batch = Vec::with_capacity(batch_bytes);
            let read_bytes = input.by_ref().take(batch_bytes as u64).read_to_end(&mut batch)?;
            bytes += read_bytes as u64;
            self.check_length(bytes)?;
            batch.resize(read_bytes.next_multiple_of(page_size), 0);
            let batch = Bytes::from(batch);
            // Sealing makes these commits durable. If a crash loses some, the length shows it.
            let mut commit = Commit::new();
            commit.durability(Durability::Buffered).if_page_count(staging.id, page_count);
            for page in batch.chunks(page_size) {
                commit.write(staging.id, page_count, batch.slice_ref(page));
                page_count += 1;
            }
            self.client.commit(commit)?;
            progress(bytes);
            if read_bytes < batch_bytes {
                return Ok(page_count);
            }
        }
    }

    fn seal(&self, staging: &Table, page_count: u64) -> Result<(), TransferError> {
        let sealed =
            self.client.rename_table(staging.id, &format!("{}{SEALED_SUFFIX}", staging.name))?;
        if sealed.page_count == page_count { Ok(()) } else { Err(TransferError::Interrupted) }
    }
}
