//! Reads a text trace line by line.

use std::io::BufRead;

use eeva_policy::{PageId, PageNo};

use super::{
    Format, ReadOptions, ReadReport, TraceBuilder, TraceError,
    columns::Role,
    detect::{Detected, continues_arc, detect, is_comment},
    fields, header,
    layout::{Layout, Pages},
    lines::Lines,
    names::{Keys, Tables},
};

/// The header, or the first row, must be among this many lines.
const HEAD_LINES: usize = 33;

pub(super) fn read(
    input: impl BufRead,
    options: &ReadOptions,
    trace: &mut TraceBuilder,
) -> Result<ReadReport, TraceError> {
    let mut lines = Lines::new(input);
    let mut head = Vec::new();
    while head.len() < HEAD_LINES && lines.advance()? {
        head.push((lines.number, lines.line.clone()));
    }
    let Detected { layout, titles, has_header } = detect(&head, options)?;
    if let Some(expected) = options.format.filter(|&expected| expected != layout.format) {
        let why = format!("this is the {} format, not {expected}", layout.format);
        return Err(TraceError::Line(head[titles].0, why));
    }
    let mut report = ReadReport::new(layout.format);
    for (number, _) in &head[..titles] {
        report.skip(*number);
    }
    let header = has_header.then(|| &head[titles].1[..]);
    report.ignored_columns = header.map(|line| header::ignored(line, &layout)).unwrap_or_default();
    report.page_bytes = layout.has(Role::Offset).then_some(options.page_bytes.get());

    let mut rows = Rows {
        is_guessed_arc: layout.format == Format::Arc && !has_header && options.format.is_none(),
        last_sequence: None,
        layout,
        header,
        options,
        tables: Tables::default(),
        keys: Keys::default(),
        trace,
        report,
    };
    for (number, line) in &head[titles + usize::from(has_header)..] {
        rows.take(*number, line)?;
    }
    while lines.advance()? {
        rows.take(lines.number, &lines.line)?;
    }
    Ok(rows.report)
}

struct Rows<'a> {
    layout: Layout,
    header: Option<&'a [u8]>,
    options: &'a ReadOptions,
    /// The ARC format was guessed from the rows, so every row must pass [`continues_arc`].
    is_guessed_arc: bool,
    last_sequence: Option<u64>,
    tables: Tables,
    keys: Keys,
    trace: &'a mut TraceBuilder,
    report: ReadReport,
}

impl Rows<'_> {
    fn take(&mut self, number: u64, line: &[u8]) -> Result<(), TraceError> {
        // A repeated header and a comment would both parse as keys.
        let is_comment_among_keys = line.starts_with(b"# ") && self.layout.has(Role::Key);
        if Some(line) == self.header || is_comment_among_keys {
            self.report.skip(number);
            return Ok(());
        }
        match self.push(line) {
            Ok(()) => {}
            Err(_) if is_comment(line) || header::layout(line) == Some(Ok(self.layout.clone())) => {
                self.report.skip(number);
            }
            Err(why) => return Err(TraceError::Line(number, why)),
        }
        Ok(())
    }

    fn push(&mut self, line: &[u8]) -> Result<(), String> {
        let fields = self.layout.split(line)?;
        let row = self.layout.parse(&fields, self.options)?;
        if self.is_guessed_arc {
            if !continues_arc(&fields, self.last_sequence) {
                return Err("the rows began like ARC's, but this one does not go on so; give \
                            --format arc, or say which column is which with --columns"
                    .to_owned());
            }
            self.last_sequence = fields::whole_number(fields[3]);
        }
        let table = self.tables.id(&row.table)?;
        let (first, count) = match row.pages {
            Pages::Run { first, count } => (first, count),
            Pages::Key(key) => (self.keys.page(key), 1),
        };
        for offset in 0..count {
            self.trace.push(row.op, PageId { table, number: PageNo(first + offset) })?;
        }
        Ok(())
    }
}
