//! Small files of settings, tokens and certificates.

use std::{
    fs::File,
    io::{self, Read},
    path::Path,
};

use encoding_rs::{Encoding, UTF_8};

use crate::{Result, refused};

const MAX_BYTES: u64 = 4 << 20;

/// Reads a file or a pipe of less than 4 MiB.
pub fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(MAX_BYTES).read_to_end(&mut bytes)? as u64 == MAX_BYTES {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    Ok(bytes)
}

/// Decodes UTF-8, or UTF-16 with a byte-order mark. Every line end becomes `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<String> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or((UTF_8, 0));
    match encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]) {
        Some(text) if !text.contains('\0') => Ok(text.replace("\r\n", "\n").replace('\r', "\n")),
        _ => refused("it is not UTF-8 text; if it is the right file, save it as UTF-8"),
    }
}

/// [`read_file`], then [`decode_text`].
pub fn read_text(path: &Path) -> io::Result<String> {
    decode_text(&read_file(path)?).map_err(io::Error::other)
}
