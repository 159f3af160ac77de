//! A database's rollback journal. It serves rollbacks and savepoints; no crash needs it, since
//! commits are atomic.

use crate::{
    database::{Database, Shared},
    error::Result,
    scratch::{File, Scratch},
};

/// What a journal ends with once it names a super-journal.
const SUPER_JOURNAL_SEAL: [u8; 8] = [0xd9, 0xd5, 0x05, 0xf9, 0x20, 0xa1, 0x63, 0xd7];

/// The part of a journal that SQLite zeroes when it is done with it.
pub(crate) const HEADER_BYTES: usize = 28;

pub(crate) struct Header(pub [u8; HEADER_BYTES]);

impl Header {
    pub fn is_live(&self) -> bool {
        self.0 != [0; HEADER_BYTES]
    }

    /// Whether the database had no pages when the transaction began.
    pub fn is_of_empty_file(&self) -> bool {
        self.0[16..20] == [0; 4]
    }

    pub fn page_size(&self) -> u32 {
        u32::from_be_bytes(std::array::from_fn(|byte| self.0[24 + byte]))
    }
}

pub(crate) struct Journal {
    scratch: Scratch,
    /// An old SQLite does not say whose journal it is.
    database: Option<Shared>,
}

impl Journal {
    pub fn new(database: Option<Shared>) -> Self {
        Self { scratch: Scratch::new(), database }
    }

    fn tell(&self, news: fn(&mut Database)) {
        if let Some(Ok(mut database)) = self.database.as_ref().map(|database| database.lock()) {
            news(&mut database);
        }
    }
}

impl File for Journal {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<usize> {
        self.scratch.read(offset, buffer)
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<()> {
        // SQLite takes a journal whose super-journal it cannot find for that of a commit, and rolls
        // nothing back. Without the seal, a rollback is always a real one.
        let data = if data == SUPER_JOURNAL_SEAL { &[0; 8] } else { data };
        self.scratch.write(offset, data)?;
        if offset == 0 {
            let is_header = data.iter().any(|byte| *byte != 0);
            self.tell(if is_header { Database::journal_begun } else { Database::journal_ended });
        }
        Ok(())
    }

    fn truncate(&mut self, len: u64) -> Result<()> {
        self.scratch.truncate(len)?;
        if len == 0 {
            self.tell(Database::journal_ended);
        }
        Ok(())
    }

    fn len(&self) -> u64 {
        self.scratch.len()
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.tell(Database::journal_ended);
    }
}
