//! Shorthand for eeva's client and commands, with pages that hold a number.

use std::process::{Command, Output};

use eeva_client::{Commit, Options, Result, TableId, blocking::Client};
use tempfile::TempDir;

pub use super::server::*;

/// Checks that a command fails with one line that holds `cause`.
pub fn fails(command: &mut Command, cause: &str) -> Output {
    let output = command.output().unwrap();
    let message = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1), "{command:?}: {message}");
    assert!(message.contains(cause) && message.lines().count() == 1, "{message}");
    output
}

pub fn value(page: &[u8]) -> u64 {
    u64::from_le_bytes(*page.first_chunk().unwrap())
}

/// A commit that gives pages 0, 1, 2 and so on these values.
pub fn writing(table: TableId, values: impl IntoIterator<Item = u64>) -> Commit {
    let mut commit = Commit::new();
    for (number, value) in (0..).zip(values) {
        commit.write(table, number, page(value));
    }
    commit
}

pub fn table_of(client: &Client, name: &str, values: impl IntoIterator<Item = u64>) -> TableId {
    let table = client.create_table(name).unwrap().id;
    client.commit(writing(table, values)).unwrap();
    table
}

/// A server with the table `t`, and a connection to it.
pub fn with_table(values: impl IntoIterator<Item = u64>) -> (Server, Client, TableId) {
    let server = Server::start(&[]);
    let client = server.client();
    let table = table_of(&client, "t", values);
    (server, client, table)
}

/// A server with a folder as its remote, so that it retains every commit.
pub fn with_remote() -> (Server, TempDir) {
    let remote = tempfile::tempdir().unwrap();
    (Server::start(&[&remote_flag(remote.path())]), remote)
}

/// Connects until the client reads from a replica. It takes the writer if the replica is slow to answer.
pub fn on_a_replica(options: Options) -> Client {
    let options = options.prefer_replicas(true);
    let mut client = None;
    eventually("the client chooses a replica", || {
        client.insert(Client::connect(options.clone()).unwrap()).info().replica.is_some()
    });
    client.unwrap()
}

pub fn connect_as(server: &Server, token: &str) -> Result<Client> {
    Client::connect(Options::new(&server.address).token(token).unwrap())
}

pub fn values(client: &Client, table: TableId) -> Vec<u64> {
    let pages = client.scan(table, ..).flat_map(|batch| batch.unwrap().pages);
    pages.map(|page| value(&page.data)).collect()
}
