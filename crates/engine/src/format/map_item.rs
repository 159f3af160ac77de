//! The encoding of a full map's items. Their tags follow those of changes, which are items too.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::change::{get_name, get_table, get_version, local_slot, put_short};
use crate::{
    Result,
    map::{Change, Entry, LEAF_PAGES, Leaf, MapItem, Span, TableState, Truncations},
};

/// An entry's size. A node without its entries takes no more, nor does a back-reference.
pub(crate) const ENTRY_BYTES: u64 = 18;
pub(crate) const MAX_ITEM_BYTES: u64 = (1 + LEAF_PAGES as u64) * ENTRY_BYTES;
const SLOT_BYTES: usize = 6;

const LEAF: u8 = 32;
const BRANCH: u8 = 33;
const MARK_SHARED: u8 = 34;
const BACK_REF: u8 = 35;
const TABLE_WITHOUT_TRUNCATIONS: u8 = 36;
const TABLE: u8 = 37;

impl MapItem {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Leaf(leaf) => encode_leaf(leaf, out),
            Self::Branch { span, children } => {
                out.put_u8(BRANCH);
                out.put_u64_le(span.first);
                out.put_u8(span.bits);
                out.put_u16_le(*children);
            }
            Self::MarkShared => out.put_u8(MARK_SHARED),
            Self::BackRef(number) => {
                out.put_u8(BACK_REF);
                out.put_u64_le(*number);
            }
            Self::Table(table) => {
                out.put_u8(TABLE);
                out.put_u32_le(table.id.0);
                out.put_u32_le(table.family.0);
                out.put_u64_le(table.version.0);
                out.put_u64_le(table.forked_at.0);
                out.put_u64_le(table.page_count);
                put_short(out, table.name.as_bytes());
                out.put_u8(table.truncations.iter().count() as u8);
                for truncation in table.truncations.iter() {
                    out.put_u64_le(truncation.version.0);
                    out.put_u64_le(truncation.page_count);
                }
            }
            Self::Change(change) => change.encode(out),
        }
    }

    /// Decodes until the input ends. The caller must stop at the first error.
    pub(crate) fn decode_all(mut input: &[u8]) -> impl Iterator<Item = Result<Self>> {
        std::iter::from_fn(move || {
            let tag = input.try_get_u8().ok()?;
            Some(Self::decode(tag, &mut input))
        })
    }

    fn decode(tag: u8, input: &mut &[u8]) -> Result<Self> {
        Ok(match tag {
            LEAF => Self::Leaf(Arc::new(decode_leaf(input)?)),
            BRANCH => Self::Branch {
                span: Span { first: input.try_get_u64_le()?, bits: input.try_get_u8()? },
                children: input.try_get_u16_le()?,
            },
            MARK_SHARED => Self::MarkShared,
            BACK_REF => Self::BackRef(input.try_get_u64_le()?),
            TABLE => {
                let mut table = decode_table(input)?;
                for _ in 0..input.try_get_u8()? {
                    table.truncations.note(get_version(input)?, input.try_get_u64_le()?);
                }
                Self::Table(Arc::new(table))
            }
            TABLE_WITHOUT_TRUNCATIONS => {
                let table = decode_table(input)?;
                let truncations = Truncations::unknown_through(table.version);
                Self::Table(Arc::new(TableState { truncations, ..table }))
            }
            _ => Self::Change(Change::decode(tag, input)?),
        })
    }
}

fn decode_table(input: &mut &[u8]) -> Result<TableState> {
    Ok(TableState {
        id: get_table(input)?,
        family: get_table(input)?,
        version: get_version(input)?,
        forked_at: get_version(input)?,
        page_count: input.try_get_u64_le()?,
        name: get_name(input)?,
        ..TableState::default()
    })
}

fn encode_leaf(leaf: &Leaf, out: &mut Vec<u8>) {
    let written = || leaf.entries.iter().enumerate().filter(|(_, entry)| entry.is_written());
    out.put_u8(LEAF);
    out.put_u64_le(leaf.first());
    out.put_u64_le(written().map(|(index, _)| 1 << index).sum());
    for (_, entry) in written() {
        out.put_uint_le(entry.slot().0, SLOT_BYTES);
        out.put_u64_le(entry.version().0);
        out.put_u32_le(entry.checksum());
    }
}

fn decode_leaf(input: &mut &[u8]) -> Result<Leaf> {
    let first = input.try_get_u64_le()?;
    let written = input.try_get_u64_le()?;
    let mut entries = [Entry::default(); LEAF_PAGES];
    for index in (0..LEAF_PAGES).filter(|index| written >> index & 1 == 1) {
        let slot = local_slot(input.try_get_uint_le(SLOT_BYTES)?)?;
        entries[index] = Entry::new(slot, get_version(input)?, input.try_get_u32_le()?);
    }
    Ok(Leaf::new(first, entries))
}
