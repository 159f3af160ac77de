//! A database's full path name: `TABLE;server=ADDRESS;snapshot=NAME;id=HASH`.
//!
//! With a shared cache, SQLite gives a connection any open file of the same full name, and never calls
//! `xOpen`. So the name covers all that decides what is opened, and with which rights. The server and
//! the snapshot or past moment are there for people to read; the hash tells the names apart.

use std::{
    env, fs,
    hash::{BuildHasher, Hash, Hasher, RandomState},
    os::unix::fs::MetadataExt,
    process,
    sync::{
        LazyLock,
        atomic::{AtomicU64, Ordering},
    },
};

use super::{Parameters, Past, parameters, settings};
use crate::{Error, Result};

const SERVER: &str = ";server=";
const ID: &str = ";id=";
const ID_DIGITS: usize = 16;
/// SQLite fails an open if the name passes 504 bytes. A truncated name is still too long for a table.
const MAX_TABLE_BYTES: usize = 300;
const MAX_SHOWN_CHARS: usize = 80;

/// `name` is a table's, or a full name that a program has read from `PRAGMA database_list`.
pub(crate) fn of(name: &[u8], parameters: &Parameters) -> Vec<u8> {
    let server = settings::address(parameters, |name| env::var(name).ok());
    let mut location = format!("{SERVER}{}", printable(&server));
    if let Some((key, value)) = Past::parameters(parameters).next() {
        location += &format!(";{key}={}", printable(&value));
    }
    let table = match split(name) {
        Some((table, named_location)) if named_location == location.as_bytes() => table,
        _ => name,
    };
    let id = format!("{ID}{:0ID_DIGITS$x}", id(&server, parameters));
    // Truncate between two characters, which have at most four bytes each.
    let is_boundary = |at: &usize| table.get(*at).is_none_or(|byte| byte & 0xc0 != 0x80);
    let end = (MAX_TABLE_BYTES - 3..MAX_TABLE_BYTES).find(is_boundary).unwrap_or(MAX_TABLE_BYTES);
    let table = &table[..end.min(table.len())];
    [table, location.as_bytes(), id.as_bytes()].concat()
}

/// The table to open.
pub(crate) fn table(full_name: &[u8]) -> Result<&str> {
    let table = strip_suffixes(full_name);
    if split(table).is_some() {
        return Err(Error::refused("this is the full name of a database elsewhere; open its URI"));
    }
    str::from_utf8(table).map_err(|_| Error::refused("a table name must be UTF-8"))
}

/// The name without what [`of`] has added. For a journal, this gives its database's name.
pub(crate) fn strip_suffixes(full_name: &[u8]) -> &[u8] {
    let start = full_name.windows(SERVER.len()).rposition(|part| part == SERVER.as_bytes());
    &full_name[..start.unwrap_or(full_name.len())]
}

pub(crate) fn is_table_journal(name: &[u8]) -> bool {
    name.strip_suffix(b"-journal").and_then(split).is_some()
}

/// Splits a full name into the table and its location: the server and the past state, if any.
fn split(name: &[u8]) -> Option<(&[u8], &[u8])> {
    let (rest, digits) = name.split_last_chunk::<ID_DIGITS>()?;
    let rest = rest.strip_suffix(ID.as_bytes())?;
    let (table, location) = rest.split_at(strip_suffixes(rest).len());
    (digits.iter().all(u8::is_ascii_hexdigit) && !location.is_empty()).then_some((table, location))
}

/// A value with `@` or `=` may hold a password or a token.
fn printable(value: &str) -> String {
    if value.contains(['@', '=']) {
        return String::new();
    }
    let plain = |c: char| if c.is_ascii_graphic() && !";?#%".contains(c) { c } else { '_' };
    value.chars().take(MAX_SHOWN_CHARS).map(plain).collect()
}

fn id(server: &str, parameters: &Parameters) -> u64 {
    /// Random, so that the hash gives no way to test a guess at the token.
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    static SNAPSHOTS: AtomicU64 = AtomicU64::new(0);

    let mut hasher = KEY.build_hasher();
    let keys = parameters::SETTINGS.into_iter().chain(["nolock", "immutable"]);
    let in_uri = keys.filter_map(|key| Some((key.to_owned(), parameters.get(key)?)));
    let variables = env::vars_os().filter_map(|(name, value)| {
        let name = name.to_str()?.strip_prefix("EEVA_")?.to_ascii_lowercase();
        Some((format!("${name}"), value.into_string().ok()?))
    });
    for (key, value) in in_uri.chain(variables) {
        (&key, &value).hash(&mut hasher);
        // The file may have changed. It is not read, since a pipe can be read only once.
        if (key.contains("token_file") || key.contains("tls_"))
            && let Ok(file) = fs::metadata(value)
        {
            (file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec()).hash(&mut hasher);
        }
    }
    if server.contains("unix:") {
        env::current_dir().ok().hash(&mut hasher);
    }
    // A snapshot's name can be given to another snapshot, and "1m ago" moves, so each open has to look it up.
    if Past::parameters(parameters).next().is_some() {
        SNAPSHOTS.fetch_add(1, Ordering::Relaxed).hash(&mut hasher);
    }
    let is_read_only = parameters.0.iter().any(|(key, value)| key == "mode" && value == "ro");
    // A forked child can't use its parent's files.
    (is_read_only, parameters.check().is_ok(), process::id()).hash(&mut hasher);
    hasher.finish()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn full(name: &str, query: &str) -> String {
        String::from_utf8(of(name.as_bytes(), &Parameters::from_query(query))).unwrap()
    }

    #[test]
    fn a_full_name_shows_the_location_and_no_secret() {
        let name = full("shop", "server=a:1&snapshot=old&token=s3cret");
        assert!(name.starts_with("shop;server=a:1;snapshot=old;id="), "{name}");
        assert!(!(name + &full("shop", "server=https://me:s3cret@a")).contains("s3cret"));
    }

    #[test]
    fn the_table_can_be_read_back() {
        for name in ["shop", "/a/b;server=c", "é?#"] {
            assert_eq!(table(full(name, "server=a;server=b").as_bytes()).unwrap(), name);
        }
        let long = "é".repeat(999);
        assert!(full(&long, &format!("server={long}&at_version={long}")).len() <= 504);
    }

    #[test]
    fn a_full_name_opens_the_same_table_or_nothing() {
        let name = full("shop", "server=a:1");
        assert_eq!(full(&name, "server=a:1"), name);
        assert!(table(full(&name, "server=b:1").as_bytes()).is_err());
    }
}
