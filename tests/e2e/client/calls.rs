//! Each call, while nothing goes wrong with the connection.

use std::{net::TcpListener, thread, time::Duration};

use eeva_client::{Access, Commit, Error, Options, ScanRange, TableId, Version, blocking::Client};

use crate::support::client::*;

#[test]
fn tables_come_and_go() {
    let server = Server::start(&[]);
    let client = server.client();
    let table = client.create_table("a").unwrap();
    assert!(matches!(client.create_table("a"), Err(Error::AlreadyExists(_))));
    assert!(matches!(client.create_table(""), Err(Error::InvalidArgument(_))));
    assert_eq!(client.create_table_if_missing("a").unwrap(), table);
    let renamed = client.rename_table(table.id, "b").unwrap();
    assert_eq!(client.table("b").unwrap(), renamed);
    assert!(renamed.version > table.version, "imports rely on a rename being a change");
    assert!(matches!(client.table(&"x".repeat(8 << 20)), Err(Error::InvalidArgument(_))));
    assert_eq!(client.tables().unwrap(), [renamed]);
    client.drop_table(table.id).unwrap();
    assert!(matches!(client.table("b"), Err(Error::NotFound(_))));
    assert!(client.checkpoint().unwrap() > table.version);
}

#[test]
fn refusals_are_typed_and_change_nothing() {
    let (_server, client, table) = with_table([1, 2]);
    assert!(matches!(client.read_page(table, 2), Err(Error::OutOfRange(_))));
    assert!(matches!(client.read_page(TableId(99), 0), Err(Error::NotFound(_))));
    let refusal = |adjust: &dyn Fn(&mut Commit) -> &mut Commit| {
        let mut commit = writing(table, [9]);
        adjust(&mut commit);
        client.commit(commit).unwrap_err()
    };
    let error = refusal(&|commit| commit.if_page_version(table, 1, Version(0)));
    assert!(matches!(error, Error::Conflict(_)));
    let error = refusal(&|commit| commit.if_table_version(table, Version(0)));
    assert!(matches!(error, Error::Conflict(_)));
    assert!(matches!(refusal(&|commit| commit.if_page_count(table, 3)), Error::Conflict(_)));
    let error = refusal(&|commit| commit.write(table, 1, vec![0; 7]));
    assert!(matches!(error, Error::InvalidArgument(_)));
    let huge = refusal(&|commit| commit.write(table, 1, vec![0; 8 << 20]));
    assert!(matches!(huge, Error::InvalidArgument(_)), "{huge:?}");
    assert_eq!(values(&client, table), [1, 2]);
    assert_eq!(client.stats().unwrap().conflicts, 3);
}

#[test]
fn long_reads_and_large_commits_stay_atomic() {
    let server = Server::start(&[]);
    let client = server.client();
    let count =
        client.info().max_pages_per_read.max(client.info().max_message_bytes / PAGE_BYTES) + 9;
    let table = table_of(&client, "t", vec![0; count]);
    let numbers: Vec<_> = (0..count as u64).rev().collect();
    thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let client = server.client();
            (1..=4)
                .try_for_each(|round| client.commit(writing(table, vec![round; count])).map(drop))
        });
        while !writer.is_finished() {
            let pages = client.read(table, &numbers, Access::Get).unwrap().pages;
            assert!(pages.iter().map(|page| &page.number).eq(&numbers));
            assert!(pages.iter().all(|page| page.data == pages[0].data));
        }
        writer.join().unwrap().unwrap();
    });
    assert_eq!(values(&client, table), vec![4; count]);
}

#[test]
fn a_streamed_commit_writes_all_or_nothing() {
    let server = Server::start(&["--max-commit-size", "4MiB"]);
    let client = server.client();
    let table = table_of(&client, "t", []);
    let streamed = |pages| {
        let mut stream = client.commit_stream()?;
        (0..pages).try_for_each(|number| stream.write(table, number, page(number)))?;
        Ok::<_, Error>(stream)
    };
    drop(streamed(300).unwrap());
    let too_large = streamed(3000).and_then(|stream| stream.finish(Commit::new()));
    assert!(matches!(too_large, Err(Error::InvalidArgument(_))), "{too_large:?}");
    let mut doomed = Commit::new();
    doomed.if_page_count(table, 1);
    assert!(matches!(streamed(300).unwrap().finish(doomed), Err(Error::Conflict(_))));
    assert_eq!(values(&client, table), [0; 0]);
    streamed(300).unwrap().finish(writing(table, [7])).unwrap();
    assert!(values(&client, table).into_iter().eq([7].into_iter().chain(1..300)));
}

#[test]
fn scans_take_ranges_and_filters() {
    let (_server, client, table) = with_table(0..6);
    let before = client.snapshot().unwrap();
    client.commit(writing(table, [10, 11])).unwrap();
    let scanned = |range: ScanRange| -> Vec<_> {
        let pages = client.scan(table, range).flat_map(|batch| batch.unwrap().pages);
        pages.map(|page| (page.number, page.data.len())).collect()
    };
    assert_eq!(scanned((4..=99).into()), [(4, PAGE_BYTES), (5, PAGE_BYTES)]);
    assert_eq!(scanned((2..2).into()), []);
    let changed = ScanRange::from(..).newer_than(before.version()).versions_only();
    assert_eq!(scanned(changed), [(0, 0), (1, 0)]);
    let mut old = before.scan(table, ..1);
    drop(before);
    assert_eq!(value(&old.next().unwrap().unwrap().pages[0].data), 0);
}

#[test]
fn dropping_a_snapshot_closes_it_without_another_call() {
    let server = Server::start(&["--max-snapshots", "2"]);
    let holder = server.client();
    let other = server.client();
    let held = [holder.snapshot().unwrap(), holder.snapshot().unwrap()];
    assert!(matches!(other.snapshot(), Err(Error::ResourceExhausted(_))));
    other.commit(Commit::new()).expect("a commit needs no snapshot");
    drop(held);
    eventually("the snapshots were closed", || other.snapshot().is_ok());
}

#[test]
fn many_calls_share_a_connection_and_some_may_be_cancelled() {
    let server = Server::start(&[]);
    let table = table_of(&server.client(), "t", 0..64);
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let client = eeva_client::Client::connect(&server.address).await.unwrap();
        let mut unread = client.scan(table, ..);
        unread.next().await.unwrap();
        let mut tasks = tokio::task::JoinSet::new();
        for number in (0..64).cycle().take(1500) {
            let client = client.clone();
            tasks.spawn(async move {
                futures::FutureExt::now_or_never(client.read_page(table, 63 - number));
                assert_eq!(value(&client.read_page(table, number).await.unwrap().data), number);
            });
        }
        tasks.join_all().await;
    });
}

#[test]
fn an_absent_or_silent_server_is_named() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let silent = Client::connect(Options::new(&address).connect_timeout(Duration::from_millis(50)));
    let expected = format!("cannot connect to {address}: no answer within 50ms");
    assert_eq!(silent.unwrap_err(), Error::Unavailable(expected));

    // Bound but not listening, so no other test can take the port.
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    fails(eeva().args(["tables", "--server", &address]), &format!("{address}: connection refused"));
}
