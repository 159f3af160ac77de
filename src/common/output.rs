//! Results on stdout, as text or JSON, and progress on stderr.

use std::{
    fmt::Write as _,
    io::{self, Write},
};

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// Prints `text` and a newline. A closed pipe, as after `head`, is not an error.
pub fn print(text: &str) -> anyhow::Result<()> {
    match writeln!(io::stdout(), "{text}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write to stdout"),
    }
}

pub fn print_json(value: &impl Serialize) -> anyhow::Result<()> {
    let mut json = String::new();
    // serde_json escapes only ASCII control characters. The others can occur only within strings.
    for character in serde_json::to_string_pretty(value)?.chars() {
        if character != '\n' && needs_escape(character) {
            write!(json, "\\u{:04x}", u32::from(character))?;
        } else {
            json.push(character);
        }
    }
    print(&json)
}

/// Prints `value` as JSON if `json` is set, and otherwise as formatted by `text`.
pub fn report<T: Serialize>(
    json: bool,
    value: &T,
    text: impl FnOnce(&T) -> String,
) -> anyhow::Result<()> {
    if json { print_json(value) } else { print(&text(value)) }
}

/// Such as `1 page` or `2 pages`.
pub fn counted(count: impl Into<u64>, noun: &str) -> String {
    let count = count.into();
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Formats a size such as `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// Escapes characters that would control a terminal, break the line or reorder the text.
pub fn escape(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if needs_escape(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}

fn needs_escape(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200e}' | '\u{200f}')
        || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Lays rows out under a header, with every cell [`escape`]d. The first `text_columns` are aligned
/// left and the rest right.
pub fn table<const N: usize>(
    header: [&str; N],
    text_columns: usize,
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut lines = vec![header.map(escape)];
    lines.extend(rows.into_iter().map(|row| row.map(|cell| escape(&cell))));
    let width = |cell: &str| unicode_width::UnicodeWidthStr::width(cell);
    let widths: [usize; N] = std::array::from_fn(|column| {
        lines.iter().map(|line| width(&line[column])).max().unwrap_or(0)
    });
    let lay_out = |line: &[String; N]| {
        let cells = line.iter().enumerate().map(|(column, cell)| {
            let padding = " ".repeat(widths[column] - width(cell));
            if column < text_columns { format!("{cell}{padding}") } else { padding + cell }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    lines.iter().map(lay_out).collect::<Vec<_>>().join("\n")
}

/// A bar for bytes copied, or a running count if the total is unknown.
pub fn byte_progress(total_bytes: Option<u64>) -> ProgressBar {
    let template = match total_bytes {
        Some(_) => "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left",
        None => "{spinner} {bytes}  {bytes_per_sec}",
    };
    bar(total_bytes, template)
}

/// A bar for a number of steps, if that is known.
pub fn step_progress(steps: Option<u64>) -> ProgressBar {
    let bar = steps.map_or_else(ProgressBar::no_length, ProgressBar::new);
    bar.with_finish(ProgressFinish::AndClear)
}

/// Makes a bar into a callback that takes the amount done and the total, which may change.
pub fn progress_callback(bar: ProgressBar) -> impl Fn(u64, u64) {
    move |done, total| {
        bar.set_length(total);
        bar.set_position(done);
    }
}

/// A bar for bytes copied, as a [callback](progress_callback).
pub fn byte_callback() -> impl Fn(u64, u64) {
    progress_callback(byte_progress(Some(0)))
}

/// A bar for a job that reports how far it has come, from 0 to 1, and what it is doing.
pub fn fraction_progress() -> impl Fn(f64, &str) {
    const STEPS: f64 = 1000.0;
    let bar = bar(Some(STEPS as u64), "{wide_bar} {percent:>3}%  {elapsed}  {msg}");
    move |done, doing| {
        let position = (done * STEPS) as u64;
        if position != bar.position() {
            bar.set_message(doing.to_owned());
            bar.set_position(position);
        }
    }
}

/// Shows only on a terminal, and vanishes when dropped.
fn bar(total: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the templates are constants");
    step_progress(total).with_style(style)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cells_line_up_and_cannot_control_the_terminal() {
        let rows = [["表".into(), "1".into()], ["\x1b\u{202e}".into(), "100".into()]];
        let expected = "name              n\n表                1\n\\u{1b}\\u{202e}  100";
        assert_eq!(table(["name", "n"], 1, rows), expected);
    }
}
