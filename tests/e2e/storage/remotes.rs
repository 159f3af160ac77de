//! A folder as the remote. The crate `eeva-remote` has the tests of every fault.

use std::{
    fs,
    process::Command,
    time::{Duration, SystemTime},
};

use eeva_proto::*;
use eeva_testkit::eventually_async;
use tonic::Code;

use crate::support::grpc::*;

#[tokio::test]
async fn a_second_server_is_the_same_store_and_the_first_exits_with_3() {
    let remote = tempfile::tempdir().unwrap();
    let flags = [&*remote_flag(remote.path()), "--local-size=1MiB", "--pool-size=1MiB"];
    let (mut first, mut old) = filled(&flags, 1000).await;
    let keyed = CommitRequest { idempotency_key: "key".into(), ..writing([7], 2) };
    let version = old.commit(keyed.clone()).await.unwrap().into_inner().version;
    let expected = contents(&mut old).await;
    let time = SystemTime::now();

    let second = Server::start(&flags);
    let mut new = stub(&second).await;
    // The first server has handed over, and may have closed its connections already.
    old.commit(writing([0], 3)).await.unwrap_err();
    assert_eq!(first.wait().code(), Some(3));
    assert_eq!(new.commit(keyed).await.unwrap().into_inner().version, version);
    assert!(contents(&mut new).await == expected);

    new.commit(writing(0..10, 4)).await.unwrap();
    let time = humantime::format_rfc3339(time);
    for point in [format!("--at-version={version}"), format!("--at-time={time}")] {
        assert!(contents_of(&restored(remote.path(), &[&point])).await == expected);
    }
    let too_early =
        failure_of(restore(remote.path(), &second.scratch("x")).arg("--at-time=1h ago"));
    assert!(too_early.contains("history begins"), "{too_early}");
}

#[tokio::test]
async fn a_replaced_writer_does_not_refuse_the_resend_of_a_commit_that_its_successor_has_applied() {
    let remote = tempfile::tempdir().unwrap();
    let flag = remote_flag(remote.path());
    // At that address, the second server can't tell the first that it is fenced.
    let (_first, mut old) = filled(&[&flag, "--advertise=unix:/nowhere"], 1).await;
    let second = Server::start(&[&flag]);
    let mut new = stub(&second).await;
    let version = new.commit(writing([0], 2)).await.unwrap().get_ref().version;
    let conditions = vec![Condition { table: 1, page: Some(0), version }];
    let commit = CommitRequest { conditions, idempotency_key: "key".into(), ..writing([0], 3) };
    new.commit(commit.clone()).await.unwrap();

    let resend = CommitRequest { resend_after: Some(0), ..commit };
    assert_status(old.commit(resend.clone()).await, Code::Unavailable, "");
    let other = CommitRequest { idempotency_key: "other".into(), ..resend };
    assert_status(new.commit(other).await, Code::Aborted, "");
}

#[tokio::test]
async fn a_missing_object_costs_its_own_pages() {
    let remote = tempfile::tempdir().unwrap();
    let (mut server, mut first) = filled(&[&remote_flag(remote.path())], 2).await;
    succeeds(&mut server.command("compact"));
    first.commit(writing([1], 2)).await.unwrap();
    assert!(server.stop().success());
    fs::remove_dir_all(remote.path().join("packs")).unwrap();

    let server = Server::start(&[&remote_flag(remote.path())]);
    let mut second = stub(&server).await;
    assert_status(stamps(&mut second, [0]).await, Code::DataLoss, "page 0");
    assert_eq!(stamps(&mut second, [1]).await.unwrap(), [2]);
    assert_eq!(server.metric("eeva_remote_damaged_objects"), 1.0);
    let report = eeva().args(["check", &remote_flag(remote.path())]).output().unwrap();
    assert!(!report.status.success());
    assert!(String::from_utf8(report.stdout).unwrap().contains("table table (id 1), pages 0\n"));
}

#[tokio::test]
async fn reads_that_wait_for_the_remote_leave_the_memory_to_those_that_are_cached() {
    let remote = tempfile::tempdir().unwrap();
    let (mut server, _) = filled(&[&remote_flag(remote.path())], 500).await;
    succeeds(&mut server.command("compact"));
    assert!(server.stop().success());
    // Opening a pipe that nobody writes to hangs.
    for entry in fs::read_dir(remote.path().join("packs")).unwrap() {
        let pack = entry.unwrap().path();
        fs::remove_file(&pack).unwrap();
        succeeds(Command::new("mkfifo").arg(pack));
    }
    let server = Server::start(&[&remote_flag(remote.path())]);
    let mut cached = stub(&server).await;
    cached.commit(writing(500..1000, 2)).await.unwrap();
    let mut misses = Vec::new();
    for _ in 0..20 {
        let mut stub = stub(&server).await;
        misses.push(tokio::spawn(async move { stamps(&mut stub, 0..500).await }));
    }
    eventually_async("the remote is down", || server.metric("eeva_remote_down") != 0.0).await;
    assert_eq!(stamps(&mut cached, 500..1000).await.unwrap(), [2; 500]);
    assert!(server.metric("eeva_message_memory_bytes") < 8e6);
}

async fn serving(server: &Server) -> [bool; 3] {
    let mut health = HealthClient::new(channel(server).await);
    let mut answers = Vec::new();
    for service in ["", "eeva.v1.PageService", "eeva.v1.Writer"].map(String::from) {
        let reply = health.check(HealthCheckRequest { service }).await.unwrap();
        answers.push(reply.get_ref().status() == ServingStatus::Serving);
    }
    answers.try_into().unwrap()
}

#[tokio::test]
async fn health_names_the_writer_and_drops_a_replica_that_is_too_far_behind() {
    let folder = tempfile::tempdir().unwrap();
    let remote = folder.path().join("remote");
    let away = folder.path().join("away");
    let (mut writer, _) = filled(&[&remote_flag(&remote)], 1).await;
    let replica = Server::start(&[&remote_flag(&remote), "--follow", "--max-lag=1s"]);
    let await_health = async |expected| {
        while serving(&replica).await != expected {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    assert_eq!(serving(&writer).await, [true; 3]);
    assert_eq!(serving(&Server::start(&[])).await, [true; 3]);
    await_health([true, true, false]).await;

    writer.kill();
    fs::rename(&remote, &away).unwrap();
    await_health([false; 3]).await;
    assert!(replica.metric("eeva_replica_lag_seconds") > 1.0);
    fs::rename(&away, &remote).unwrap();
    await_health([true, true, false]).await;
    stub(&replica).await.promote(PromoteRequest {}).await.unwrap();
    await_health([true; 3]).await;
}

#[tokio::test]
async fn a_least_version_is_waited_for_within_the_calls_deadline() {
    let remote = tempfile::tempdir().unwrap();
    let (_writer, mut writes) = filled(&[&remote_flag(remote.path())], 1).await;
    let replica = Server::start(&[&remote_flag(remote.path()), "--follow"]);
    let mut reads = stub(&replica).await;
    let least_version = writes.commit(writing([0], 2)).await.unwrap().get_ref().version + 1;
    let read = ReadRequest { least_version, ..reading([0]) };

    let mut hurried = tonic::Request::new(read.clone());
    hurried.set_timeout(Duration::from_millis(50));
    let code = reads.read(hurried).await.unwrap_err().code();
    assert!(matches!(code, Code::DeadlineExceeded | Code::Cancelled), "{code:?}");
    let (reply, _) = tokio::join!(reads.read(read), writes.commit(writing([0], 3)));
    assert_eq!(stamp_of(&reply.unwrap().get_ref().pages[0]), 3);
    let refused = writes.await_log(AwaitLogRequest::default()).await;
    assert_status(refused, Code::FailedPrecondition, "not that writer");
}

/// Whether each kind of call that shows the latest state is answered, at once and with success.
async fn answered(stub: &Stub) -> [bool; 9] {
    async fn is_answered<T>(call: impl Future<Output = Result<T, tonic::Status>>) -> bool {
        matches!(tokio::time::timeout(Duration::from_secs(4), call).await, Ok(Ok(_)))
    }
    let [mut a, mut b, mut c, mut d, mut e, mut f, mut g, mut h, mut i] =
        [(); 9].map(|()| stub.clone());
    let reads = tokio_stream::once(piped(pipeline_request::Call::Read(reading([0]))));
    let answers = tokio::join!(
        is_answered(a.read(reading([0]))),
        is_answered(async { b.pipeline(reads).await?.into_inner().message().await }),
        is_answered(async { c.scan(scanning()).await?.into_inner().message().await }),
        is_answered(async { d.watch(WatchRequest::default()).await?.into_inner().message().await }),
        is_answered(e.begin(BeginRequest::default())),
        is_answered(f.open_snapshot(OpenSnapshotRequest::default())),
        is_answered(g.get_table(GetTableRequest { name: "table".into(), ..Default::default() })),
        is_answered(h.list_named_snapshots(ListNamedSnapshotsRequest::default())),
        is_answered(i.get_usage(GetUsageRequest::default())),
    );
    answers.into()
}

#[tokio::test]
async fn a_writer_whose_folder_is_unmounted_shows_only_snapshots_unless_stale_reads_are_allowed() {
    let run = async |stale_reads: bool| {
        let folder = tempfile::tempdir().unwrap();
        let remote = folder.path().join("remote");
        let away = folder.path().join("away");
        let flags = [&*remote_flag(&remote), &format!("--stale-reads={stale_reads}")];
        let (_server, mut stub) = filled(&flags, 1).await;
        let opened = stub.open_snapshot(OpenSnapshotRequest::default()).await.unwrap();
        fs::rename(&remote, &away).unwrap();
        fs::create_dir(&remote).unwrap();
        tokio::time::sleep(Duration::from_millis(2100)).await;

        let mut writer = stub.clone();
        let commit = tokio::spawn(async move { writer.commit(writing(1..700, 2)).await });
        assert_eq!(answered(&stub).await, [stale_reads; 9]);
        let snapshot = opened.get_ref().snapshot;
        stub.read(ReadRequest { snapshot, ..reading([0]) }).await.unwrap();
        assert!(!commit.is_finished());

        // This fails unless the mount point is still empty.
        fs::rename(&away, &remote).unwrap();
        commit.await.unwrap().unwrap();
        assert_eq!(stamps_of(&restored(&remote, &[]), [699]).await, [2]);
    };
    tokio::join!(run(false), run(true));
}
