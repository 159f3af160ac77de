//! Servers that must not start.

use std::{fs, net::TcpListener, os::unix::fs::FileExt, path::Path, thread, time::Duration};

use crate::support::grpc::*;

pub fn refusal(data_dir: &Path, flags: &[&str]) -> String {
    let mut command = eeva();
    command.env("EEVA_LISTEN", "127.0.0.1:0").env("EEVA_METRICS_LISTEN", "off");
    failure_of(command.arg("serve").arg("--data-dir").arg(data_dir).args(flags))
}

#[track_caller]
pub fn assert_refused(data_dir: &Path, flags: &[&str], cause: &str) {
    let message = refusal(data_dir, flags);
    assert!(message.contains(cause), "{message}");
}

#[test]
fn a_store_that_is_in_use_or_does_not_match_is_refused() {
    let mut server = Server::start(&["--page-size", "16k"]);
    let store = server.data_dir();
    assert_refused(&store, &[], "another eeva is using");
    assert!(failure_of(eeva().arg("check").arg("--data-dir").arg(&store)).contains("another eeva"));
    assert!(server.stop().success());
    assert_refused(&store, &["--page-size", "8KiB"], "page size of 16384");

    let data = fs::File::options().write(true).open(store.join("eeva.data")).unwrap();
    for superblock in [0, 65_536] {
        data.write_all_at(&7u32.to_le_bytes(), superblock + 8).unwrap();
    }
    assert_refused(&store, &[], "format version 7");
    fs::remove_file(store.join("eeva.data")).unwrap();
    assert_refused(&store, &[], "eeva.data is missing");
}

#[test]
fn a_directory_that_holds_something_else_is_left_alone() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("thesis.tex"), "precious").unwrap();
    assert_refused(directory.path(), &[], "thesis.tex");
    assert_refused(&directory.path().join("thesis.tex"), &[], "Not a directory");
    let trace = directory.path().join("thesis.tex");
    let flags = ["--record-trace", trace.to_str().unwrap()];
    assert_refused(&directory.path().join("new"), &flags, "not a trace");
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);
    assert_eq!(fs::read_to_string(trace).unwrap(), "precious");
}

#[test]
fn bad_flags_are_refused_before_a_store_is_made() {
    let directory = tempfile::tempdir().unwrap();
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let busy = taken.local_addr().unwrap().to_string();
    for (flags, cause) in [
        (["--listen", &busy], "Address already in use"),
        (["--metrics-listen", &busy], "--metrics-listen"),
        (["--listen", "7411"], "HOST:PORT"),
        (["--listen", "0.0.0.0:0"], "--insecure"),
        (["--metrics-listen", "0.0.0.0:0"], "--insecure"),
        (["--page-size", "5000"], "4, 8, 16, 32 or 64 KiB"),
        (["--pool-size", "1k"], "the pool must hold"),
        (["--partitions", "0"], "partitions"),
        (["--policy", "lur"], "eeva-seq"),
        (["--tls-cert", "cert.pem"], "--tls-key"),
    ] {
        assert_refused(directory.path(), &flags, cause);
    }
    assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 0);
}

#[test]
fn tokens_beyond_loopback_need_tls_or_the_flag() {
    let folder = tempfile::tempdir().unwrap();
    let tokens = folder.path().join("tokens").display().to_string();
    let store = folder.path().join("store");
    fs::write(&tokens, "s3cret").unwrap();
    for flag in ["--listen=0.0.0.0:0", "--metrics-listen=0.0.0.0:0"] {
        assert_refused(&store, &[flag, "--token-file", &tokens], "has no TLS");
        assert_refused(&store, &[flag, "--allow-plaintext"], "--token-file");
        let mut server = Server::start(&[flag, "--token-file", &tokens, "--allow-plaintext"]);
        assert!(server.stop().success());
    }
}

#[test]
fn a_trace_is_not_recorded_by_two_servers_or_into_a_store() {
    let folder = tempfile::tempdir().unwrap();
    let trace = format!("--record-trace={}", folder.path().join("trace").display());
    let server = Server::start(&[&trace]);
    let store = folder.path().join("store");
    assert_refused(&store, &[&trace], "has it locked");
    let label = format!("--record-trace={}", server.data_dir().join("eeva.remote").display());
    assert_refused(&store, &[&label], "belongs to a store");
}

#[test]
fn a_start_waits_for_a_killed_server_to_let_go() {
    let folder = tempfile::tempdir().unwrap();
    let socket = format!("unix:{}", folder.path().join("socket").display());
    assert_replaces(&["--listen", &socket], |old| format!("--listen={}", old.address));
    assert_replaces(&[], |old| format!("--listen={}", old.address));
    assert_replaces(&[], |old| format!("--metrics-listen={}", old.metrics_address));
    assert_replaces(&[], |old| format!("--data-dir={}", old.data_dir().display()));
}

/// Starts a second server with a flag that asks for what the first holds, and then kills the first.
fn assert_replaces(old_flags: &[&str], shared: impl Fn(&Server) -> String) {
    let mut old = Server::start(old_flags);
    let flag = shared(&old);
    let mut new = thread::scope(|scope| {
        let new = scope.spawn(|| Server::start(&[&flag]));
        thread::sleep(Duration::from_millis(200));
        old.kill();
        new.join().unwrap()
    });
    assert!(new.stop().success(), "{flag}");
}
