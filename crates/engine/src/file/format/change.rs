//! The one vocabulary of the log and of the stored map.

use bytes::{Buf, BufMut};
use eeva_pool::Slot;

use crate::{
    PageId, PageNo, Result, TableId, Version,
    error::damaged,
    map::{Change, Entry, Key},
};

/// The most bytes that a table takes in a whole map: its `Name` and its `Resize`.
pub(crate) const TABLE_BYTES: u64 = 14 + 255 + RESIZE_BYTES;
pub(crate) const RESIZE_BYTES: u64 = 21;
pub(crate) const PUT_BYTES: u64 = 33;
pub(crate) const KEY_BYTES: u64 = 42;

const NAME: u8 = 1;
const DROP: u8 = 2;
const RESIZE: u8 = 3;
const PUT: u8 = 4;
const KEY: u8 = 5;

impl Change {
    pub(crate) fn encode(&self, out: &mut impl BufMut) {
        let mut start = |tag, table: TableId| {
            out.put_u8(tag);
            out.put_u32_le(table.0);
        };
        match self {
            Self::Name { table, version, name } => {
                start(NAME, *table);
                out.put_u64_le(version.0);
                put_short(out, name.as_bytes());
            }
            Self::Drop { table } => start(DROP, *table),
            Self::Resize { table, version, page_count } => {
                start(RESIZE, *table);
                out.put_u64_le(version.0);
                out.put_u64_le(*page_count);
            }
            Self::Put { page, entry } => {
                start(PUT, page.table);
                out.put_u64_le(entry.version().0);
                out.put_u64_le(page.number.0);
                out.put_u64_le(entry.slot().0);
                out.put_u32_le(entry.checksum());
            }
            Self::Key { version, key } => {
                out.put_u8(KEY);
                out.put_u64_le(version.0);
                put_short(out, key.as_bytes());
            }
        }
    }

    /// Decodes until the input ends. Stop at the first error.
    pub(crate) fn decode_all(mut input: &[u8]) -> impl Iterator<Item = Result<Self>> {
        std::iter::from_fn(move || (!input.is_empty()).then(|| Self::decode(&mut input)))
    }

    fn decode(input: &mut &[u8]) -> Result<Self> {
        let tag = input.try_get_u8()?;
        if tag == KEY {
            let version = Version(input.try_get_u64_le()?);
            let Some(key) = Key::new(get_short(input)?) else {
                return damaged("a key is too long");
            };
            return Ok(Self::Key { version, key });
        }
        let table = TableId(input.try_get_u32_le()?);
        if tag == DROP {
            return Ok(Self::Drop { table });
        }
        let version = Version(input.try_get_u64_le()?);
        match tag {
            NAME => match std::str::from_utf8(get_short(input)?) {
                Ok(name) => Ok(Self::Name { table, version, name: name.into() }),
                Err(_) => damaged("a table name is not UTF-8"),
            },
            RESIZE => Ok(Self::Resize { table, version, page_count: input.try_get_u64_le()? }),
            PUT => {
                let page = PageId { table, number: PageNo(input.try_get_u64_le()?) };
                let (slot, checksum) = (Slot(input.try_get_u64_le()?), input.try_get_u32_le()?);
                Ok(Self::Put { page, entry: Entry::new(slot, version, checksum) })
            }
            _ => damaged(format!("a change has the unknown tag {tag}")),
        }
    }
}

fn put_short(out: &mut impl BufMut, bytes: &[u8]) {
    out.put_u8(u8::try_from(bytes.len()).expect("names and keys are validated"));
    out.put_slice(bytes);
}

fn get_short<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    let len = usize::from(input.try_get_u8()?);
    input.split_off(..len).map_or_else(|| damaged("a name or a key is cut short"), Ok)
}
