//! The URI's parameters, which SQLite keeps after a database's name.

use std::ffi::{CStr, c_char};

use crate::config::Parameters;

/// `sqlite3_uri_key` does the same, but only from 3.31 on.
///
/// # Safety
/// `name` is a database's, as SQLite passes it to a VFS: keys and values follow it as C strings, up
/// to an empty key.
pub unsafe fn parameters(name: *const c_char) -> Parameters {
    let mut at = name;
    let mut next = || {
        // SAFETY: as the caller promises.
        let text = unsafe { CStr::from_ptr(at) };
        at = at.wrapping_add(text.count_bytes() + 1);
        text.to_string_lossy().into_owned()
    };
    next();
    let mut pairs = Vec::new();
    loop {
        let key = next();
        if key.is_empty() {
            return Parameters(pairs);
        }
        pairs.push((key, next()));
    }
}
