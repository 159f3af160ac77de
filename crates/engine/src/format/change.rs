//! The encoding of changes, which the WAL and the stored map share.

use std::sync::Arc;

use bytes::{Buf, BufMut};
use eeva_pool::Slot;

use crate::{
    PageId, PageNo, Result, TableId, Version,
    error::damaged,
    map::{Change, Digest, Entry, Key, Move, Origin, SLOT_LIMIT},
};

/// The most bytes that a change with a name takes.
pub(crate) const NAMING_BYTES: u64 = 30 + 255;
pub(crate) const RESIZE_BYTES: u64 = 21;
pub(crate) const PUT_BYTES: u64 = 33;
pub(crate) const KEY_BYTES: u64 = 50;
/// Limits the moves in one change, so that every change fits a block of the stored map.
pub(crate) const MAX_MOVES: usize = 100;
pub(crate) const MOVE_BYTES: u64 = 36;

const NAME: u8 = 1;
const DROP: u8 = 2;
const RESIZE: u8 = 3;
const PUT: u8 = 4;
const KEY_WITHOUT_DIGEST: u8 = 5;
const FORK: u8 = 6;
const INHERIT: u8 = 7;
const SNAPSHOT: u8 = 8;
const DROP_SNAPSHOT: u8 = 9;
const RESERVE_IDS: u8 = 10;
const MOVE: u8 = 11;
const KEY: u8 = 12;
const SKIP: u8 = 13;

impl Change {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        let mut start = |tag, table: &TableId| {
            out.put_u8(tag);
            out.put_u32_le(table.0);
        };
        match self {
            Self::Name { table, version, name } => {
                start(NAME, table);
                out.put_u64_le(version.0);
                put_short(out, name.as_bytes());
            }
            Self::Drop { table } => start(DROP, table),
            Self::Resize { table, version, page_count } => {
                start(RESIZE, table);
                out.put_u64_le(version.0);
                out.put_u64_le(*page_count);
            }
            Self::Put { page, entry } => {
                start(PUT, &page.table);
                put_image_ref(out, page.number, *entry);
            }
            Self::Inherit { page, entry } => {
                start(INHERIT, &page.table);
                put_image_ref(out, page.number, *entry);
            }
            Self::Fork { table, version, name, family, origin } => {
                start(FORK, table);
                out.put_u64_le(version.0);
                out.put_u32_le(family.0);
                out.put_u32_le(origin.map_or(0, |origin| origin.table.0));
                out.put_u64_le(origin.and_then(|origin| origin.snapshot).unwrap_or_default().0);
                put_short(out, name.as_bytes());
            }
            Self::ReserveIds { through } => start(RESERVE_IDS, through),
            Self::Move { family, moves } => {
                start(MOVE, family);
                out.put_u8(u8::try_from(moves.len()).expect("moves are made in small groups"));
                for Move { page, from, to } in moves {
                    put_image_ref(out, *page, *from);
                    out.put_u64_le(to.0);
                }
            }
            Self::Key { version, key, digest } => {
                out.put_u8(KEY);
                out.put_u64_le(version.0);
                out.put_u64_le(digest.map_or(0, Digest::get));
                put_short(out, key.as_bytes());
            }
            Self::Snapshot { version, name, unix_seconds } => {
                out.put_u8(SNAPSHOT);
                out.put_u64_le(version.0);
                out.put_u64_le(*unix_seconds);
                put_short(out, name.as_bytes());
            }
            Self::Skip { from, to } => {
                out.put_u8(SKIP);
                out.put_u64_le(from.0);
                out.put_u64_le(to.0);
            }
            Self::DropSnapshot { version } => {
                out.put_u8(DROP_SNAPSHOT);
                out.put_u64_le(version.0);
            }
        }
    }

    /// Decodes until the input ends. The caller must stop at the first error.
    pub(crate) fn decode_all(mut input: &[u8]) -> impl Iterator<Item = Result<Self>> {
        std::iter::from_fn(move || {
            let tag = input.try_get_u8().ok()?;
            Some(Self::decode(tag, &mut input))
        })
    }

    pub(super) fn decode(tag: u8, input: &mut &[u8]) -> Result<Self> {
        Ok(match tag {
            NAME => Self::Name {
                table: get_table(input)?,
                version: get_version(input)?,
                name: get_name(input)?,
            },
            DROP => Self::Drop { table: get_table(input)? },
            RESIZE => Self::Resize {
                table: get_table(input)?,
                version: get_version(input)?,
                page_count: input.try_get_u64_le()?,
            },
            PUT | INHERIT => {
                let table = get_table(input)?;
                let (number, entry) = get_image_ref(input)?;
                let page = PageId { table, number };
                if tag == PUT { Self::Put { page, entry } } else { Self::Inherit { page, entry } }
            }
            KEY => Self::Key {
                version: get_version(input)?,
                digest: Digest::new(input.try_get_u64_le()?),
                key: get_key(input)?,
            },
            KEY_WITHOUT_DIGEST => {
                Self::Key { version: get_version(input)?, key: get_key(input)?, digest: None }
            }
            FORK => Self::Fork {
                table: get_table(input)?,
                version: get_version(input)?,
                family: get_table(input)?,
                origin: get_origin(input)?,
                name: get_name(input)?,
            },
            SNAPSHOT => Self::Snapshot {
                version: get_version(input)?,
                unix_seconds: input.try_get_u64_le()?,
                name: get_name(input)?,
            },
            DROP_SNAPSHOT => Self::DropSnapshot { version: get_version(input)? },
            SKIP => Self::Skip { from: get_version(input)?, to: get_version(input)? },
            RESERVE_IDS => Self::ReserveIds { through: get_table(input)? },
            MOVE => Self::Move { family: get_table(input)?, moves: get_moves(input)? },
            _ => return damaged(format!("a change has the unknown tag {tag}")),
        })
    }
}

pub(super) fn put_short(out: &mut Vec<u8>, bytes: &[u8]) {
    out.put_u8(u8::try_from(bytes.len()).expect("names and keys are validated"));
    out.put_slice(bytes);
}

pub(super) fn put_image_ref(out: &mut Vec<u8>, page: PageNo, entry: Entry) {
    out.put_u64_le(entry.version().0);
    out.put_u64_le(page.0);
    out.put_u64_le(entry.slot().0);
    out.put_u32_le(entry.checksum());
}

fn get_short<'a>(input: &mut &'a [u8]) -> Result<&'a [u8]> {
    let len = usize::from(input.try_get_u8()?);
    input.split_off(..len).map_or_else(|| damaged("a name or a key is cut short"), Ok)
}

fn get_key(input: &mut &[u8]) -> Result<Key> {
    Key::new(get_short(input)?).map_or_else(|| damaged("a key is too long"), Ok)
}

pub(super) fn get_name(input: &mut &[u8]) -> Result<Arc<str>> {
    std::str::from_utf8(get_short(input)?)
        .map(Arc::from)
        .or_else(|_| damaged("a name is not UTF-8"))
}

pub(super) fn get_table(input: &mut &[u8]) -> Result<TableId> {
    Ok(TableId(input.try_get_u32_le()?))
}

pub(super) fn get_version(input: &mut &[u8]) -> Result<Version> {
    Ok(Version(input.try_get_u64_le()?))
}

pub(super) fn local_slot(number: u64) -> Result<Slot> {
    match number {
        ..SLOT_LIMIT => Ok(Slot(number)),
        _ => damaged("a page has no slot in the data file"),
    }
}

pub(super) fn get_image_ref(input: &mut &[u8]) -> Result<(PageNo, Entry)> {
    let version = get_version(input)?;
    let page = PageNo(input.try_get_u64_le()?);
    Ok((page, Entry::new(local_slot(input.try_get_u64_le()?)?, version, input.try_get_u32_le()?)))
}

fn get_origin(input: &mut &[u8]) -> Result<Option<Origin>> {
    let table = get_table(input)?;
    let version = get_version(input)?;
    Ok((table.0 > 0).then_some(Origin { snapshot: (version.0 > 0).then_some(version), table }))
}

fn get_moves(input: &mut &[u8]) -> Result<Vec<Move>> {
    let mut moves = Vec::new();
    for _ in 0..input.try_get_u8()? {
        let (page, from) = get_image_ref(input)?;
        moves.push(Move { page, from, to: local_slot(input.try_get_u64_le()?)? });
    }
    if moves.len() > MAX_MOVES || !moves.is_sorted_by_key(|moved| moved.page) {
        return damaged("the moves of a compaction are out of order, or too many");
    }
    Ok(moves)
}
