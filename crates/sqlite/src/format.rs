//! The fields of SQLite's file headers that the extension reads.

use std::ops::Range;

pub(crate) const DATABASE_HEADER_BYTES: usize = 100;
/// The part of a journal that SQLite zeroes to end it.
pub(crate) const JOURNAL_HEADER_BYTES: usize = 28;
/// The two format versions in a database's header, and their values in each journal mode.
pub(crate) const FORMAT_VERSIONS: Range<usize> = 18..20;
pub(crate) const ROLLBACK_FORMAT: [u8; 2] = [1, 1];
pub(crate) const WAL_FORMAT: [u8; 2] = [2, 2];
/// The number in a database's header that SQLite raises with each change of the schema.
pub(crate) const SCHEMA_COOKIE: Range<usize> = 40..44;

pub(crate) fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_be_bytes(std::array::from_fn(|byte| bytes[offset + byte]))
}

pub(crate) struct DatabaseHeader(pub [u8; DATABASE_HEADER_BYTES]);

impl DatabaseHeader {
    /// Whether the schema cookie, the user version and the application id are all still unset.
    pub fn is_blank(&self) -> bool {
        [SCHEMA_COOKIE.start, 60, 68].into_iter().all(|offset| u32_at(&self.0, offset) == 0)
    }

    pub fn page_size(&self) -> u64 {
        match u32_at(&self.0, 16) >> 16 {
            1 => 65_536,
            size => u64::from(size),
        }
    }

    /// SQLite trusts the page count only while two copies of the change counter agree.
    pub fn database_bytes(&self) -> Option<u64> {
        let bytes = u64::from(u32_at(&self.0, 28)) * self.page_size();
        (bytes > 0 && u32_at(&self.0, 24) == u32_at(&self.0, 92)).then_some(bytes)
    }
}

pub(crate) struct JournalHeader(pub [u8; JOURNAL_HEADER_BYTES]);

impl JournalHeader {
    pub fn is_live(&self) -> bool {
        self.0 != [0; JOURNAL_HEADER_BYTES]
    }

    /// Whether the database had no pages when the transaction began.
    pub fn is_of_empty_file(&self) -> bool {
        u32_at(&self.0, 16) == 0
    }

    pub fn page_size(&self) -> u32 {
        u32_at(&self.0, 24)
    }
}
