//! Detects a trace's compression, encoding and format from its first bytes.

use std::io::{self, BufReader, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Format, ReadOptions, ReadReport, Trace, TraceBuilder, TraceError, oracle, text};

const HEAD_BYTES: u64 = 96;
const BUFFER_BYTES: usize = 64 << 10;

impl Trace {
    /// Reads a plain, gzip or zstd trace. The content decides whatever `options` leave open.
    pub fn read(input: impl Read, options: &ReadOptions) -> Result<(Self, ReadReport), TraceError> {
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
