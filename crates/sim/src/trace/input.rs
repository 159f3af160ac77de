//! Tells a trace's compression, encoding and format from its first bytes.

use std::{
    fmt,
    io::{self, BufReader, Cursor, Read},
    num::NonZeroU64,
    str::FromStr,
};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Columns, Trace, TraceBuilder, TraceError, oracle, text};
use crate::{ParseError, choose};

const HEAD_BYTES: u64 = 96;
const BUFFER_BYTES: usize = 64 << 10;

/// The layouts of a trace file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Format {
    /// Columns such as `op`, `table` and `page`.
    Csv,
    /// One page number per line.
    Pages,
    /// Lines of `start count ignored sequence`, from the ARC paper.
    Arc,
    /// libCacheSim's 24-byte binary records.
    OracleGeneral,
    /// Columns named `pg_id` and `req_info`, from the EEvA authors' generator.
    Authors,
    /// MSR Cambridge: `time,host,disk,op,offset,size,latency`.
    Msr,
    /// The Storage Performance Council's `unit,sector,size,op,time`.
    Spc,
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Csv => "csv",
            Self::Pages => "pages",
            Self::Arc => "arc",
            Self::OracleGeneral => "oracle-general",
            Self::Authors => "authors",
            Self::Msr => "msr",
            Self::Spc => "spc",
        })
    }
}

impl FromStr for Format {
    type Err = ParseError;

    fn from_str(name: &str) -> Result<Self, ParseError> {
        use Format::*;
        choose("format", name, [Csv, Pages, Arc, OracleGeneral, Authors, Msr, Spc])
    }
}

/// How to read a file. Start from [`ReadOptions::default`] and set what differs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ReadOptions {
    /// `None` lets the content decide.
    pub format: Option<Format>,
    /// Outranks a header.
    pub columns: Option<Columns>,
    /// The size of the pages that offsets and sizes are turned into.
    pub page_bytes: NonZeroU64,
    /// What offsets count. `None` means 512 bytes in the SPC format, and else one.
    pub offset_unit_bytes: Option<NonZeroU64>,
}

impl Default for ReadOptions {
    fn default() -> Self {
        const PAGE_BYTES: NonZeroU64 = NonZeroU64::new(8192).unwrap();
        Self { format: None, columns: None, page_bytes: PAGE_BYTES, offset_unit_bytes: None }
    }
}

/// How a file was understood.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ReadReport {
    /// The format found.
    pub format: Format,
    /// How many lines were taken for titles, comments or repeated headers.
    pub skipped_lines: u64,
    /// The number of the first such line.
    pub first_skipped_line: Option<u64>,
    /// The header's columns that played no part.
    pub ignored_columns: Vec<String>,
    /// The size of a page, if the file had offsets to turn into pages.
    pub page_bytes: Option<u64>,
}

impl ReadReport {
    pub(super) fn new(format: Format) -> Self {
        Self {
            format,
            skipped_lines: 0,
            first_skipped_line: None,
            ignored_columns: Vec::new(),
            page_bytes: None,
        }
    }

    pub(super) fn skip(&mut self, line: u64) {
        self.skipped_lines += 1;
        self.first_skipped_line.get_or_insert(line);
    }
}

impl Trace {
    /// Reads a plain, gzip or zstd trace. Without a `format`, the content decides.
    pub fn read(
        input: impl Read,
        format: Option<Format>,
    ) -> Result<(Self, ReadReport), TraceError> {
        Self::read_with(input, &ReadOptions { format, ..ReadOptions::default() })
    }

    /// Like [`read`](Self::read), for a file that needs more said about it.
    pub fn read_with(
        input: impl Read,
        options: &ReadOptions,
    ) -> Result<(Self, ReadReport), TraceError> {
        let (head, input) = peek(decompress(input)?)?;
        let mut builder = TraceBuilder::default();
        let is_binary =
            options.format.map_or(oracle::recognizes(&head), |f| f == Format::OracleGeneral);
        let report = if is_binary {
            oracle::read(BufReader::with_capacity(BUFFER_BYTES, input), &mut builder)?;
            ReadReport::new(Format::OracleGeneral)
        } else {
            // Other encodings pass as bytes: all that matters of a name is whether it recurs.
            let decoded = DecodeReaderBytesBuilder::new()
                .encoding(utf16_flavour(&head)?)
                .utf8_passthru(true)
                .strip_bom(true)
                .build(input);
            text::read(BufReader::with_capacity(BUFFER_BYTES, decoded), options, &mut builder)?
        };
        Ok((builder.finish()?, report))
    }
}

/// Returns the first bytes, and a reader that still starts with them.
fn peek(mut input: impl Read) -> io::Result<(Vec<u8>, impl Read)> {
    let mut head = Vec::new();
    input.by_ref().take(HEAD_BYTES).read_to_end(&mut head)?;
    Ok((head.clone(), Cursor::new(head).chain(input)))
}

fn decompress<'a>(input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let (head, input) = peek(input)?;
    Ok(match head[..] {
        [0x1f, 0x8b, 0x08, ..] => Box::new(flate2::read::MultiGzDecoder::new(input)),
        // A frame of data, or the skippable frame with which pzstd starts.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            Box::new(zstd::Decoder::new(input)?)
        }
        _ => Box::new(input),
    })
}

/// Recognizes UTF-16 that has no byte-order mark. The decoder deals with marks.
fn utf16_flavour(head: &[u8]) -> Result<Option<&'static Encoding>, TraceError> {
    match head {
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => Ok(None),
        [1..=0xff, 0, 1..=0xff, 0, ..] => Ok(Some(UTF_16LE)),
        [0, 1..=0xff, 0, 1..=0xff, ..] => Ok(Some(UTF_16BE)),
        _ if head.contains(&0) => Err(TraceError::UnknownBinary),
        _ => Ok(None),
    }
}
