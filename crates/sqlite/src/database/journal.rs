//! A database's rollback journal. It serves rollbacks and savepoints, and is never needed after a crash.

use super::{Database, SharedDatabase};
use crate::{
    Result,
    file::{File, SpillFile},
};

/// A journal ends with these bytes once it names a super-journal.
const SUPER_JOURNAL_MAGIC: [u8; 8] = [0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7];

pub(crate) struct Journal {
    spill: SpillFile,
    /// Before 3.32, SQLite does not say which database a journal belongs to.
    database: Option<SharedDatabase>,
}

impl Journal {
    pub fn new(database: Option<SharedDatabase>) -> Self {
        Self { spill: SpillFile::new(), database }
    }

    fn notify(&self, event: fn(&mut Database)) {
        if let Some(Ok(mut database)) = self.database.as_ref().map(|database| database.lock()) {
            event(&mut database);
        }
    }
}

impl File for Journal {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.spill.read(offset, buffer)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        // If SQLite cannot find a journal's super-journal, it takes the transaction for committed and
        // rolls nothing back. Without the magic number, a rollback always happens.
        let data = if data == SUPER_JOURNAL_MAGIC { &[0; 8] } else { data };
        self.spill.write(offset, data)?;
        if offset == 0 {
            let is_header = data.iter().any(|byte| *byte != 0);
            self.notify(if is_header { Database::journal_begun } else { Database::journal_ended });
        }
        Ok(())
    }

    fn truncate(&mut self, len: u64) -> Result<()> {
        self.spill.truncate(len)?;
        if len == 0 {
            self.notify(Database::journal_ended);
        }
        Ok(())
    }

    fn len(&self) -> u64 {
        self.spill.len()
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.notify(Database::journal_ended);
    }
}
