//! The encoding of chunks and manifests: zstd, named after a checksum of the compressed bytes.

use std::io::Read;

use bytes::Bytes;
use twox_hash::{XxHash3_64, XxHash3_128};

use crate::{Error, Result};

const COMPRESSION_LEVEL: i32 = 1;

fn checksum(bytes: &[u8]) -> String {
    format!("{:032x}", XxHash3_128::oneshot(bytes))
}

/// The checksum that the server lists for a page is the low 32 bits of this one.
pub(crate) fn page_checksum(page: &[u8]) -> u64 {
    XxHash3_64::oneshot(page)
}

/// Returns the checksum and the bytes to store.
pub(crate) fn encode(contents: &[u8]) -> Result<(String, Bytes)> {
    let compressed = zstd::bulk::compress(contents, COMPRESSION_LEVEL)?;
    Ok((checksum(&compressed), compressed.into()))
}

pub(crate) fn encode_json(value: &impl serde::Serialize) -> Result<(String, Bytes)> {
    encode(&serde_json::to_vec(value).map_err(std::io::Error::from)?)
}

/// Verifies the checksum and decompresses. `name` is only for error messages.
pub(crate) fn decode(
    name: &str,
    expected: &str,
    compressed: &[u8],
    limit_bytes: u64,
) -> Result<Vec<u8>> {
    if checksum(compressed) != expected {
        return Err(Error::Damaged(format!("{name} fails its checksum")));
    }
    let mut contents = Vec::new();
    let read = zstd::Decoder::new(compressed)
        .and_then(|decoder| decoder.take(limit_bytes + 1).read_to_end(&mut contents));
    match read {
        Ok(len) if len as u64 <= limit_bytes => Ok(contents),
        _ => Err(Error::Damaged(format!("{name} cannot be decompressed"))),
    }
}
