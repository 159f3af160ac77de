//! Lines that end in LF, CRLF or CR.

use std::io::BufRead;

use super::TraceError;

const MAX_LINE_BYTES: usize = 1 << 20;
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub(super) struct Lines<R> {
    input: R,
    pub(super) line: Vec<u8>,
    pub(super) number: u64,
    after_return: bool,
}

impl<R: BufRead> Lines<R> {
    pub(super) fn new(input: R) -> Self {
        Self { input, line: Vec::new(), number: 0, after_return: false }
    }

    /// Moves to the next line that has more than delimiters on it. Returns false at the end.
    pub(super) fn advance(&mut self) -> Result<bool, TraceError> {
        while self.read_line()? {
            // Files that were joined together have a mark in the middle.
            if self.line.starts_with(BYTE_ORDER_MARK) {
                self.line.drain(..BYTE_ORDER_MARK.len());
            }
            if !self.line.iter().all(|byte| b",;|\" \t\x1a".contains(byte)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn read_line(&mut self) -> Result<bool, TraceError> {
        self.line.clear();
        self.number += 1;
        if self.after_return && self.input.fill_buf()?.first() == Some(&b'\n') {
            self.input.consume(1);
        }
        while self.line.len() <= MAX_LINE_BYTES {
            let buffer = self.input.fill_buf()?;
            let len = buffer.len();
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            self.line.extend_from_slice(&buffer[..end.unwrap_or(len)]);
            self.after_return = end.is_some_and(|end| buffer[end] == b'\r');
            self.input.consume(end.map_or(len, |end| end + 1));
            if end.is_some() || len == 0 {
                return Ok(end.is_some() || !self.line.is_empty());
            }
        }
        let why = "it is longer than 1 MiB; put each request on its own line";
        Err(TraceError::Line(self.number, why.to_owned()))
    }
}
