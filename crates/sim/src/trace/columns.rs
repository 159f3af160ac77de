//! What a column can hold, and the names that it goes by.

use std::{num::NonZeroUsize, str::FromStr};

use crate::{ParseError, choose};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Op,
    Table,
    /// A page's number.
    Page,
    /// Any text that stands for one page.
    Key,
    /// Where a transfer starts.
    Offset,
    /// A transfer's length in bytes.
    Size,
}

impl Role {
    pub(super) const ALL: [Self; 6] =
        [Self::Op, Self::Table, Self::Page, Self::Key, Self::Offset, Self::Size];

    /// As [`letters`] spells them. An earlier name wins over a later one.
    pub(super) fn names(self) -> impl Iterator<Item = &'static str> {
        let names = match self {
            Self::Op => "op operation optype opcode rw iotype reqtype requesttype type",
            Self::Table => {
                "table tableid tablename relation relfilenode rel fileid file volumeid volume \
                 deviceid device dev disknumber diskid disk asu lun"
            }
            Self::Page => {
                "page pageno pagenumber pageid pagenum pgno block blockno blocknumber blocknum \
                 blkno blk lbn lba sector"
            }
            Self::Key => "key objid objectid object obj blockid keyid",
            Self::Offset => "offset byteoffset iooffset",
            Self::Size => "size length len bytes iosize",
        };
        names.split(' ')
    }
}

impl std::fmt::Display for Role {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(self.names().next().unwrap_or_default())
    }
}

/// A column's name without its case and punctuation.
pub(super) fn letters(name: &[u8]) -> String {
    let letters = name.iter().filter(|byte| byte.is_ascii_alphanumeric());
    letters.map(|&byte| char::from(byte).to_ascii_lowercase()).collect()
}

/// The index of the first of `spellings` that the header has.
pub(super) fn find<'a>(
    header: &[String],
    spellings: impl IntoIterator<Item = &'a str>,
) -> Result<Option<usize>, String> {
    let in_header = |name: &&str| header.iter().any(|found| found == name);
    let Some(name) = spellings.into_iter().find(in_header) else { return Ok(None) };
    let mut indexes = (0..header.len()).filter(|&index| header[index] == name);
    match (indexes.next(), indexes.next()) {
        (only, None) => Ok(only),
        _ => Err(format!("two columns are named {name}; rename one")),
    }
}

/// Which columns of a text trace hold what. The others are ignored.
///
/// It is written as `ROLE=COLUMN,...`. The roles are `op`, `table`, `size`, and exactly one of
/// `page`, `key` and `offset`. A column is a name in the header, or a number from 1. Several columns
/// may name the table together.
///
/// ```
/// let columns: eeva_sim::Columns = "op=4,table=2,table=3,offset=5,size=6".parse()?;
/// assert!("op=4".parse::<eeva_sim::Columns>().is_err());
/// # Ok::<(), eeva_sim::ParseError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Columns(Vec<(Role, Column)>);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Column {
    Numbered(NonZeroUsize),
    Named(String),
}

impl FromStr for Columns {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut columns = Vec::new();
        for pair in text.split(',') {
            let Some((role, column)) = pair.split_once('=') else {
                let why = format!("expected ROLE=COLUMN, such as page=2, not {pair:?}");
                return Err(ParseError(why));
            };
            let column = match column.trim().parse::<usize>().map(NonZeroUsize::new) {
                Ok(Some(number)) => Column::Numbered(number),
                Ok(None) => return Err(ParseError("columns are numbered from 1".into())),
                Err(_) => Column::Named(letters(column.as_bytes())),
            };
            columns.push((choose("role", role, Role::ALL)?, column));
        }
        let count =
            |roles: &[Role]| columns.iter().filter(|(role, _)| roles.contains(role)).count();
        if count(&[Role::Page, Role::Key, Role::Offset]) != 1 {
            return Err(ParseError("give exactly one of page, key and offset".into()));
        }
        if count(&[Role::Op]) > 1 || count(&[Role::Size]) > count(&[Role::Offset]) {
            return Err(ParseError("give at most one op, and a size only with an offset".into()));
        }
        Ok(Self(columns))
    }
}

impl Columns {
    pub(super) fn need_header(&self) -> bool {
        self.0.iter().any(|(_, column)| matches!(column, Column::Named(_)))
    }

    /// Each role's column index in a line with these fields, which are [`letters`].
    pub(super) fn indexes(&self, fields: &[String]) -> Result<Vec<(Role, usize)>, String> {
        let index = |column: &Column| match column {
            Column::Numbered(number) if number.get() <= fields.len() => Ok(number.get() - 1),
            Column::Numbered(number) => Err(format!("there is no column {number}")),
            Column::Named(name) => {
                find(fields, [name.as_str()])?.ok_or_else(|| format!("no column is named {name}"))
            }
        };
        self.0.iter().map(|(role, column)| Ok((*role, index(column)?))).collect()
    }
}
