//! Paths and URLs, as flags, variables and the config file give them.

use std::fs;

use crate::support::grpc::*;

#[test]
fn a_tilde_is_the_home_folder_unless_a_folder_of_that_name_has_the_path() {
    let home = tempfile::tempdir().unwrap();
    let here = tempfile::tempdir().unwrap();
    fs::write(home.path().join("tokens"), "s3cret").unwrap();
    let settings = "data-dir = '~/store'\nremote = '~/remote'\ntoken-file = '~/tokens'";
    fs::write(home.path().join("eeva.toml"), settings).unwrap();
    let flags = ["--config=~/eeva.toml", "--listen=unix:~/socket"];
    let _server = Server::start_in(tempfile::tempdir().unwrap(), &flags, |command| {
        command.env_remove("EEVA_DATA_DIR").env("HOME", home.path()).current_dir(&here);
    });
    let command = |words: &[&str]| {
        let mut command = eeva();
        command.env("EEVA_SERVER", "unix:~/socket").env("EEVA_CLIENT_TOKEN_FILE", "~/tokens");
        command.args(words).env("HOME", home.path()).current_dir(&here);
        command
    };
    let back_up = |target| command(&["backup", "--to", target]).output().unwrap().status.success();
    assert!(back_up("~/backups"));
    for made in ["store/eeva.remote", "remote/writers", "backups/manifests"] {
        assert!(home.path().join(made).exists(), "{made}");
    }
    assert_eq!(fs::read_dir(&here).unwrap().count(), 0);

    assert!(back_up("./~/backups"));
    let message = failure_of(&mut command(&["backup", "--to", "~/backups"]));
    assert!(message.contains("./~/backups"), "{message}");
}

#[test]
fn no_command_takes_a_variable_or_a_remote_address_for_a_new_name() {
    let here = tempfile::tempdir().unwrap();
    for line in [
        "serve --listen=127.0.0.1:0 --metrics-listen=off --data-dir",
        "serve --listen=127.0.0.1:0 --metrics-listen=off --remote",
        "serve --listen=127.0.0.1:0 --metrics-listen=off --record-trace",
        "check --data-dir",
        "restore --from . --data-dir",
        "backups list --from",
        "export --table=t",
        "sim generate get-only --out",
        "sim paper --out",
        "tpcc compare --dir",
        "man --out",
    ] {
        for path in ["${STORES}/shop", "~me/shop", "me@host:/shop", "b2:bucket:shop", "s3:/b"] {
            let message = failure_of(eeva().args(line.split(' ')).arg(path).current_dir(&here));
            assert!(message.contains(&format!("./{path}")), "{line} {path}: {message}");
        }
    }
    assert_eq!(fs::read_dir(&here).unwrap().count(), 0);
}

#[test]
fn a_restore_says_what_is_at_its_source() {
    let server = Server::start(&[]);
    let [missing, empty, backups] =
        ["missing", "empty", "backups"].map(|name| server.scratch(name));
    fs::create_dir(&empty).unwrap();
    succeeds(server.command("backup").arg("--to").arg(&backups));
    for (source, cause) in [
        (server.data_dir(), "it is a data directory"),
        (missing, "no such folder"),
        (empty, "holds no backup"),
        (backups.clone(), "it holds backups"),
    ] {
        let mut command = restore(&source, &server.scratch("restored"));
        let message = failure_of(command.args(["--at-time", "10m ago"]));
        assert!(message.contains(cause), "{message}");
        assert_eq!(message.contains("--backup-version"), source == backups, "{message}");
    }
}
