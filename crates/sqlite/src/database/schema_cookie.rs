//! Makes SQLite reload its schema after the table has been replaced.
//!
//! SQLite keeps its parsed schema and its prepared statements for as long as the header's schema cookie
//! stays the same, and the new contents may have the old cookie with another schema. A VFS can't reset
//! the schema. Nor is it enough to show a wrong cookie once, since not every transaction compares it.
//!
//! So SQLite sees the stored cookie plus an offset, which is taken off again when it writes the header.
//! Each replacement gets the least offset that puts the cookie above all that SQLite has seen.

use std::{borrow::Cow, mem};

use eeva_client::Version;

use crate::format::{SCHEMA_COOKIE, u32_at};

pub(super) struct SchemaCookie {
    /// The table's `replaced_at`, as of the last header that SQLite read or wrote.
    replaced_at: Version,
    /// The offset is yet to be chosen. An empty table has no header to choose it by.
    must_advance: bool,
    offset: u32,
    highest_seen: u32,
}

impl SchemaCookie {
    pub fn new(replaced_at: Version) -> Self {
        Self { replaced_at, must_advance: false, offset: 0, highest_seen: 0 }
    }

    /// Adjusts the start of the file, which SQLite is reading. SQLite holds its first page throughout
    /// a transaction, so the offset never changes within one.
    pub fn show(&mut self, bytes: &mut [u8], replaced_at: Version) {
        self.notice_replacement(replaced_at);
        let Some(field) = bytes.get_mut(SCHEMA_COOKIE) else { return };
        let stored = u32_at(field, 0);
        if mem::take(&mut self.must_advance) {
            self.highest_seen = self.highest_seen.wrapping_add(1).max(stored);
            self.offset = self.highest_seen - stored;
        }
        let shown = stored.wrapping_add(self.offset);
        self.highest_seen = self.highest_seen.max(shown);
        field.copy_from_slice(&shown.to_be_bytes());
    }

    /// What to store for the start of the file, which SQLite is writing.
    pub fn store<'a>(&mut self, bytes: &'a [u8], replaced_at: Version) -> Cow<'a, [u8]> {
        self.notice_replacement(replaced_at);
        let mut bytes = Cow::Borrowed(bytes);
        let Some(field) = bytes.get(SCHEMA_COOKIE) else { return bytes };
        let shown = u32_at(field, 0);
        self.highest_seen = self.highest_seen.max(shown);
        if self.offset != 0 {
            let stored = shown.wrapping_sub(self.offset);
            bytes.to_mut()[SCHEMA_COOKIE].copy_from_slice(&stored.to_be_bytes());
        }
        bytes
    }

    fn notice_replacement(&mut self, replaced_at: Version) {
        if mem::replace(&mut self.replaced_at, replaced_at) != replaced_at {
            self.must_advance = true;
            self.offset = 0;
        }
    }
}
