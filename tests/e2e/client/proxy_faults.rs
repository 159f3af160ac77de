//! What proxies do to a client, one thing at a time.

use std::time::Duration;

use eeva_client::{
    Access, Client, Commit, ConditionKind, Error, Options, PageNo, Result, TableId, Version,
};
use eeva_testkit::{
    eventually_async,
    grpc_relay::{Fault, GrpcRelay, Step},
};
use h2::Reason;
use tonic::Code;

use crate::support::client::*;

const FOR_EVER: Duration = Duration::from_secs(3600);
const LARGE_COMMIT_PAGES: u64 = 1100;

struct Setup {
    _server: Server,
    relay: GrpcRelay,
    /// Goes through the relay.
    client: Client,
    direct: Client,
    /// Each of its 100 pages holds its number.
    table: TableId,
}

async fn setup(drops_trailers: bool) -> Setup {
    let server = Server::start(&[]);
    let relay = GrpcRelay::start(&server.address).await;
    if drops_trailers {
        relay.drop_trailers();
    }
    let options = Options::new(&relay.address).reconnect_for(Duration::from_secs(1));
    let client = Client::connect(options.connect_timeout(Duration::from_secs(2))).await.unwrap();
    let direct = Client::connect(&server.address).await.unwrap();
    let table = direct.create_table("t").await.unwrap().id;
    client.commit(writing(table, 0..100)).await.unwrap();
    Setup { _server: server, relay, client, direct, table }
}

async fn scanned(client: &Client, table: TableId) -> Result<Vec<u64>> {
    let mut scan = client.scan(table, ..);
    let mut values = Vec::new();
    while let Some(batch) = scan.next().await? {
        values.extend(batch.pages.iter().map(|page| value(&page.data)));
    }
    Ok(values)
}

/// `Pipeline` and `Scan` are framed by hand, and the other methods are tonic's.
#[tokio::test(flavor = "multi_thread")]
async fn a_status_that_a_proxy_makes_up_is_not_the_calls_on_either_path() {
    for drops_trailers in [false, true] {
        let Setup { _server, relay, client, direct, table } = setup(drops_trailers).await;
        for code in (0..=16).map(Code::from) {
            let forge = |method| relay.once(method, Step::Reply, &[Fault::Status(code)]);
            let also_in_parts = matches!(code, Code::Ok | Code::Aborted | Code::ResourceExhausted);
            let sizes = [("Pipeline", 100), ("CommitInParts", LARGE_COMMIT_PAGES)];
            for (method, pages) in sizes.into_iter().take(if also_in_parts { 2 } else { 1 }) {
                let before = direct.table("t").await.unwrap().version;
                let mut commit = writing(table, 0..pages);
                commit.if_table_version(table, before);
                forge(method);
                assert_eq!(client.commit(commit).await.unwrap().0, before.0 + 1, "{code:?}");
            }
            forge("Scan");
            let values = scanned(&client, table).await.unwrap();
            assert!(values.into_iter().eq(0..LARGE_COMMIT_PAGES), "{code:?}");
            forge("ListTables");
            assert_eq!(client.tables().await, direct.tables().await, "{code:?}");
        }
        // HAProxy says REFUSED_STREAM when it loses a reply.
        for fault in [Fault::Status(Code::ResourceExhausted), Fault::Reset(Reason::REFUSED_STREAM)]
        {
            let name = format!("{fault:?}");
            let lose_reply = |method| relay.once(method, Step::Reply, &[fault]);
            let before = direct.current_info().await.unwrap().version;
            lose_reply("CreateTable");
            let created = client.create_table(&name).await.unwrap().id;
            lose_reply("RenameTable");
            client.rename_table(created, "renamed").await.unwrap();
            lose_reply("Fork");
            client.fork_replacing(&[(table, "renamed")]).await.unwrap();
            lose_reply("DropTable");
            client.drop_table(created).await.unwrap();
            lose_reply("CreateNamedSnapshot");
            client.create_snapshot(&name).await.unwrap();
            lose_reply("DropNamedSnapshot");
            client.drop_snapshot(&name).await.unwrap();
            assert_eq!(direct.current_info().await.unwrap().version.0, before.0 + 6);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_servers_own_refusals_get_through_on_either_path() {
    for drops_trailers in [false, true] {
        let Setup { _server, relay: _relay, client, table, .. } = setup(drops_trailers).await;
        for pages in [1, LARGE_COMMIT_PAGES] {
            let mut commit = writing(table, 0..pages);
            commit.if_page_count(table, 7).if_page_version(table, 3, Version(0));
            let error = client.commit(commit).await.unwrap_err();
            let conflict = error.conflict().unwrap();
            if !drops_trailers {
                let has = |kind, expected| {
                    conflict
                        .failed
                        .iter()
                        .any(|failed| (failed.kind, failed.expected) == (kind, expected))
                };
                assert!(
                    has(ConditionKind::PageCount, 7)
                        && has(ConditionKind::PageVersion(PageNo(3)), 0)
                );
                assert_eq!(conflict.count, 2);
            }
        }
        assert!(matches!(client.create_table("t").await, Err(Error::AlreadyExists(_))));
        assert!(matches!(scanned(&client, TableId(9)).await, Err(Error::NotFound(_))));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_drained_connection_keeps_its_lease_and_its_upload_and_then_closes() {
    let Setup { _server, relay, client, direct, table } = setup(false).await;
    let lease = client.lease(table, FOR_EVER);
    let rival = direct.lease(table, FOR_EVER);
    assert!(lease.acquire(Duration::ZERO).await.unwrap().is_some());
    let mut upload = client.commit_stream().await.unwrap();
    relay.once("CommitInParts", Step::Opening, &[Fault::Drain]);
    for number in 100..700 {
        upload.write(table, number, page(number)).await.unwrap();
    }
    while relay.accepted() == 1 {
        client.tables().await.unwrap();
    }
    assert_eq!(rival.acquire(Duration::from_millis(600)).await, Ok(None));
    assert!(lease.acquire(Duration::ZERO).await.unwrap().is_some());
    upload.finish(Commit::new()).await.unwrap();
    assert!(scanned(&direct, table).await.unwrap().into_iter().eq(0..700));
    lease.release().await;
    assert!(rival.acquire(Duration::ZERO).await.unwrap().is_some());
    eventually_async("one connection is left", || relay.open_connections() == 1).await;

    // A client that does nothing more lets go too.
    relay.once("Pipeline", Step::Request, &[Fault::Drain]);
    client.read_page(table, 699).await.unwrap();
    eventually_async("no connection is left", || relay.open_connections() == 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_outlives_the_pipeline_beside_it() {
    let Setup { _server, relay, client, direct, table } = setup(false).await;
    let mut upload = client.commit_stream().await.unwrap();
    for number in 0..600 {
        upload.write(table, number, page(7)).await.unwrap();
        if number == 500 {
            relay.once("Pipeline", Step::Request, &[Fault::Reset(Reason::INTERNAL_ERROR)]);
            client.read_page(table, 0).await.unwrap();
        }
    }
    upload.finish(Commit::new()).await.unwrap();
    assert_eq!((scanned(&direct, table).await.unwrap(), relay.accepted()), (vec![7; 600], 2));
}

#[tokio::test(flavor = "multi_thread")]
async fn silence_before_or_behind_the_proxy_costs_no_failure() {
    let survive = async |setup: Setup, method, fault| {
        let Setup { _server, relay, client, table, .. } = setup;
        relay.once(method, Step::Reply, &[fault]);
        let version = client.commit(writing(table, [0])).await.unwrap();
        assert!(scanned(&client, table).await.unwrap().into_iter().eq(0..100));
        assert_eq!((client.table("t").await.unwrap().version, relay.accepted()), (version, 2));
    };
    // Starting a server blocks this task, so no call may be under way meanwhile.
    let [first, second, third] = [setup(false).await, setup(false).await, setup(false).await];
    tokio::join!(
        survive(first, "Pipeline", Fault::Freeze(FOR_EVER)),
        survive(second, "Scan", Fault::Freeze(FOR_EVER)),
        survive(third, "Pipeline", Fault::Delay(FOR_EVER)),
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_call_that_is_only_slow_keeps_its_connection() {
    let Setup { _server, relay, client, direct, table } = setup(false).await;
    let holder = direct.lease(table, FOR_EVER);
    holder.acquire(Duration::ZERO).await.unwrap();
    assert_eq!(client.lease(table, FOR_EVER).acquire(Duration::from_secs(6)).await, Ok(None));
    assert_eq!(relay.accepted(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn calls_share_their_attempts_to_connect_and_the_error_names_the_proxy() {
    let Setup { _server, relay, client, table, .. } = setup(false).await;
    let snapshot = client.snapshot().await.unwrap();
    relay.inject_with(|_, _| vec![Fault::Http(502)]);
    let reads = (0..64).map(|_| client.read(table, &[0], Access::Get));
    for read in futures::future::join_all(reads).await {
        let message = read.unwrap_err().to_string();
        assert!(message.contains("a proxy cannot reach the server"), "{message}");
        assert!(!message.contains("need TLS"), "{message}");
    }
    assert!(relay.accepted() < 40, "{} connections", relay.accepted());

    // What was dropped during the outage is closed after it.
    drop(snapshot);
    relay.inject_with(|_, _| Vec::new());
    client.read_page(table, 0).await.unwrap();
    eventually_async("the snapshot is closed", || _server.metric("eeva_open_snapshots") == 0.0)
        .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_limit_on_the_body_is_named() {
    let Setup { _server, relay, client, table, .. } = setup(false).await;
    relay.inject_with(|method, step| match (method, step) {
        ("Pipeline", Step::Request) => vec![Fault::Reset(Reason::INTERNAL_ERROR)],
        ("CommitInParts", Step::Opening) => vec![Fault::Http(413)],
        _ => Vec::new(),
    });
    for pages in [LARGE_COMMIT_PAGES, 1] {
        let message = client.commit(writing(table, 0..pages)).await.unwrap_err().to_string();
        assert!(message.contains("client_max_body_size"), "{message}");
    }
}

#[test]
fn a_blocking_upload_survives_a_drain_between_any_two_writes() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let Setup { _server, relay, table, .. } = runtime.block_on(setup(false));
    let client = eeva_client::blocking::Client::connect(&relay.address).unwrap();
    for drain_at in [0, 150, 280] {
        let mut upload = client.commit_stream().unwrap();
        for number in 0..300 {
            if number == drain_at {
                relay.drain_all();
                // The GOAWAY arrives while the client's runtime is not running.
                std::thread::sleep(Duration::from_millis(100));
            }
            upload.write(table, number, page(1000 * (drain_at + 1) + number)).unwrap();
        }
        upload.finish(Commit::new()).unwrap();
        let written: Vec<_> = (0..300).map(|number| 1000 * (drain_at + 1) + number).collect();
        assert_eq!(values(&client, table), written);
    }
}

/// nginx acknowledges each request by itself, which must not count as a reply from the server.
#[tokio::test(flavor = "multi_thread")]
async fn impatient_calls_do_not_stay_on_a_stream_that_is_silent_behind_the_proxy() {
    let Setup { _server, relay, client, table, .. } = setup(false).await;
    relay.once("Pipeline", Step::Reply, &[Fault::Delay(FOR_EVER)]);
    let impatient = client.with_timeout(Duration::from_millis(500));
    for _ in 0..60 {
        relay.send_settings();
        if impatient.read_page(table, 0).await.is_ok() {
            return;
        }
    }
    panic!("the connection was never replaced");
}
