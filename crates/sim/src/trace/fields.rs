//! Splits a line into fields, and reads their values.
//!
//! A row is always one line. A general CSV parser lets a stray quote swallow the rows after it.

use eeva_policy::Op;
use smallvec::SmallVec;

pub(super) type Fields<'a> = SmallVec<[&'a [u8]; 8]>;

/// Stands for any run of spaces and tabs.
pub(super) const BLANKS: u8 = b' ';
const DELIMITERS: [u8; 5] = [b',', b';', b'\t', b'|', BLANKS];

/// The line as each delimiter would split it, the likeliest first.
pub(super) fn splits(line: &[u8]) -> impl Iterator<Item = (u8, Fields<'_>)> {
    DELIMITERS.into_iter().filter_map(|delimiter| Some((delimiter, split(line, delimiter).ok()?)))
}

/// Some programs write their header as a comment.
pub(super) fn uncommented(line: &[u8]) -> &[u8] {
    line.trim_ascii_start().strip_prefix(b"#").unwrap_or(line)
}

/// The fields without quotes or padding. Empty fields at the end are left out.
pub(super) fn split(line: &[u8], delimiter: u8) -> Result<Fields<'_>, String> {
    let ends_field = |byte: &u8| *byte == delimiter || (delimiter == BLANKS && *byte == b'\t');
    let is_padding =
        |byte: &&u8| byte.is_ascii_whitespace() && (delimiter == BLANKS || !ends_field(byte));
    let mut fields = Fields::new();
    let mut rest = line;
    while !rest.is_empty() {
        rest = &rest[rest.iter().take_while(is_padding).count()..];
        let quoted_len = if rest.first() == Some(&b'"') { quoted_len(rest)? } else { 0 };
        let len = quoted_len + rest[quoted_len..].iter().take_while(|b| !ends_field(b)).count();
        fields.push(unquote(&rest[..len]));
        rest = rest.get(len + 1..).unwrap_or_default();
    }
    while fields.last().is_some_and(|field| field.is_empty()) {
        fields.pop();
    }
    Ok(fields)
}

/// The length of the quoted text that starts `text`, within which a quote is written twice.
fn quoted_len(text: &[u8]) -> Result<usize, String> {
    let mut len = 0;
    while text.get(len) == Some(&b'"') {
        let inside = memchr::memchr(b'"', &text[len + 1..]);
        len += 2 + inside.ok_or("a quote is not closed; each row must be one line")?;
    }
    Ok(len)
}

fn unquote(field: &[u8]) -> &[u8] {
    match trim(field) {
        [b'"', inside @ .., b'"'] | [b'\'', inside @ .., b'\''] => trim(inside),
        bare => bare,
    }
}

/// Also trims the no-break spaces that come with text pasted from a web page.
fn trim(mut field: &[u8]) -> &[u8] {
    loop {
        match field.trim_ascii() {
            [0xc2, 0xa0, rest @ ..] | [rest @ .., 0xc2, 0xa0] => field = rest,
            trimmed => return trimmed,
        }
    }
}

/// Reads a whole number, which a spreadsheet may have saved as `12.0`. `1.000` is refused, since
/// it means a thousand in much of the world.
pub(super) fn whole_number(field: &[u8]) -> Option<u64> {
    let digits = match field {
        [digits @ .., b'.' | b',', b'0'] | [digits @ .., b'.' | b',', b'0', b'0'] => digits,
        digits => digits,
    };
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Whether the field is a number of any kind, and so no column's name.
pub(super) fn is_number(field: &[u8]) -> bool {
    field.iter().any(u8::is_ascii_digit)
        && field.iter().all(|byte| b"0123456789+-.,".contains(byte))
}

pub(super) fn number(what: &str, field: &[u8]) -> Result<u64, String> {
    whole_number(field).ok_or_else(|| {
        format!("the {what} is {}; write it as a whole number in plain digits", show(field))
    })
}

/// Whether the field is one of these words, in any case.
pub(super) fn is_any(field: &[u8], words: &[&str]) -> bool {
    words.iter().any(|word| field.eq_ignore_ascii_case(word.as_bytes()))
}

pub(super) fn op(field: &[u8]) -> Result<Op, String> {
    // The pairs of hex digits are SCSI's codes.
    const NAMES: [(Op, &[&str]); 3] = [
        (Op::Get, &["get", "read", "r", "gets", "28", "88", "a8"]),
        (Op::Scan, &["scan", "scan_all"]),
        (Op::Write, &["write", "w", "set", "put", "update", "insert", "2a", "8a", "aa"]),
    ];
    let advice = "use get, scan or write, or leave the column out of --columns";
    let found = NAMES.iter().find(|(_, names)| is_any(field, names)).map(|(op, _)| *op);
    found.ok_or_else(|| format!("the op is {}; {advice}", show(field)))
}

/// Quotes the start of some input for a message.
pub(super) fn show(text: &[u8]) -> String {
    const MAX_BYTES: usize = 60;
    match text.len() {
        0 => "missing".to_owned(),
        1..=MAX_BYTES => format!("{:?}", String::from_utf8_lossy(text)),
        _ => format!("{:?}...", String::from_utf8_lossy(&text[..MAX_BYTES])),
    }
}
