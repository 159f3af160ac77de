//! Turning one line of a text trace into requests.

use eeva_policy::Op;
use smallvec::SmallVec;

use super::{
    Format, ReadOptions,
    columns::Role,
    fields::{self, Fields},
};

/// A row may stand for a run of pages. The limit keeps a typo from filling the memory.
const MAX_RUN_PAGES: u64 = 1 << 16;
/// The unit of offsets in SPC traces.
const SECTOR_BYTES: u64 = 512;

#[derive(Clone, Debug, PartialEq)]
pub(super) enum Shape {
    /// Exactly one of the roles is a page, a key or an offset.
    Roles(Vec<(Role, usize)>),
    Runs {
        start: usize,
        count: usize,
    },
    Tuple(usize),
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Layout {
    pub(super) format: Format,
    pub(super) delimiter: u8,
    pub(super) width: usize,
    pub(super) shape: Shape,
}

/// The requests that one line stands for.
pub(super) struct Row<'a> {
    pub(super) op: Op,
    /// The fields that name the table together. None for a trace of one table.
    pub(super) table: SmallVec<[&'a [u8]; 2]>,
    pub(super) pages: Pages<'a>,
}

pub(super) enum Pages<'a> {
    Run { first: u64, count: u64 },
    Key(&'a [u8]),
}

impl Layout {
    pub(super) fn has(&self, wanted: Role) -> bool {
        matches!(&self.shape, Shape::Roles(roles) if roles.iter().any(|(role, _)| *role == wanted))
    }

    pub(super) fn split<'a>(&self, line: &'a [u8]) -> Result<Fields<'a>, String> {
        let row = fields::split(line, self.delimiter)?;
        // SPC allows any fields after its five.
        if row.len() > self.width && self.format != Format::Spc {
            return Err(format!("there are {} fields, but {} columns", row.len(), self.width));
        }
        Ok(row)
    }

    pub(super) fn parse<'a>(
        &self,
        row: &[&'a [u8]],
        options: &ReadOptions,
    ) -> Result<Row<'a>, String> {
        let field = |column: usize| row.get(column).copied().unwrap_or_default();
        match &self.shape {
            Shape::Roles(roles) => self.parse_roles(roles, field, options),
            Shape::Runs { start, count } => {
                let first = fields::number("start", field(*start))?;
                let pages = run(first, fields::number("count", field(*count))?)?;
                Ok(Row { op: Op::Get, table: SmallVec::new(), pages })
            }
            Shape::Tuple(column) => parse_tuple(field(*column)),
        }
    }

    fn parse_roles<'a>(
        &self,
        roles: &[(Role, usize)],
        field: impl Fn(usize) -> &'a [u8],
        options: &ReadOptions,
    ) -> Result<Row<'a>, String> {
        let mut row = Row { op: Op::Get, table: SmallVec::new(), pages: Pages::Key(b"") };
        let mut offset = None;
        let mut size = 1;
        for &(role, column) in roles {
            let text = field(column);
            match role {
                Role::Op => row.op = fields::op(text)?,
                Role::Table => row.table.push(text),
                Role::Page => {
                    row.pages = Pages::Run { first: fields::number("page", text)?, count: 1 }
                }
                Role::Key if text.is_empty() => return Err("the key is missing".to_owned()),
                Role::Key => row.pages = Pages::Key(text),
                Role::Offset => offset = Some(fields::number("offset", text)?),
                Role::Size => size = fields::number("size", text)?,
            }
        }
        if let Some(offset) = offset {
            let usual_unit = if self.format == Format::Spc { SECTOR_BYTES } else { 1 };
            let unit = options.offset_unit_bytes.map_or(usual_unit, u64::from);
            row.pages = pages_of_transfer(offset, unit, size, options.page_bytes.get())?;
        }
        Ok(row)
    }
}

fn run<'a>(first: u64, count: u64) -> Result<Pages<'a>, String> {
    if !(1..=MAX_RUN_PAGES).contains(&count) {
        return Err(format!("the count is {count}, but must be from 1 to {MAX_RUN_PAGES} pages"));
    }
    first.checked_add(count).ok_or("the run passes the highest page number")?;
    Ok(Pages::Run { first, count })
}

/// Every page that the transfer touches.
fn pages_of_transfer<'a>(
    offset: u64,
    unit: u64,
    size: u64,
    page_bytes: u64,
) -> Result<Pages<'a>, String> {
    let start = offset.checked_mul(unit).filter(|start| start.checked_add(size).is_some());
    let start = start.ok_or("the transfer passes the highest offset")?;
    let first = start / page_bytes;
    match size {
        0 => Ok(Pages::Run { first, count: 0 }),
        _ => run(first, (start + size).div_ceil(page_bytes) - first),
    }
}

/// Parses a Python tuple of kind, table, page, table size and a flag.
fn parse_tuple(tuple: &[u8]) -> Result<Row<'_>, String> {
    let malformed =
        || format!("req_info is {}; expected one like ('get', 7, 12, 640, 1)", fields::show(tuple));
    let [b'(', inside @ .., b')'] = tuple else { return Err(malformed()) };
    let mut items = fields::split(inside, b',')?;
    // NumPy 2 prints its integers with their type.
    for item in &mut items {
        *item = item.strip_prefix(b"np.int64(").and_then(|n| n.strip_suffix(b")")).unwrap_or(item);
    }
    let [kind, table, page, table_size, _] = items[..] else { return Err(malformed()) };
    fields::number("table size", table_size)?;
    let op = fields::op(kind)?;
    let first = fields::number("page", page)?;
    Ok(Row { op, table: SmallVec::from_slice(&[table]), pages: Pages::Run { first, count: 1 } })
}
