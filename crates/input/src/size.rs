//! Sizes in bytes.

use bytesize::ByteSize;

use crate::{Result, refused};

/// Parses `512MiB`, `1g` or `2 GB`. Every suffix is a power of 1024, as in PostgreSQL's settings,
/// so that `8k` and `8 KB` are both a valid page size. A bare number is bytes.
pub fn parse_size(text: &str) -> Result<u64> {
    let mut text = text.trim().to_ascii_lowercase().replace('_', "");
    let stem = text.strip_suffix('b').unwrap_or(&text);
    if stem.ends_with(['k', 'm', 'g', 't', 'p', 'e']) {
        text = format!("{stem}ib");
    }
    match text.parse() {
        Ok(ByteSize(bytes)) => Ok(bytes),
        Err(_) => refused("expected a size such as 8KiB, 512MiB or 1g"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_as_typed() {
        for (text, bytes) in [
            ("0", 0),
            ("512MiB", 512 << 20),
            ("1g", 1 << 30),
            ("16Gi", 16 << 30),
            (" 2 GB ", 2 << 30),
            ("1PB", 1 << 50),
            ("1.5k", 1536),
            ("8_192", 8192),
            ("8192 B", 8192),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "-1", "lots", "1,5g", "1 parsec", "g"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
