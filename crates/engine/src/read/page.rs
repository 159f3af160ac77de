//! What a read asks for, and what it gives.

use crate::{Op, PageNo, Version};

/// Why a page is wanted. The eviction policy rewards the two differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// An index or point look-up.
    #[default]
    Get,
    /// Part of a sequential pass.
    Scan,
}

impl From<Access> for Op {
    fn from(access: Access) -> Op {
        match access {
            Access::Get => Op::Get,
            Access::Scan => Op::Scan,
        }
    }
}

/// A copy of a page.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// Its place in its table.
    pub number: PageNo,
    /// 0 if it was never written.
    pub version: Version,
    /// Its bytes.
    pub data: Vec<u8>,
}

/// A page that is lent from the pool for the length of a callback.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct PageRef<'a> {
    /// Its place in its table.
    pub number: PageNo,
    /// 0 if it was never written.
    pub version: Version,
    /// The low 32 bits of the XXH3-64 of its bytes, also in a scan that leaves them out. 0 if it
    /// was never written.
    pub checksum: u32,
    /// Within one snapshot, two written pages have the same number here exactly if they are shared. Only a
    /// scan that leaves the bytes out sets it.
    pub image: u64,
    /// Its bytes.
    pub data: &'a [u8],
}

impl From<PageRef<'_>> for Page {
    fn from(PageRef { number, version, data, .. }: PageRef<'_>) -> Self {
        Self { number, version, data: data.to_vec() }
    }
}
