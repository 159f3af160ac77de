//! The header, which every commit rewrites.

use bytes::{Buf, BufMut, Bytes};
use eeva_client::TableId;

use crate::Error;

const MAGIC: &[u8; 8] = b"eeva-vol";
const FORMAT: u32 = 1;

/// How much a volume holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// Inodes of every kind, with the root directory.
    pub files: u64,
    /// Pages that hold data or records.
    pub pages: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    /// Chosen at random by the last mount that could write.
    pub mount: u128,
    /// The table that was mounted. In a fork, this is another table.
    pub table: TableId,
    /// The run of the server that the mount last knew, or 0 after an unmount.
    pub run_id: u64,
    /// For listings. A mount counts for itself.
    pub totals: Totals,
}

impl Header {
    pub fn encode(&self, page_size: usize) -> Bytes {
        let mut page = Vec::with_capacity(page_size);
        page.put_slice(MAGIC);
        page.put_u32_le(FORMAT);
        page.put_u128_le(self.mount);
        page.put_u32_le(self.table.0);
        page.put_u64_le(self.run_id);
        page.put_u64_le(self.totals.files);
        page.put_u64_le(self.totals.pages);
        page.resize(page_size, 0);
        page.into()
    }

    pub fn decode(page: &[u8]) -> Result<Self, Error> {
        let mut fields = page.strip_prefix(MAGIC).ok_or(Error::NotAVolume)?;
        let format = fields.try_get_u32_le()?;
        if format != FORMAT {
            return Err(Error::UnknownFormat(format));
        }
        Ok(Self {
            mount: fields.try_get_u128_le()?,
            table: TableId(fields.try_get_u32_le()?),
            run_id: fields.try_get_u64_le()?,
            totals: Totals { files: fields.try_get_u64_le()?, pages: fields.try_get_u64_le()? },
        })
    }
}

/// The totals in a table's [header page](crate::HEADER_PAGE). Fails unless that is a volume's.
pub fn totals_in(page: &[u8]) -> Result<Totals, Error> {
    Ok(Header::decode(page)?.totals)
}
