//! Sizes as people read them.

/// Formats a size such as `1.5 GiB`.
pub fn format_size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}
