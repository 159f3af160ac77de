//! Records. A page holds any mix of them in any order, followed by zeros.

use std::{
    ops::Range,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use bytes::{Buf, BufMut};

use super::{DATA_ADDRESSES, MAX_FILE_PAGES, segment_of};
use crate::{Error, error::damaged};

pub(crate) const MAX_NAME_BYTES: usize = 255;
pub(crate) const MAX_RECORD_BYTES: usize = ENTRY_BYTES + MAX_NAME_BYTES;

const INODE_BYTES: usize = 68;
/// Without the name.
const ENTRY_BYTES: usize = 18;
const EXTENT_BYTES: usize = 25;

const END_TAG: u8 = 0;
const INODE_TAG: u8 = 1;
const ENTRY_TAG: u8 = 2;
const EXTENT_TAG: u8 = 3;

const NANOS_PER_SECOND: u32 = 1_000_000_000;

/// The type of a file. The numbers are stored, and are those of `d_type`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs, reason = "the names are POSIX's")]
pub enum Kind {
    Fifo = 1,
    CharacterDevice = 2,
    Directory = 4,
    BlockDevice = 6,
    File = 8,
    SymbolicLink = 10,
    Socket = 12,
}

/// The stored attributes of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Inode {
    /// Unique within the volume.
    pub number: u64,
    /// Never changes.
    pub kind: Kind,
    /// The low 12 bits of the mode.
    pub permissions: u16,
    /// The owner.
    pub uid: u32,
    /// The group.
    pub gid: u32,
    /// The device that a device file stands for.
    pub device: u32,
    /// In bytes. The last page has only zeros past it.
    pub size: u64,
    /// Reads do not change this.
    pub accessed: SystemTime,
    /// The last change of the contents.
    pub modified: SystemTime,
    /// The last change of the contents or the attributes.
    pub changed: SystemTime,
}

/// A name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    pub directory: u64,
    pub inode: u64,
    pub name: Arc<[u8]>,
}

/// Consecutive written pages within one segment of a file. Pages in no extent are holes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Extent {
    pub inode: u64,
    pub pages: Range<u32>,
    /// The address of the segment's first page.
    pub segment_address: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Record {
    Inode(Inode),
    Entry(Entry),
    Extent(Extent),
}

impl Record {
    pub fn encoded_len(&self) -> usize {
        match self {
            Self::Inode(_) => INODE_BYTES,
            Self::Entry(entry) => ENTRY_BYTES + entry.name.len(),
            Self::Extent(_) => EXTENT_BYTES,
        }
    }

    pub fn encode(&self, page: &mut Vec<u8>) {
        match self {
            Self::Inode(inode) => inode.encode(page),
            Self::Entry(entry) => entry.encode(page),
            Self::Extent(extent) => extent.encode(page),
        }
    }

    /// Takes the next record off the rest of a page.
    pub fn decode(rest: &mut &[u8]) -> Result<Option<Self>, Error> {
        match rest.try_get_u8().unwrap_or(END_TAG) {
            END_TAG => Ok(None),
            INODE_TAG => Ok(Some(Self::Inode(Inode::decode(rest)?))),
            ENTRY_TAG => Ok(Some(Self::Entry(Entry::decode(rest)?))),
            EXTENT_TAG => Ok(Some(Self::Extent(Extent::decode(rest)?))),
            tag => damaged(format!("a record has the unknown type {tag}")),
        }
    }
}

impl Kind {
    fn decode(number: u8) -> Result<Self, Error> {
        use Kind::*;
        let kinds = [Fifo, CharacterDevice, Directory, BlockDevice, File, SymbolicLink, Socket];
        match kinds.into_iter().find(|kind| *kind as u8 == number) {
            Some(kind) => Ok(kind),
            None => damaged(format!("a file has the unknown type {number}")),
        }
    }
}

impl Inode {
    fn encode(&self, page: &mut Vec<u8>) {
        page.put_u8(INODE_TAG);
        page.put_u64_le(self.number);
        page.put_u8(self.kind as u8);
        page.put_u16_le(self.permissions);
        page.put_u32_le(self.uid);
        page.put_u32_le(self.gid);
        page.put_u32_le(self.device);
        page.put_u64_le(self.size);
        for time in [self.accessed, self.modified, self.changed] {
            encode_time(time, page);
        }
    }

    fn decode(rest: &mut &[u8]) -> Result<Self, Error> {
        Ok(Self {
            number: rest.try_get_u64_le()?,
            kind: Kind::decode(rest.try_get_u8()?)?,
            permissions: rest.try_get_u16_le()? & 0o7777,
            uid: rest.try_get_u32_le()?,
            gid: rest.try_get_u32_le()?,
            device: rest.try_get_u32_le()?,
            size: rest.try_get_u64_le()?,
            accessed: decode_time(rest)?,
            modified: decode_time(rest)?,
            changed: decode_time(rest)?,
        })
    }
}

impl Entry {
    fn encode(&self, page: &mut Vec<u8>) {
        page.put_u8(ENTRY_TAG);
        page.put_u64_le(self.directory);
        page.put_u64_le(self.inode);
        page.put_u8(self.name.len() as u8);
        page.put_slice(&self.name);
    }

    fn decode(rest: &mut &[u8]) -> Result<Self, Error> {
        let directory = rest.try_get_u64_le()?;
        let inode = rest.try_get_u64_le()?;
        let length = usize::from(rest.try_get_u8()?);
        match rest.split_off(..length) {
            Some(name) if is_valid_name(name) => Ok(Self { directory, inode, name: name.into() }),
            _ => damaged(format!("inode {inode} has an impossible name")),
        }
    }
}

pub(crate) fn is_valid_name(name: &[u8]) -> bool {
    !matches!(name, b"" | b"." | b"..") && !name.contains(&b'/') && !name.contains(&0)
}

impl Extent {
    /// The address of a page of the extent's segment.
    pub fn address_of(&self, page: u32) -> u64 {
        self.segment_address + u64::from(page - segment_of(self.pages.start).start)
    }

    fn encode(&self, page: &mut Vec<u8>) {
        page.put_u8(EXTENT_TAG);
        page.put_u64_le(self.inode);
        page.put_u32_le(self.pages.start);
        page.put_u32_le(self.pages.end);
        page.put_u64_le(self.segment_address);
    }

    fn decode(rest: &mut &[u8]) -> Result<Self, Error> {
        let inode = rest.try_get_u64_le()?;
        let pages = rest.try_get_u32_le()?..rest.try_get_u32_le()?;
        let segment_address = rest.try_get_u64_le()?;
        let is_possible = !pages.is_empty()
            && pages.end <= segment_of(pages.start).end.min(MAX_FILE_PAGES)
            && DATA_ADDRESSES.contains(&segment_address);
        if !is_possible {
            return damaged(format!("inode {inode} has an impossible extent"));
        }
        Ok(Self { inode, pages, segment_address })
    }
}

/// As in a `timespec`: signed seconds since 1970, and nanoseconds after that second.
fn encode_time(time: SystemTime, page: &mut Vec<u8>) {
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    page.put_i64_le(nanos.div_euclid(NANOS_PER_SECOND.into()) as i64);
    page.put_u32_le(nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32);
}

fn decode_time(rest: &mut &[u8]) -> Result<SystemTime, Error> {
    let seconds = rest.try_get_i64_le()?;
    let nanos = Duration::from_nanos(rest.try_get_u32_le()?.into());
    let distance = Duration::from_secs(seconds.unsigned_abs());
    let second = match seconds {
        0.. => UNIX_EPOCH.checked_add(distance),
        _ => UNIX_EPOCH.checked_sub(distance),
    };
    match second.and_then(|second| second.checked_add(nanos)) {
        Some(time) => Ok(time),
        None => damaged("a file has an impossible time"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_decode_to_what_was_encoded() {
        let inode = Inode {
            number: 7,
            kind: Kind::Socket,
            permissions: 0o4751,
            uid: 1,
            gid: 2,
            device: 3,
            size: 1 << 40,
            accessed: UNIX_EPOCH - Duration::new(5, 1),
            modified: UNIX_EPOCH - Duration::from_secs(1 << 63),
            changed: UNIX_EPOCH + Duration::new(i64::MAX as u64, NANOS_PER_SECOND - 1),
        };
        let entry = Entry { directory: 1, inode: 7, name: [0xff; MAX_NAME_BYTES].into() };
        let extent = Extent { inode: 7, pages: 9..64, segment_address: 1 << 30 };
        for record in [Record::Inode(inode), Record::Entry(entry), Record::Extent(extent)] {
            let mut page = Vec::new();
            record.encode(&mut page);
            assert_eq!(page.len(), record.encoded_len());
            assert_eq!(Record::decode(&mut &page[..]).unwrap(), Some(record));
            assert!(Record::decode(&mut &page[..page.len() - 1]).is_err());
        }
    }
}
