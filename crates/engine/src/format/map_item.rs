//! The encoding of a full map's items. Their tags follow those of changes, which are items too.

use std::sync::Arc;

use bytes::{Buf, BufMut};

use super::change::{
    get_entries, get_name, get_parent, get_table, get_version, put_entries, put_short,
};
use crate::{
    PageNo, Result,
    map::{Change, ClearedRanges, Entry, LEAF_PAGES, Leaf, MapItem, Span, TableState},
};

/// An entry's size. A node without its entries takes no more, nor does a back-reference.
pub(crate) const ENTRY_BYTES: u64 = 18;
pub(crate) const MAX_ITEM_BYTES: u64 = (1 + LEAF_PAGES as u64) * ENTRY_BYTES;

const LEAF: u8 = 32;
const BRANCH: u8 = 33;
const MARK_SHARED: u8 = 34;
const BACK_REF: u8 = 35;
const TABLE_WITHOUT_TRUNCATIONS: u8 = 36;
const TABLE_WITH_TRUNCATIONS: u8 = 37;
const TABLE: u8 = 38;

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
                out.put_u32_le(table.parent.unwrap_or_default().0);
                out.put_u64_le(table.replaced_at.0);
                out.put_u64_le(table.length.unwrap_or(0));
                out.put_u8(table.cleared.iter().count() as u8);
                for cleared in table.cleared.iter() {
                    out.put_u64_le(cleared.version.0);
                    out.put_u64_le(cleared.pages.start);
                    out.put_u64_le(cleared.pages.end);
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
                table.parent = get_parent(input)?;
                table.replaced_at = get_version(input)?;
                table.length = Some(input.try_get_u64_le()?).filter(|length| *length > 0);
                for _ in 0..input.try_get_u8()? {
                    let version = get_version(input)?;
                    table.cleared.note(version, input.try_get_u64_le()?..input.try_get_u64_le()?);
                }
                Self::Table(Arc::new(table))
            }
            TABLE_WITH_TRUNCATIONS => {
                let mut table = decode_table(input)?;
                for _ in 0..input.try_get_u8()? {
                    table.cleared.note(get_version(input)?, input.try_get_u64_le()?..u64::MAX);
                }
                Self::Table(Arc::new(table))
            }
            TABLE_WITHOUT_TRUNCATIONS => {
                let table = decode_table(input)?;
                let cleared = ClearedRanges::all_at(table.version);
                Self::Table(Arc::new(TableState { cleared, ..table }))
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
    let pages = (leaf.first()..).map(PageNo).zip(leaf.entries.iter().copied());
    out.put_u8(LEAF);
    put_entries(out, leaf.first(), pages.filter(|(_, entry)| entry.is_written()));
}

fn decode_leaf(input: &mut &[u8]) -> Result<Leaf> {
    let mut entries = [Entry::default(); LEAF_PAGES];
    let first = get_entries(input, |index, entry| entries[index] = entry)?;
    Ok(Leaf::new(first, entries))
}
