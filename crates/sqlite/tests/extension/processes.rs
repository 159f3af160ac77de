//! Clients that are killed, stopped or forked. Each test runs itself again as the child.

use std::{
    env,
    io::{self, BufRead, BufReader, Write},
    process::{Child, Command, Stdio},
    thread,
};

use rusqlite::ErrorCode;

use crate::support::*;

pub const CHILD_URI: &str = "CHILD_DATABASE";
const READY: &str = "the child is ready";

pub struct ChildTest(Child);

impl ChildTest {
    /// Returns once the child has called `pause`.
    pub fn start(uri: &str) -> Self {
        Self::start_with(uri, &[])
    }

    pub fn start_with(uri: &str, variables: &[(&str, &str)]) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.envs(variables.iter().copied());
        command.args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
        command.env(CHILD_URI, uri).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = Self(command.spawn().unwrap());
        let mut lines = BufReader::new(child.0.stdout.as_mut().unwrap()).lines();
        assert!(lines.any(|line| line.unwrap().ends_with(READY)), "the child failed");
        child
    }

    #[allow(unsafe_code)]
    fn signal(&self, signal: i32) {
        // SAFETY: the child has not been waited for, so the id is still its own.
        assert_eq!(unsafe { libc::kill(self.0.id() as i32, signal) }, 0);
    }

    pub fn finish(mut self) {
        assert!(self.0.wait().unwrap().success());
    }
}

impl Drop for ChildTest {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Waits until the parent calls `finish`, which closes the input.
pub fn pause() {
    println!("{READY}");
    io::stdin().read_line(&mut String::new()).unwrap();
}

#[test]
fn a_client_killed_in_mid_transaction_leaves_no_trace() {
    if let Ok(uri) = env::var(CHILD_URI) {
        let database = open(uri);
        database.run("PRAGMA cache_size = 10; BEGIN; UPDATE t SET body = 'spilled'");
        return pause();
    }
    let server = Server::start();
    let database = server.create("db", FILL);
    // Longer than this test's busy timeout, so only the disconnect can end the lease in time.
    drop(ChildTest::start(&(server.uri("db") + "&lease_timeout=10m")));
    database.run("DELETE FROM t WHERE id = 1");
    assert_eq!(database.number("SELECT sum(length(body)) FROM t"), 2_399_000);
    database.assert_intact();
}

#[test]
fn a_stopped_client_loses_its_lease_and_is_fenced() {
    if let Ok(uri) = env::var(CHILD_URI) {
        let database = open(uri);
        database.run("BEGIN IMMEDIATE; UPDATE counter SET n = n + 100");
        pause();
        assert_eq!(database.failure("COMMIT"), ErrorCode::SystemIoFailure);
        assert_logged("lease lapsed");
        return database.run("UPDATE counter SET n = n + 10");
    }
    let server = Server::start();
    let database = server.create("db", COUNTER);
    let child = ChildTest::start(&(server.uri("db") + "&lease_timeout=500ms"));
    child.signal(libc::SIGSTOP);
    database.run("UPDATE counter SET n = n + 1");
    child.signal(libc::SIGCONT);
    child.finish();
    assert_eq!(database.number(VALUE), 11);
}

#[test]
#[allow(unsafe_code)]
fn a_forked_child_gets_an_error_and_may_connect_anew() {
    if let Ok(uri) = env::var(CHILD_URI) {
        let inherited = open(&uri);
        inherited.run(COUNTER);
        // SAFETY: the other threads of this process are idle, and hold no lock that the fork needs.
        let fork = unsafe { libc::fork() };
        if fork == 0 {
            let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                assert_eq!(inherited.failure(VALUE), ErrorCode::SystemIoFailure);
                assert_logged("fork");
                drop(inherited);
                open(&uri).run("UPDATE counter SET n = n + 1");
            }));
            // SAFETY: this ends the fork without running the test harness's exit code twice.
            unsafe { libc::_exit(outcome.is_err().into()) }
        }
        let mut status = -1;
        // SAFETY: `status` is writable.
        unsafe { libc::waitpid(fork, &mut status, 0) };
        assert_eq!(status, 0);
        // With a copied random generator, this would be taken for a repeat of the fork's commit.
        inherited.run("UPDATE counter SET n = n + 10");
        return pause();
    }
    let server = Server::start();
    ChildTest::start(&server.uri("db")).finish();
    assert_eq!(server.open("db").number(VALUE), 11);
}

#[test]
#[allow(unsafe_code)]
fn a_broken_pipe_within_the_extension_does_not_kill_the_host() {
    if let Ok(uri) = env::var(CHILD_URI) {
        // SAFETY: this only restores what a C program starts with.
        unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
        let holder = open(&uri);
        let mut database = open(&uri);
        holder.run("BEGIN IMMEDIATE");
        // A socket breaks this way only in a race. The handler runs at the same place every time.
        let break_a_pipe = |_| {
            let (_, mut writer) = io::pipe().unwrap();
            writer.write(b"x").is_ok()
        };
        database.busy_handler(Some(break_a_pipe)).unwrap();
        assert_eq!(database.failure("BEGIN IMMEDIATE"), ErrorCode::DatabaseBusy);
        return pause();
    }
    let server = Server::start();
    ChildTest::start(&server.uri("db")).finish();
}

#[test]
#[allow(unsafe_code)]
fn a_killed_writers_child_does_not_keep_its_lease() {
    if let Ok(uri) = env::var(CHILD_URI) {
        let database = open(uri);
        // SAFETY: the fork only waits for the end of its input, and exits.
        unsafe {
            if libc::fork() == 0 {
                libc::read(0, [0u8].as_mut_ptr().cast(), 1);
                libc::_exit(0);
            }
        }
        database.run("BEGIN IMMEDIATE");
        return pause();
    }
    let server = Server::start();
    let mut writer = ChildTest::start(&(server.uri("db") + "&lease_timeout=10m"));
    let _keeps_the_fork_alive = writer.0.stdin.take();
    drop(writer);
    server.open("db").run(COUNTER);
}

#[test]
fn a_temporary_file_that_cannot_be_made_fails_the_transaction_whole() {
    if let Ok(uri) = env::var(CHILD_URI) {
        let database = open(uri);
        let too_large = "INSERT INTO counter VALUES (zeroblob(40e6))";
        assert_eq!(database.failure(too_large), ErrorCode::SystemIoFailure);
        assert_logged("temporary file");
        database.run("UPDATE counter SET n = n + 1");
        return pause();
    }
    let server = Server::start();
    let database = server.create("db", COUNTER);
    let missing = server.scratch("missing").display().to_string();
    ChildTest::start_with(&server.uri("db"), &[("TMPDIR", &missing)]).finish();
    assert_eq!(database.number("SELECT count(*) * sum(n) FROM counter"), 1);
    database.assert_intact();
}
