//! The names of a repository's objects. An object whose name does not parse is left alone.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use eeva_objects::Listed;

pub(crate) const MARKER: &str = "eeva-backup.json";
pub(crate) const MANIFESTS: &str = "manifests";
pub(crate) const CHUNKS: &str = "chunks";
/// A one-chunk manifest for each chunk of an unfinished backup.
pub(crate) const PENDING: &str = "pending";
/// Delete lists: the chunks that each unfinished prune may delete.
pub(crate) const CONDEMNED: &str = "condemned";
/// Damage markers: an empty object for each chunk that was found unreadable.
pub(crate) const DAMAGED: &str = "damaged";
pub(crate) const FOLDERS: [&str; 5] = [MANIFESTS, CHUNKS, PENDING, CONDEMNED, DAMAGED];

fn is_hex(text: &str, len: usize) -> bool {
    text.len() == len && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

fn parse_number(text: &str, len: usize) -> Option<u64> {
    if text.len() == len { text.parse().ok() } else { None }
}

/// `CHECKSUM-UNIQUE`. No name is used twice, so a late delete can never hit a newer object.
pub(crate) fn unique(checksum: &str) -> String {
    format!("{checksum}-{:016x}", rand::random::<u64>())
}

/// The checksum in a [`unique`] name, or in a chunk's name of format 1.
pub(crate) fn checksum_in(name: &str) -> Option<&str> {
    let (checksum, rest) = name.split_at_checked(32)?;
    let is_ours =
        rest.is_empty() || rest.strip_prefix('-').is_some_and(|unique| is_hex(unique, 16));
    (is_ours && is_hex(checksum, 32)).then_some(checksum)
}

/// The parsed name of a backup's manifest or of a pending record. Names sort oldest first.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ManifestName {
    pub(crate) version: u64,
    /// One above the repository's highest sequence number when the backup began. 0 in format 1.
    pub(crate) sequence: u64,
    pub(crate) modified: SystemTime,
    pub(crate) name: String,
    pub(crate) checksum: String,
}

impl ManifestName {
    pub(crate) fn format(version: u64, sequence: u64, checksum: &str) -> String {
        format!("{version:020}-{sequence:010}-{checksum}")
    }

    pub(crate) fn parse(Listed { name, modified, .. }: Listed) -> Option<Self> {
        let (version, sequence, checksum) = match name.split('-').collect::<Vec<_>>()[..] {
            [version, checksum] => (version, 0, checksum),
            [version, sequence, checksum] => (version, parse_number(sequence, 10)?, checksum),
            _ => return None,
        };
        let version = parse_number(version, 20)?;
        let checksum = checksum.to_owned();
        is_hex(&checksum, 32).then_some(Self { version, sequence, modified, name, checksum })
    }
}

/// Formats in RFC 3339, clamped to the years 1970 to 9999.
pub(crate) fn format_time(time: SystemTime) -> String {
    let end_of_9999 = UNIX_EPOCH + Duration::from_secs(253_402_300_799);
    humantime::format_rfc3339_seconds(time.clamp(UNIX_EPOCH, end_of_9999)).to_string()
}
