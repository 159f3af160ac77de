//! Connections that break, at every stage of a call.

use std::{fs, net::TcpListener, thread, time::Duration};

use eeva_client::{
    Bytes, Commit, Durability, Error, Options, Result, TableId, Version, blocking::Client,
};
use eeva_testkit::tcp_relay::{Fault, TcpRelay};

use crate::support::client::*;

struct Setup {
    server: Server,
    relay: TcpRelay,
    /// Goes through the relay.
    client: Client,
    table: TableId,
}

fn setup(flags: &[&str]) -> Setup {
    let server = Server::start(flags);
    let relay = TcpRelay::start(&server.address);
    let options = Options::new(&relay.address).reconnect_for(Duration::from_millis(500));
    let client = Client::connect(options).unwrap();
    let table = table_of(&client, "t", [0]);
    Setup { server, relay, client, table }
}

impl Setup {
    /// Writes 1 to page 0 on condition that it is unchanged, so that applying it twice would fail.
    /// The reply is lost. Once the server has applied it, `meanwhile` must end the connection.
    fn lose_reply(
        &mut self,
        mut commit: Commit,
        meanwhile: impl FnOnce(&mut Server, &TcpRelay),
    ) -> (Result<Version>, Version) {
        let table = self.table;
        let direct = self.server.client();
        let before = direct.read_page(table, 0).unwrap().version;
        commit.if_page_version(table, 0, before).write(table, 0, page(1));
        self.relay.inject(Fault::LoseReplies(commit.written_bytes() as usize));
        thread::scope(|scope| {
            let committing = scope.spawn(|| self.client.commit(commit));
            eventually("the commit was applied", || values(&direct, table)[0] == 1);
            let applied = direct.read_page(table, 0).unwrap().version;
            direct.commit(Commit::new()).unwrap();
            meanwhile(&mut self.server, &self.relay);
            (committing.join().unwrap(), applied)
        })
    }
}

#[test]
fn a_commit_whose_reply_is_lost_is_applied_once() {
    for pages in [0, 600] {
        let mut setup = setup(&[]);
        let commit = writing(setup.table, 0..pages);
        let (outcome, applied) =
            setup.lose_reply(commit, |server, relay| relay.switch_to(&server.address));
        assert_eq!(outcome, Ok(applied));
    }
}

#[test]
fn a_commit_whose_reply_is_lost_is_applied_once_across_a_crash() {
    let (outcome, applied) = setup(&[]).lose_reply(Commit::new(), |server, relay| {
        server.restart();
        relay.switch_to(&server.address);
    });
    assert_eq!(outcome, Ok(applied));
}

#[test]
fn a_fork_whose_reply_is_lost_is_applied_once_across_a_failover() {
    let (mut writer, remote) = with_remote();
    let replica = Server::start(&[&remote_flag(remote.path()), "--follow"]);
    let relay = TcpRelay::start(&writer.address);
    let patient = Options::new(&relay.address).reconnect_for(Duration::from_secs(60));
    let client = Client::connect(patient).unwrap();
    let direct = writer.client();
    let table = table_of(&client, "t", [1]);
    // Only the fork's own request is this long.
    let name = "n".repeat(255);
    relay.inject(Fault::LoseReplies(name.len()));
    thread::scope(|scope| {
        let forking = scope.spawn(|| client.fork(&[(table, &name)]));
        eventually("the fork was applied", || direct.table(&name).is_ok());
        let applied = direct.table(&name).unwrap();
        writer.kill();
        replica.client().promote().unwrap();
        relay.switch_to(&replica.address);
        assert_eq!(forking.join().unwrap(), Ok(vec![applied]));
    });
}

#[test]
fn an_outcome_that_cannot_be_told_is_reported_so() {
    let cause = |(outcome, _)| match outcome {
        Err(Error::OutcomeUnknown(cause)) => *cause,
        other => panic!("{other:?}"),
    };
    let server_stays_away = setup(&[]).lose_reply(Commit::new(), |_, relay| relay.switch_to(""));
    assert!(matches!(cause(server_stays_away), Error::Unavailable(_)));

    let mut keyless = Commit::new();
    keyless.idempotency_key(Bytes::new());
    let not_resent =
        setup(&[]).lose_reply(keyless, |server, relay| relay.switch_to(&server.address));
    assert!(matches!(cause(not_resent), Error::Unavailable(_)));

    let mut forgetful = setup(&["--idempotency-keys", "2"]);
    let table = forgetful.table;
    let key_forgotten = forgetful.lose_reply(Commit::new(), |server, relay| {
        let other = server.client();
        for _ in 0..8 {
            assert!(other.commit(writing(table, [1])).is_ok());
        }
        relay.switch_to(&server.address);
    });
    assert!(cause(key_forgotten).to_string().contains("key"));
}

#[test]
fn a_commit_cut_on_its_way_is_sent_again() {
    let Setup { server: _server, relay, client, table } = setup(&[]);
    for (round, (pages, cut_after)) in (1..).zip([(2, 1), (2, 9000), (600, 100), (600, 3 << 20)]) {
        relay.inject(Fault::CutRequests(cut_after));
        client.commit(writing(table, vec![round; pages])).unwrap();
        assert_eq!(values(&client, table), vec![round; pages]);
        assert_eq!(relay.connections() as u64, 1 + round);
    }
}

#[test]
fn a_scan_goes_on_where_it_was_cut() {
    let Setup { server, relay, client, .. } = setup(&[]);
    let table = table_of(&server.client(), "long", 0..1000);
    let snapshot = client.snapshot().unwrap();
    server.client().commit(writing(table, vec![0; 1000])).unwrap();
    relay.inject(Fault::CutReplies(5 << 20));
    let pages = snapshot.scan(table, ..).flat_map(|batch| batch.unwrap().pages);
    assert!(pages.map(|page| value(&page.data)).eq(0..1000));
    assert_eq!(relay.connections(), 2);
}

#[test]
fn a_scan_outlasts_a_restart_unless_its_table_has_changed() {
    // More than the connection's buffers hold.
    const PAGES: u64 = 8000;
    let mut server = Server::start(&[]);
    let client = server.client();
    let unchanged = table_of(&client, "unchanged", 0..PAGES);
    let fork = |name| client.fork(&[(unchanged, name)]).unwrap()[0].id;
    let [changed, rolled_back] = ["changed", "rolled back"].map(fork);
    // A copy from before the last commit stands for a crash that loses a buffered one.
    assert!(server.stop().success());
    let files =
        ["eeva.data", "eeva.log"].map(|name| (server.data_dir().join(name), server.scratch(name)));
    for (file, copy) in &files {
        fs::copy(file, copy).unwrap();
    }
    server.restart();
    client.commit(writing(rolled_back, [7])).unwrap();
    let mut scans = [unchanged, changed, rolled_back].map(|table| client.scan(table, ..));
    let firsts = scans.each_mut().map(|scan| scan.next().unwrap().unwrap().pages.len());
    server.kill();
    for (file, copy) in &files {
        fs::rename(copy, file).unwrap();
    }
    server.restart();
    client.commit(Commit::new().write(changed, PAGES - 1, page(0)).clone()).unwrap();
    let [whole, torn @ ..] = scans
        .map(|scan| scan.map(|batch| batch.map(|batch| batch.pages.len())).sum::<Result<usize>>());
    assert_eq!(whole, Ok(PAGES as usize - firsts[0]));
    assert!(torn.iter().all(|scan| matches!(scan, Err(Error::SnapshotExpired(_)))), "{torn:?}");
}

#[test]
fn a_restart_while_idle_is_noticed_before_anything_is_sent() {
    let (mut server, client, table) = with_table([0]);
    let snapshot = client.snapshot().unwrap();
    server.restart();
    let mut keyless = writing(table, [5]);
    keyless.idempotency_key(Bytes::new());
    client.commit(keyless).unwrap();
    assert!(matches!(snapshot.read_page(table, 0), Err(Error::SnapshotExpired(_))));
    assert_eq!(values(&client, table), [5]);
}

#[test]
fn a_sync_says_once_that_a_crash_may_have_lost_buffered_commits() {
    let (mut server, client, table) = with_table([0]);
    let buffered = || {
        let mut commit = writing(table, [1]);
        commit.durability(Durability::Buffered);
        commit
    };
    client.commit(buffered()).unwrap();
    client.commit(writing(table, [2])).unwrap();
    server.restart();
    client.commit(buffered()).unwrap();
    assert_eq!(client.sync(), Ok(()));

    client.commit(buffered()).unwrap();
    server.restart();
    client.commit(writing(table, [3])).unwrap();
    assert!(matches!(client.sync(), Err(Error::OutcomeUnknown(_))));
    assert_eq!(client.sync(), Ok(()));

    client.commit_stream().unwrap().finish(buffered()).unwrap();
    server.restart();
    assert!(matches!(client.sync(), Err(Error::OutcomeUnknown(_))));
}

#[test]
fn another_store_at_the_address_is_refused() {
    let Setup { server, relay, client, table } = setup(&[]);
    let other = Server::start(&[]);
    assert_eq!(table_of(&other.client(), "t", [7]), table);
    relay.switch_to(&other.address);
    assert_eq!(client.read_page(table, 0), Err(Error::StoreChanged));
    assert_eq!(client.commit(writing(table, [1])), Err(Error::StoreChanged));
    assert_eq!(values(&other.client(), table), [7]);
    relay.switch_to(&server.address);
    assert_eq!(values(&client, table), [0]);
}

#[test]
fn a_silent_connection_misses_the_deadline_and_is_replaced() {
    let Setup { server: _server, relay, table, .. } = setup(&[]);
    let options = Options::new(&relay.address).connect_timeout(Duration::from_secs(2));
    let client = Client::connect(options).unwrap();
    let timeout = Duration::from_millis(100);
    client.read_page(table, 0).unwrap();
    relay.inject(Fault::LoseReplies(0));
    let late = client.with_timeout(timeout).read_page(table, 0);
    assert_eq!(late, Err(Error::DeadlineExceeded(timeout)));
    assert_eq!(values(&client, table), [0]);
    assert_eq!(relay.connections(), 3);
}

#[test]
fn an_attempt_to_connect_does_not_outlive_its_runtime() {
    let server = Server::start(&[]);
    let relay = TcpRelay::start(&server.address);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let client = runtime().block_on(eeva_client::Client::connect(&relay.address)).unwrap();
    relay.switch_to(&silent.local_addr().unwrap().to_string());
    let cancelled =
        async { tokio::time::timeout(Duration::from_millis(50), client.tables()).await };
    assert!(runtime().block_on(cancelled).is_err());
    relay.switch_to(&server.address);
    assert_eq!(runtime().block_on(client.tables()), Ok(Vec::new()));
}

#[test]
fn a_streamed_repeat_of_a_forgotten_key_is_in_doubt() {
    let Setup { server: _server, relay: _relay, client, table } =
        setup(&["--idempotency-keys", "2"]);
    for _ in 0..8 {
        assert!(client.commit(writing(table, [1])).is_ok());
    }
    let mut repeat = writing(table, [2]);
    repeat.idempotency_key("mine").resend_after(Version(1));
    let outcome = client.commit_stream().unwrap().finish(repeat);
    assert!(matches!(outcome, Err(Error::OutcomeUnknown(_))), "{outcome:?}");
}
