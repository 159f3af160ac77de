//! Detecting a text trace's layout from its first lines.
//!
//! The user's options come first, then a header. With neither, the layout is guessed from the rows, but
//! only by features that other formats lack.

use super::{
    Columns, Format, ReadOptions, TraceError,
    columns::{Role, letters},
    fields::{self, BLANKS, Fields, is_any, is_number, whole_number},
    header,
    layout::{Layout, Shape},
};

/// A line, and its number in the file.
pub(super) type Line = (u64, Vec<u8>);

pub(super) struct Detected {
    pub(super) layout: Layout,
    /// How many lines are titles or comments.
    pub(super) titles: usize,
    /// Whether a header follows them.
    pub(super) has_header: bool,
}

/// A comment, or the `*` that divides the phases of the LIRS traces.
pub(super) fn is_comment(line: &[u8]) -> bool {
    matches!(line.trim_ascii(), [b'#', ..] | [b'*'])
}

pub(super) fn detect(head: &[Line], options: &ReadOptions) -> Result<Detected, TraceError> {
    let found = match &options.columns {
        Some(columns) => by_columns(head, columns, options)?,
        None => by_content(head, options.format)?,
    };
    let layout = &found.layout;
    for (number, title) in head[..found.titles].iter().filter(|(_, title)| !is_comment(title)) {
        let parses =
            layout.split(title).and_then(|row| layout.parse(&row, options).map(drop)).is_ok();
        // Any title would do for a key.
        if found.has_header && parses && !layout.has(Role::Key) {
            return Err(TraceError::Line(*number, "this row is above the header".to_owned()));
        } else if !found.has_header && resembles_row(layout, title) {
            return Err(unrecognized(*number, title));
        }
    }
    Ok(found)
}

fn by_content(head: &[Line], format: Option<Format>) -> Result<Detected, TraceError> {
    let mut bad_header = None;
    for (index, (number, line)) in head.iter().enumerate() {
        match header::layout(line) {
            Some(Ok(layout)) => return Ok(Detected { layout, titles: index, has_header: true }),
            Some(Err(why)) => bad_header = Some(TraceError::Line(*number, why)),
            None => {}
        }
        let guess =
            fields::splits(line).find_map(|(delimiter, row)| guess(&row, delimiter, format));
        let above = index.checked_sub(1).and_then(|above| names_above(&head[above].1, line));
        if let Some((delimiter, names)) = above
            && (guess.is_none() || format.is_none())
        {
            match header::layout_of(&names, delimiter) {
                Ok(Some(layout)) => {
                    return Ok(Detected { layout, titles: index - 1, has_header: true });
                }
                refused => {
                    let why = refused.err().unwrap_or_else(|| {
                        "no column is named page, key or offset; say which is which with --columns, \
                         such as --columns page=2,op=3".to_owned()
                    });
                    bad_header = Some(TraceError::Line(head[index - 1].0, why));
                }
            }
        }
        if let Some(layout) = guess {
            return bad_header
                .map_or(Ok(Detected { layout, titles: index, has_header: false }), Err);
        }
    }
    let first_line = head.first().map(|(number, line)| unrecognized(*number, line));
    Err(bad_header.or(first_line).unwrap_or(TraceError::Empty))
}

/// The fields of `above`, if it has a word for each field of a row.
fn names_above<'a>(above: &'a [u8], row: &[u8]) -> Option<(u8, Fields<'a>)> {
    fields::splits(fields::uncommented(above)).find(|(delimiter, names)| {
        let row = fields::split(row, *delimiter).unwrap_or_default();
        names.len() > 1
            && names.len() == row.len()
            && !names.iter().any(|name| is_number(name))
            && row.iter().any(|field| is_number(field))
    })
}

/// The layout of a file that has no header and starts with this row.
fn guess(row: &[&[u8]], delimiter: u8, format: Option<Format>) -> Option<Layout> {
    use Role::{Offset, Op, Page, Size, Table};
    let whole = |fields: &[&[u8]]| fields.iter().all(|field| whole_number(field).is_some());
    let (format, shape) = match *row {
        [_] if whole(row) => (Format::Pages, Shape::Roles(vec![(Page, 0)])),
        // A lone R or W is as likely to be followed by an offset and a size.
        [op, _, page]
            if is_any(op, &["get", "scan", "scan_all", "read", "write"]) && whole(&[page]) =>
        {
            (Format::Csv, Shape::Roles(vec![(Op, 0), (Table, 1), (Page, 2)]))
        }
        [_, _, _, _] if whole(row) && (format == Some(Format::Arc) || continues_arc(row, None)) => {
            (Format::Arc, Shape::Runs { start: 0, count: 1 })
        }
        [_, _, disk, op, offset, size, _]
            if is_any(op, &["read", "write"]) && whole(&[disk, offset, size]) =>
        {
            let roles = vec![(Table, 1), (Table, 2), (Op, 3), (Offset, 4), (Size, 5)];
            (Format::Msr, Shape::Roles(roles))
        }
        [unit, block, size, op, time, ..]
            if is_any(op, &["r", "w"])
                && whole(&[unit, block, size])
                && (format == Some(Format::Spc)
                    || time.iter().any(|byte| b".,E".contains(byte))) =>
        {
            (Format::Spc, Shape::Roles(vec![(Table, 0), (Offset, 1), (Size, 2), (Op, 3)]))
        }
        _ => return None,
    };
    Some(Layout { format, delimiter, width: row.len(), shape })
}

/// Whether a row looks like ARC's: the third column is 0, and the fourth counts the rows or is 0 too.
pub(super) fn continues_arc(row: &[&[u8]], last_sequence: Option<u64>) -> bool {
    let [_, _, unused, sequence] = *row else { return false };
    let follows = |sequence| sequence == 0 || last_sequence.is_none_or(|last| last == sequence - 1);
    whole_number(unused) == Some(0) && whole_number(sequence).is_some_and(follows)
}

fn by_columns(
    head: &[Line],
    columns: &Columns,
    options: &ReadOptions,
) -> Result<Detected, TraceError> {
    let mut first_failure = None;
    for (index, (number, line)) in head.iter().enumerate() {
        let next = head.get(index + 1).map(|(_, next)| &next[..]);
        match with_columns(line, next, columns, options) {
            Ok((layout, has_header)) if has_header || !is_comment(line) => {
                return Ok(Detected { layout, titles: index, has_header });
            }
            Ok(_) => {}
            Err(why) => _ = first_failure.get_or_insert(TraceError::Line(*number, why)),
        }
    }
    Err(first_failure.unwrap_or(TraceError::Empty))
}

/// The layout that `columns` give a line, and whether it is a header rather than a row.
fn with_columns(
    line: &[u8],
    next: Option<&[u8]>,
    columns: &Columns,
    options: &ReadOptions,
) -> Result<(Layout, bool), String> {
    // A line with no delimiter of its own takes that of the next, so a title is not one column.
    let delimiter_of =
        |line| fields::splits(line).find(|(_, row)| row.len() > 1).map(|split| split.0);
    let of_next = next.filter(|next| !is_comment(next)).and_then(delimiter_of);
    let delimiter = of_next.or(delimiter_of(line)).unwrap_or(b',');
    let row = fields::split(fields::uncommented(line), delimiter)?;
    let names: Vec<_> = row.iter().map(|field| letters(field)).collect();
    let shape = Shape::Roles(columns.indexes(&names)?);
    let layout = Layout { format: Format::Csv, delimiter, width: row.len(), shape };
    let has_header = columns.need_header()
        || next.is_some_and(|next| names_above(line, next).is_some())
        || header::known_names(&row) == row.len();
    if !has_header {
        layout.parse(&row, options)?;
    }
    Ok((layout, has_header))
}

/// Whether a line above the first row may be a damaged row, and so is no title.
fn resembles_row(layout: &Layout, line: &[u8]) -> bool {
    let is_numeric = |field: &&[u8]| matches!(field, [b'0'..=b'9', ..] | [b'-', b'0'..=b'9', ..]);
    fields::split(line, layout.delimiter).is_ok_and(|row| match row[..] {
        [only] if layout.width > 1 => whole_number(only).is_some(),
        _ => {
            row.first().is_some_and(is_numeric)
                || (layout.delimiter != BLANKS && row.last().is_some_and(is_numeric))
        }
    })
}

fn unrecognized(number: u64, line: &[u8]) -> TraceError {
    let why = format!(
        "{} is neither a request nor a header; start with the header op,table,page, or say which \
         column is which with --columns",
        fields::show(line)
    );
    TraceError::Line(number, why)
}
