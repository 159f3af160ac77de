//! The extension in a SQLite that lacks the newer routines.

use std::{
    env,
    ffi::{CString, c_char, c_int, c_void},
    mem,
    os::unix::ffi::OsStringExt,
    ptr::null_mut,
};

use eeva_client::blocking::Client;
use rusqlite::{Connection, ErrorCode, ffi};

use crate::{
    attach::{ADD_TO_BOTH, pair, values},
    processes::{CHILD_URI, ChildTest, pause},
    support::*,
};

type Init = unsafe extern "C" fn(
    *mut ffi::sqlite3,
    *mut *mut c_char,
    *const ffi::sqlite3_api_routines,
) -> c_int;

/// Loads the extension with a table of routines that claims to be from SQLite 3.37.
#[allow(unsafe_code)]
fn load_as_old() {
    extern "C" fn version() -> c_int {
        3_037_002
    }
    unsafe extern "C" fn load(
        connection: *mut ffi::sqlite3,
        _: *mut *mut c_char,
        routines: *const ffi::sqlite3_api_routines,
    ) -> c_int {
        let path = CString::new(library().into_os_string().into_vec()).unwrap();
        // SAFETY: SQLite's table is longer than the copy, and has its version's routine at index 67.
        unsafe {
            let mut copy = routines.cast::<[*const c_void; 264]>().read();
            copy[67] = version as *const c_void;
            let library = libc::dlopen(path.as_ptr(), libc::RTLD_NOW);
            let init = libc::dlsym(library, c"sqlite3_extension_init".as_ptr());
            assert!(!init.is_null());
            let init = mem::transmute::<*mut c_void, Init>(init);
            init(connection, &mut null_mut(), copy.as_ptr().cast());
        }
        ffi::SQLITE_OK
    }
    // SAFETY: the function has the type that SQLite calls.
    unsafe {
        ffi::sqlite3_auto_extension(Some(load));
        Connection::open_in_memory().unwrap();
        ffi::sqlite3_cancel_auto_extension(Some(load));
        // `open` sets up SQLite's log, which can't be done while SQLite runs.
        ffi::sqlite3_shutdown();
    }
}

#[test]
fn a_transaction_reads_all_its_databases_as_of_one_commit() {
    let Ok(uri) = env::var(CHILD_URI) else {
        let server = Server::start();
        return ChildTest::start_with(&server.uri("NAME"), &[]).finish();
    };
    load_as_old();
    let [a, b] = ["a", "b"].map(|name| uri.replace("NAME", name));
    let writer = pair(&a, &b);
    let reader = open(&a);
    reader.run(&format!("ATTACH '{b}' AS second"));
    for (count, (first, other)) in (0..).zip([("main", "second"), ("second", "main")]) {
        reader.run(&format!("BEGIN; SELECT n FROM {first}.counter"));
        writer.run(&format!("{ADD_TO_BOTH} COMMIT"));
        assert_eq!(values(&reader), [count; 2]);
        let update = format!("UPDATE {other}.counter SET n = 9");
        assert_eq!(reader.failure(&update), ErrorCode::DatabaseBusy);
        reader.run("COMMIT");
        assert_eq!(values(&reader), [count + 1; 2]);
    }
    reader.run(&format!("{ADD_TO_BOTH} COMMIT"));
    assert_eq!(values(&writer), [3; 2]);
    pause();
}

#[test]
fn databases_commit_as_one_without_a_super_journal() {
    let Ok(address) = env::var(CHILD_URI) else {
        let server = Server::start();
        return ChildTest::start_with(server.address(), &[]).finish();
    };
    load_as_old();
    let [a, b] = ["a", "b"].map(|name| format!("file:{name}?vfs=eeva&server={address}"));
    let writer = pair(&a, &b);
    let client = Client::connect(&*address).unwrap();
    let version = |name| client.table(name).unwrap().version;
    for (count, pragma) in (1..).zip(["synchronous = OFF", "journal_mode = MEMORY"]) {
        writer.execute_batch(&format!("PRAGMA main.{pragma}; PRAGMA second.{pragma}")).unwrap();
        writer.run(&format!("{ADD_TO_BOTH} ROLLBACK; {ADD_TO_BOTH} COMMIT"));
        assert_eq!(version("a"), version("b"), "{pragma}");
        assert_eq!(values(&writer), [count; 2]);
    }
    pause();
}
