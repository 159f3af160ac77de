//! What tests do to a server and its files, whichever way they call it.

use std::{fs, os::unix::fs::FileExt, path::Path};

pub use eeva_testkit::{eventually, process::*};

pub const PAGE_BYTES: usize = 8192;

/// A page that holds one number.
pub fn page(value: u64) -> Vec<u8> {
    value.to_le_bytes().repeat(PAGE_BYTES / 8)
}

pub fn remote_flag(remote: &Path) -> String {
    format!("--remote={}", remote.display())
}

/// A server whose token file is its scratch file `tokens`.
pub fn with_tokens(tokens: &str, flags: &[&str]) -> Server {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("tokens");
    fs::write(&file, tokens).unwrap();
    let flags = [&["--token-file", file.to_str().unwrap()], flags].concat();
    Server::start_in(directory, &flags, |_| {})
}

/// Flips a bit in the first page in the data file that holds `value`.
pub fn damage_page(server: &Server, value: u64) {
    let path = server.data_dir().join("eeva.data");
    let slot = fs::read(&path).unwrap().chunks(PAGE_BYTES).position(|slot| slot == page(value));
    let file = fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&[value as u8 ^ 1], (slot.unwrap() * PAGE_BYTES) as u64).unwrap();
    file.sync_all().unwrap();
}
