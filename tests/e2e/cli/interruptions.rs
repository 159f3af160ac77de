//! Commands that are told to stop leave nothing behind.

use std::{
    fs,
    io::Write,
    os::unix::process::ExitStatusExt,
    process::{Child, Command, Stdio},
};

use eeva_client::Commit;
use rustix::process::{Pid, Signal, kill_process};

use crate::support::client::*;

fn start(command: &mut Command) -> Child {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap()
}

/// Returns what the command printed.
fn interrupt(mut child: Child, signal: Signal) -> String {
    let _open_input = child.stdin.take();
    kill_process(Pid::from_child(&child), signal).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.signal(), Some(signal.as_raw()));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn an_import_that_waits_for_input_drops_its_table() {
    let server = Server::start(&[]);
    let client = server.client();
    for signal in [Signal::INT, Signal::TERM] {
        let mut import = start(&mut server.command("import - --table t"));
        import.stdin.as_mut().unwrap().write_all(&vec![1; 3 << 20]).unwrap();
        assert_eq!(client.tables().unwrap().len(), 1);
        interrupt(import, signal);
        assert_eq!(client.tables().unwrap(), []);
    }
}

#[test]
fn files_appear_whole_or_not_at_all() {
    let server = Server::start(&[]);
    let client = server.client();
    let table = client.create_table("t").unwrap().id;
    client.commit(Commit::new().resize(table, 1 << 20).clone()).unwrap();
    let mut generate = eeva();
    generate.args(["sim", "generate", "get-only", "--queries", "999999999", "--out"]);
    for mut command in [generate, server.command("export --table t")] {
        let folder = tempfile::tempdir().unwrap();
        let files = || fs::read_dir(folder.path()).unwrap().count();
        let child = start(command.arg(folder.path().join("out")));
        eventually("the file is begun", || files() > 0);
        interrupt(child, Signal::INT);
        assert_eq!(files(), 0);
    }
}

#[test]
fn an_export_that_waits_for_a_silent_server_removes_its_file() {
    let server = Server::start(&[]);
    let table = server.client().create_table("t").unwrap().id;
    server.client().commit(Commit::new().resize(table, 1 << 20).clone()).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let files = || fs::read_dir(folder.path()).unwrap().count();
    let export = start(server.command("export --table t").arg(folder.path().join("out")));
    eventually("the file is begun", || files() > 0);
    kill_process(server.pid(), Signal::STOP).unwrap();
    // Lets the export use up the pages that it has received.
    std::thread::sleep(std::time::Duration::from_millis(500));
    interrupt(export, Signal::INT);
    assert_eq!(files(), 0);
}

#[test]
fn a_load_is_undone_and_a_run_reports_its_figures() {
    let server = Server::start(&[]);
    let client = server.client();
    let load = start(&mut server.command("tpcc load --warehouses 100"));
    eventually("the load has begun", || !client.tables().unwrap().is_empty());
    interrupt(load, Signal::INT);
    assert_eq!(client.tables().unwrap(), []);

    succeeds(&mut server.command("tpcc load --warehouses 1"));
    let before = client.stats().unwrap().commits;
    let run = start(&mut server.command("tpcc run --duration 10m --json"));
    eventually("the run has begun", || client.stats().unwrap().commits > before + 10);
    let report: serde_json::Value = serde_json::from_str(&interrupt(run, Signal::INT)).unwrap();
    assert!(report["transactions"].as_u64().unwrap() >= 10);
}
