//! What commands may write over, and who may read what they write.

use std::{
    fs::{self, File, Permissions},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use rustix::fs::{FlockOperation, fcntl_lock};

use crate::support::client::*;

/// Every file and folder below `folder`.
fn entries_below(folder: &Path) -> Vec<PathBuf> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            found.extend(entries_below(&path));
        }
        found.push(path);
    }
    found
}

/// A stopped server, and the folder with its `remote` and `backups`. Both were there before, and are
/// open to everybody.
fn with_remote_and_backup() -> (Server, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let [remote, backups] = ["remote", "backups"].map(|name| folder.path().join(name));
    for path in [&remote, &backups] {
        fs::create_dir(path).unwrap();
        fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    }
    let mut server = Server::start(&["--remote", remote.to_str().unwrap()]);
    table_of(&server.client(), "t", [1]);
    succeeds(server.command("backup").arg("--to").arg(&backups));
    assert!(server.stop().success());
    (server, folder)
}

#[test]
fn every_command_needs_replace_for_a_file_that_exists() {
    let (server, ..) = with_table([1]);
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("trace"), "op,table,page\nget,1,1\n").unwrap();
    let command = |line: &str| {
        let mut command = eeva();
        command.args(line.split(' ')).env("EEVA_SERVER", &server.address).current_dir(&folder);
        command
    };
    for (line, name, is_quick) in [
        ("export out --table t", "out", true),
        ("sim generate get-only --queries 9 --out out", "out", true),
        ("sim run trace --plot out.svg", "out.svg", true),
        ("sim paper --out .", "tables.md", false),
        ("tpcc compare", "tpcc-compare.svg", false),
    ] {
        let path = folder.path().join(name);
        fs::write(&path, "only copy").unwrap();
        fails(&mut command(line), "add --replace");
        let reader = File::open(&path).unwrap();
        fails(command(line).arg("--replace"), "has it open");
        drop(reader);
        assert_eq!(fs::read(&path).unwrap(), b"only copy", "{line}");
        if is_quick {
            succeeds(command(line).arg("--replace"));
            assert_ne!(fs::read(&path).unwrap(), b"only copy", "{line}");
        }
    }
}

#[test]
fn a_file_with_any_kind_of_lock_is_not_replaced() {
    let (server, ..) = with_table([1]);
    // The holder uses another name, so only its lock gives it away, as on another machine.
    let [path, other_name] = ["out", "other"].map(|name| server.scratch(name));
    fs::write(&path, "only copy").unwrap();
    fs::hard_link(&path, &other_name).unwrap();
    let locks: [fn(&File); 2] = [
        |file| file.lock_shared().unwrap(),
        |file| fcntl_lock(file, FlockOperation::LockShared).unwrap(),
    ];
    for lock in locks {
        let holder = File::open(&other_name).unwrap();
        lock(&holder);
        fails(server.command("export --table=t --replace").arg(&path), "has it locked");
    }
    assert_eq!(fs::read(&path).unwrap(), b"only copy");
}

#[test]
fn no_file_of_a_store_a_remote_or_a_backup_is_written() {
    let (stopped, folder) = with_remote_and_backup();
    let (server, ..) = with_table([2]);
    let export = || server.command("export --table=t --replace");
    let link = server.scratch("link");
    std::os::unix::fs::symlink(server.data_dir().join("eeva.data"), &link).unwrap();
    let unused = [server.data_dir().join("eeva.remote"), folder.path().join("remote/log/9")];
    let folders = [server.data_dir(), stopped.data_dir(), folder.path().to_owned()];
    let files = folders.iter().flat_map(|top| entries_below(top)).filter(|path| path.is_file());
    let files: Vec<_> = files.chain(unused).chain([link]).collect();
    assert!(files.len() > 12, "{files:?}");
    for path in files {
        fails(export().arg(path), "belongs to a store");
    }
    succeeds(export().arg(folder.path().join("backups/shop.db")));
}

#[test]
fn only_the_owner_can_read_a_remote_a_backup_or_an_export() {
    let (mut server, folder) = with_remote_and_backup();
    let [remote, backups] = ["remote", "backups"].map(|name| folder.path().join(name));
    let made = [&remote, &backups, &server.data_dir()].map(|top| entries_below(top)).concat();
    let assert_private = |path: &PathBuf| {
        assert_eq!(fs::metadata(path).unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    };
    assert!(made.len() > 12, "{made:?}");
    for path in &made {
        assert_private(path);
    }
    server.restart();
    let export = server.scratch("export");
    succeeds(server.command("export --table=t").arg(&export));
    assert_private(&export);
}
