//! Imports and exports beside SQLite's `-wal` and `-journal` files.

use std::{fs, os::unix::fs::symlink};

use rustix::fs::{FlockOperation, fcntl_lock};

use crate::support::client::*;

#[test]
fn a_database_with_part_of_itself_elsewhere_is_refused() {
    let server = Server::start(&[]);
    let [database, link] = ["shop.db", "link.db"].map(|name| server.scratch(name));
    let contents = [&b"SQLite format 3\0"[..], &[7; 8176]].concat();
    fs::write(&database, &contents).unwrap();
    symlink(&database, &link).unwrap();
    let import = |table: &str| server.command(&format!("import --table {table}"));
    let export = || server.command("export --replace --table whole");

    succeeds(import("whole").arg(&database));

    for name in ["shop.db-wal", "shop.db-journal"] {
        fs::write(server.scratch(name), [9; 512]).unwrap();
        assert!(failure_of(export().arg(server.scratch(name))).contains("SQLite uses that"));
        for path in [&database, &link] {
            assert!(failure_of(import(name).arg(path)).contains(name));
            assert!(failure_of(export().arg(path)).contains(name));
        }
        let input = fs::File::open(&database).unwrap();
        assert!(failure_of(import(name).arg("-").stdin(input)).contains(name));
        // As `journal_mode=PERSIST` leaves it.
        fs::write(server.scratch(name), [0; 512]).unwrap();
        succeeds(import(name).arg(&database));
        fs::remove_file(server.scratch(name)).unwrap();
    }
    let writer = fs::File::options().write(true).open(&database).unwrap();
    fcntl_lock(&writer, FlockOperation::LockExclusive).unwrap();
    assert!(failure_of(import("locked").arg(&database)).contains("is writing to it"));
    drop(writer);

    fs::write(server.scratch("shop.db-journal"), []).unwrap();
    succeeds(export().arg(&database));
    assert_eq!(fs::read(&database).unwrap(), contents);
}
