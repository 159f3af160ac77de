//! The fields of a SQLite database's header that the extension looks at.

use std::ops::Range;

pub(crate) const BYTES: usize = 100;
/// The two format numbers.
pub(crate) const FORMAT: Range<usize> = 18..20;
pub(crate) const ROLLBACK_FORMAT: [u8; 2] = [1, 1];
pub(crate) const WAL_FORMAT: [u8; 2] = [2, 2];

pub(crate) struct Header(pub [u8; BYTES]);

impl Header {
    fn word(&self, offset: usize) -> u32 {
        u32::from_be_bytes(std::array::from_fn(|byte| self.0[offset + byte]))
    }

    /// Whether the schema cookie, the user version and the application id are all still unset.
    pub fn is_blank(&self) -> bool {
        [40, 60, 68].into_iter().all(|offset| self.word(offset) == 0)
    }

    /// SQLite trusts the page count only while two copies of the change counter agree.
    pub fn database_bytes(&self) -> Option<u64> {
        let page_size = match self.word(16) >> 16 {
            1 => 65_536,
            size => u64::from(size),
        };
        let bytes = u64::from(self.word(28)) * page_size;
        (bytes > 0 && self.word(24) == self.word(92)).then_some(bytes)
    }
}
