//! The URI's parameters, which SQLite keeps after a database's name.

use std::{
    ffi::{CStr, c_char, c_int, c_void},
    ptr::null_mut,
};

use super::{
    host::{Host, c_str, guard},
    sys, vfs,
};
use crate::{error::Error, parameters::Parameters};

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

/// Makes every statement fail if a URI that was meant for a table has opened a local file.
///
/// # Safety
/// `connection` is open.
pub unsafe fn refuse_if_vfs_is_missing(host: &Host, connection: *mut sys::Connection) {
    extern "C" fn deny(
        _: *mut c_void,
        _: c_int,
        _: *const c_char,
        _: *const c_char,
        _: *const c_char,
        _: *const c_char,
    ) -> c_int {
        guard(c"main", sys::ERROR, || Err(Error::refused("the URI lacks vfs=eeva")));
        sys::DENY
    }
    let (main, mut used) = (c"main".as_ptr(), null_mut::<sys::Vfs>());
    // SAFETY: the operation sets a pointer, and a name that is not empty is one that a VFS was given.
    unsafe {
        (host.file_control)(connection, main, sys::FCNTL_VFS_POINTER, (&raw mut used).cast());
        let name = (host.db_filename)(connection, main);
        let is_file = vfs::is_local(used) && c_str(name).is_some_and(|name| !name.is_empty());
        if is_file && parameters(name).lacks_vfs() {
            (host.set_authorizer)(connection, deny, null_mut());
        }
    }
}
