//! The names of objects. Numbers are padded, so that a listing is in their order.
//!
//! Each store has a random *base*, from which its log numbers and serials count on. So a name says
//! whose the object is, and a late write or delete by a server of a previous store in the same
//! location can't touch this store's objects. A store that began in format 1 has the base 0.

use std::ops::Range;

use super::Id;

pub(crate) const WRITERS: &str = "writers";
pub(crate) const LOG: &str = "log";
pub(crate) const PACKS: &str = "packs";
/// Manifests, and the parts of maps, keys and changes.
pub(crate) const MAPS: &str = "maps";
pub(crate) const WARM: &str = "warm";
pub(crate) const BOUNDS: &str = "bounds";
pub(crate) const PROBES: &str = "probes";

pub(crate) const NUMBERS_PER_STORE: u64 = 1_000_000_000_000;
/// The first seven of the nineteen digits of a store's numbers.
const STORE_PREFIXES: Range<u64> = 1_000_000..9_000_000;
const NUMBER_DIGITS: usize = 16;
const PROBE_PREFIX: &str = "probe-";

pub(crate) fn new_base() -> u64 {
    rand::random_range(STORE_PREFIXES) * NUMBERS_PER_STORE
}

pub(crate) fn is_base(number: u64) -> bool {
    let prefix = number / NUMBERS_PER_STORE;
    number.is_multiple_of(NUMBERS_PER_STORE) && (prefix == 0 || STORE_PREFIXES.contains(&prefix))
}

/// The name of a writer or a log object within its folder.
pub(crate) fn number(number: u64) -> String {
    format!("{number:0NUMBER_DIGITS$}")
}

pub(crate) fn writer(epoch: u64) -> String {
    format!("{WRITERS}/{}", number(epoch))
}

pub(crate) fn log(log_number: u64) -> String {
    format!("{LOG}/{}", number(log_number))
}

pub(crate) fn bounds(base: u64) -> String {
    format!("{BOUNDS}/{}", number(base))
}

/// A new name for an object that is only written to see whether that works.
pub(crate) fn probe(folder: &str) -> String {
    format!("{folder}/{PROBE_PREFIX}{:032x}", rand::random::<u128>())
}

pub(crate) fn is_probe(name: &str) -> bool {
    name.starts_with(PROBE_PREFIX)
}

pub(crate) fn pack(id: Id) -> String {
    in_folder(PACKS, id)
}

pub(crate) fn warm_list(id: Id) -> String {
    in_folder(WARM, id)
}

pub(crate) fn copies(id: Id) -> [String; 2] {
    ["a", "b"].map(|copy| in_folder(MAPS, id) + copy)
}

fn in_folder(folder: &str, Id { epoch, serial }: Id) -> String {
    format!("{folder}/{epoch:06}-{serial:010}")
}

/// Parses the name of an epoch or a log object, relative to its folder.
pub(crate) fn number_of(name: &str) -> Option<u64> {
    digits(name).filter(|found| number(*found) == name && *found <= i64::MAX as u64)
}

/// Parses the name of a pack, a part or a warm list, relative to its folder.
pub(crate) fn id_of(name: &str) -> Option<Id> {
    let (epoch, serial) = name.strip_suffix(['a', 'b']).unwrap_or(name).split_once('-')?;
    if serial.len() < 10 {
        return None;
    }
    Some(Id { epoch: digits(epoch)?, serial: digits(serial)? })
}

fn digits(text: &str) -> Option<u64> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}
