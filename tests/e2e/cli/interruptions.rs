//! Commands that are told to stop leave nothing behind.

use std::{
    fs,
    io::Write,
    os::unix::process::ExitStatusExt,
    process::{Child, Command, Stdio},
    time::Duration,
};

use eeva_testkit::grpc_relay::{Fault, GrpcRelay, Step};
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
fn files_appear_whole_or_not_at_all_even_if_the_server_is_silent() {
    let (server, _client, _) = with_table([1]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let relay = runtime.block_on(GrpcRelay::start(&server.address));
    relay.once("Scan", Step::Reply, &[Fault::Delay(Duration::from_secs(3600))]);
    let mut export = eeva();
    export.args(["export", "--table", "t", "--server", &relay.address]);
    let mut generate = eeva();
    generate.args(["sim", "generate", "get-only", "--queries", "999999999", "--out"]);
    for mut command in [generate, export] {
        let folder = tempfile::tempdir().unwrap();
        let files = || fs::read_dir(folder.path()).unwrap().count();
        let child = start(command.arg(folder.path().join("out")));
        eventually("the file is begun", || files() > 0);
        interrupt(child, Signal::INT);
        assert_eq!(files(), 0);
    }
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
