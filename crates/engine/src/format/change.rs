//! The encoding of changes, which the WAL and the stored map share.

use std::{sync::Arc, time::Duration};

use bytes::{Buf, BufMut};
use eeva_pool::Slot;
use eeva_types::{time_of, unix_millis};

use crate::{
    EventKind, PageId, PageNo, Result, Stamp, TableEvent, TableId, Version,
    error::damaged,
    map::{Change, Digest, Entry, Key, LEAF_PAGES, Move, Origin, RetainSettings, SLOT_LIMIT, Span},
};

/// The most bytes that a change with a name takes, with its event.
pub(crate) const NAMING_BYTES: u64 = 74 + 3 * 255;
/// The most bytes that a resize or a discard takes.
pub(crate) const RESIZE_BYTES: u64 = 29;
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
const FORK_WITHOUT_PARENT: u8 = 6;
const INHERIT_ONE: u8 = 7;
const SNAPSHOT: u8 = 8;
const DROP_SNAPSHOT: u8 = 9;
const RESERVE_IDS: u8 = 10;
const MOVE: u8 = 11;
const KEY: u8 = 12;
const SKIP: u8 = 13;
const FORK: u8 = 14;
const INHERIT: u8 = 15;
const RESIZE_WITH_LENGTH: u8 = 16;
const DISCARD: u8 = 17;
const EVENT: u8 = 18;
const RETAIN: u8 = 19;
const STAMP: u8 = 20;
const RESTORE_POINT: u8 = 21;

/// In the order of their stored numbers.
const EVENT_KINDS: [EventKind; 5] = [
    EventKind::Created,
    EventKind::Forked,
    EventKind::Replaced,
    EventKind::Renamed,
    EventKind::Dropped,
];
const SLOT_BYTES: usize = 6;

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
            Self::Resize { table, version, page_count, length } => {
                start(if length.is_some() { RESIZE_WITH_LENGTH } else { RESIZE }, table);
                out.put_u64_le(version.0);
                out.put_u64_le(*page_count);
                if let Some(length) = length {
                    out.put_u64_le(*length);
                }
            }
            Self::Discard { table, version, pages } => {
                start(DISCARD, table);
                out.put_u64_le(version.0);
                out.put_u64_le(pages.start);
                out.put_u64_le(pages.end);
            }
            Self::Put { page, entry } => {
                start(PUT, &page.table);
                put_image_ref(out, page.number, *entry);
            }
            Self::Inherit { table, pages } => {
                start(INHERIT, table);
                put_entries(
                    out,
                    pages.first().map_or(0, |(page, _)| Span::of_leaf(page.0).first),
                    pages.iter().copied(),
                );
            }
            Self::Fork { table, version, name, family, origin, parent, replaced_at } => {
                start(FORK, table);
                out.put_u64_le(version.0);
                out.put_u32_le(family.0);
                out.put_u32_le(origin.map_or(0, |origin| origin.table.0));
                out.put_u64_le(origin.and_then(|origin| origin.snapshot).unwrap_or_default().0);
                put_short(out, name.as_bytes());
                out.put_u32_le(parent.unwrap_or_default().0);
                out.put_u64_le(replaced_at.0);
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
            Self::Event(event) => {
                start(EVENT, &event.table);
                put_event(out, event);
            }
            Self::Retain(RetainSettings { period, max_bytes }) => {
                out.put_u8(RETAIN);
                out.put_u64_le(period.as_millis().try_into().unwrap_or(u64::MAX));
                out.put_u64_le(*max_bytes);
            }
            Self::Stamp(stamp) => {
                out.put_u8(STAMP);
                put_stamp(out, *stamp);
            }
            Self::RestorePoint { next, is_before_removal } => {
                out.put_u8(RESTORE_POINT);
                put_stamp(out, *next);
                out.put_u8((*is_before_removal).into());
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
            RESIZE | RESIZE_WITH_LENGTH => Self::Resize {
                table: get_table(input)?,
                version: get_version(input)?,
                page_count: input.try_get_u64_le()?,
                length: if tag == RESIZE { None } else { Some(input.try_get_u64_le()?) },
            },
            DISCARD => Self::Discard {
                table: get_table(input)?,
                version: get_version(input)?,
                pages: input.try_get_u64_le()?..input.try_get_u64_le()?,
            },
            PUT => {
                let table = get_table(input)?;
                let (number, entry) = get_image_ref(input)?;
                Self::Put { page: PageId { table, number }, entry }
            }
            INHERIT_ONE => {
                Self::Inherit { table: get_table(input)?, pages: vec![get_image_ref(input)?] }
            }
            INHERIT => {
                let table = get_table(input)?;
                let mut pages = Vec::new();
                let first =
                    get_entries(input, |index, entry| pages.push((PageNo(index as u64), entry)))?;
                if Span::of_leaf(first).first != first {
                    return damaged("inherited pages are not of one leaf");
                }
                for (page, _) in &mut pages {
                    page.0 += first;
                }
                Self::Inherit { table, pages }
            }
            KEY => Self::Key {
                version: get_version(input)?,
                digest: Digest::new(input.try_get_u64_le()?),
                key: get_key(input)?,
            },
            KEY_WITHOUT_DIGEST => {
                Self::Key { version: get_version(input)?, key: get_key(input)?, digest: None }
            }
            FORK | FORK_WITHOUT_PARENT => Self::Fork {
                table: get_table(input)?,
                version: get_version(input)?,
                family: get_table(input)?,
                origin: get_origin(input)?,
                name: get_name(input)?,
                parent: if tag == FORK { get_parent(input)? } else { None },
                replaced_at: if tag == FORK { get_version(input)? } else { Version(0) },
            },
            EVENT => Self::Event(Arc::new(get_event(input)?)),
            RETAIN => Self::Retain(RetainSettings {
                period: Duration::from_millis(input.try_get_u64_le()?),
                max_bytes: input.try_get_u64_le()?,
            }),
            STAMP => Self::Stamp(get_stamp(input)?),
            RESTORE_POINT => Self::RestorePoint {
                next: get_stamp(input)?,
                is_before_removal: input.try_get_u8()? != 0,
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

/// Encodes some pages, in order, of the leaf that begins at page `first`.
pub(super) fn put_entries(
    out: &mut Vec<u8>,
    first: u64,
    pages: impl Iterator<Item = (PageNo, Entry)> + Clone,
) {
    out.put_u64_le(first);
    out.put_u64_le(pages.clone().map(|(page, _)| 1 << (page.0 - first)).sum());
    for (_, entry) in pages {
        out.put_uint_le(entry.slot().0, SLOT_BYTES);
        out.put_u64_le(entry.version().0);
        out.put_u32_le(entry.checksum());
    }
}

/// Gives `add` each entry with its index in the leaf, and returns the leaf's first page.
pub(super) fn get_entries(input: &mut &[u8], mut add: impl FnMut(usize, Entry)) -> Result<u64> {
    let first = input.try_get_u64_le()?;
    let present = input.try_get_u64_le()?;
    for index in (0..LEAF_PAGES).filter(|index| present >> index & 1 == 1) {
        let slot = local_slot(input.try_get_uint_le(SLOT_BYTES)?)?;
        add(index, Entry::new(slot, get_version(input)?, input.try_get_u32_le()?));
    }
    Ok(first)
}

fn put_stamp(out: &mut Vec<u8>, Stamp { version, time }: Stamp) {
    out.put_u64_le(version.0);
    out.put_u64_le(unix_millis(time));
}

fn get_stamp(input: &mut &[u8]) -> Result<Stamp> {
    Ok(Stamp { version: get_version(input)?, time: time_of(input.try_get_u64_le()?) })
}

fn put_event(out: &mut Vec<u8>, event: &TableEvent) {
    let kind = EVENT_KINDS.iter().position(|kind| *kind == event.kind);
    out.put_u8(kind.expect("every kind has a number") as u8);
    put_stamp(out, Stamp { version: event.version, time: event.time });
    put_short(out, event.name.as_bytes());
    put_short(out, event.source.as_deref().unwrap_or("").as_bytes());
    out.put_u64_le(event.source_version.unwrap_or_default().0);
}

fn get_event(input: &mut &[u8]) -> Result<TableEvent> {
    let table = get_table(input)?;
    let Some(&kind) = EVENT_KINDS.get(usize::from(input.try_get_u8()?)) else {
        return damaged("an event has an unknown kind");
    };
    let mut event = TableEvent::new(kind, get_stamp(input)?, table, get_name(input)?.to_string());
    event.source = Some(get_name(input)?.to_string()).filter(|name| !name.is_empty());
    event.source_version = Some(get_version(input)?).filter(|version| version.0 > 0);
    Ok(event)
}

pub(super) fn get_parent(input: &mut &[u8]) -> Result<Option<TableId>> {
    Ok(Some(get_table(input)?).filter(|parent| parent.0 > 0))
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
