//! `Begin`, `Watch`, and what a commit can end.

use eeva_proto::{pipeline_request::Call, pipeline_response::Result as Reply, *};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Code, Streaming};

use crate::support::grpc::*;

fn since(table: u32, earlier: &BeginResponse) -> BeginRequest {
    let query = TableQuery { table, since: Some(earlier.version), ..Default::default() };
    BeginRequest { tables: vec![query], run_id: earlier.run_id, few_pages: 3, ..Default::default() }
}

async fn begin(stub: &mut Stub) -> BeginResponse {
    stub.begin(BeginRequest::default()).await.unwrap().into_inner()
}

async fn ask(stub: &mut Stub, request: BeginRequest) -> TableChanges {
    stub.begin(request).await.unwrap().into_inner().tables.remove(0)
}

fn resizing(page_counts: &[u64]) -> CommitRequest {
    let resizes =
        page_counts.iter().map(|&page_count| Resize { table: 1, page_count, ..Default::default() });
    CommitRequest { resizes: resizes.collect(), ..Default::default() }
}

fn written(changes: &TableChanges) -> Vec<(u64, u64)> {
    changes.written.iter().map(|page| (page.number, page.version)).collect()
}

fn sent(changes: &TableChanges) -> Vec<(u64, u64)> {
    changes.pages.iter().map(|page| (page.number, stamp_of(page))).collect()
}

#[tokio::test]
async fn a_begin_lists_what_changed_and_sends_it_if_that_is_little() {
    let (_server, mut stub) = filled(&[], 10).await;
    let start = begin(&mut stub).await;
    let unchanged = ask(&mut stub, since(1, &start)).await;
    let nothing = TableChanges { id: 1, ..Default::default() };
    assert_eq!(TableChanges { table: None, ..unchanged }, nothing);

    let first = commit(&mut stub, writing([7, 2], 2)).await;
    let few = ask(&mut stub, since(1, &start)).await;
    assert_eq!((written(&few), sent(&few)), (vec![(2, first), (7, first)], vec![(2, 2), (7, 2)]));

    let second = commit(&mut stub, writing([7, 8, 9], 3)).await;
    let many = ask(&mut stub, since(1, &start)).await;
    assert_eq!((many.written.len(), sent(&many), many.everything), (4, vec![], false));
    let mut request = since(1, &start);
    request.tables[0].pages = vec![0, 8, 99];
    assert_eq!(sent(&ask(&mut stub, request.clone()).await), [(8, 3), (2, 2), (7, 3), (9, 3)]);
    request.tables[0].own_commits = vec![second];
    assert_eq!(sent(&ask(&mut stub, request).await), [(2, 2)]);

    let within = BeginRequest { snapshot: start.snapshot, ..since(1, &start) };
    let reply = stub.begin(within).await.unwrap().into_inner();
    assert_eq!((reply.snapshot, reply.version), (0, start.version));
    assert_eq!(written(&reply.tables[0]), []);
}

#[tokio::test]
async fn a_begin_tells_of_truncations_forks_drops_and_restarts() {
    let (mut server, mut stub) = filled(&[], 10).await;
    let start = begin(&mut stub).await;
    commit(&mut stub, resizing(&[4, 10])).await;
    assert_eq!(ask(&mut stub, since(1, &start)).await.cut_to, Some(4));
    let truncated = begin(&mut stub).await;
    commit(&mut stub, writing([0], 2)).await;
    assert_eq!(ask(&mut stub, since(1, &truncated)).await.cut_to, None);

    let forks = vec![TableFork { table: 1, name: "fork".into() }];
    stub.fork(ForkRequest { forks, ..Default::default() }).await.unwrap();
    assert!(ask(&mut stub, since(2, &truncated)).await.everything);
    assert!(!ask(&mut stub, since(1, &truncated)).await.everything);
    let forked = begin(&mut stub).await;
    assert!(!ask(&mut stub, since(2, &forked)).await.everything);
    stub.drop_table(DropTableRequest { table: 2, ..Default::default() }).await.unwrap();
    let dropped = ask(&mut stub, since(2, &forked)).await;
    assert_eq!((dropped.id, dropped.table, dropped.everything), (2, None, true));

    let future = BeginResponse { version: forked.version + 100, ..forked.clone() };
    assert!(ask(&mut stub, since(1, &future)).await.everything);
    server.restart();
    let mut stub = self::stub(&server).await;
    assert!(ask(&mut stub, since(1, &forked)).await.everything);
    // Even a client that claims the new run is not told that nothing was truncated.
    let claims_new_run = BeginResponse { run_id: begin(&mut stub).await.run_id, ..start };
    assert!(ask(&mut stub, since(1, &claims_new_run)).await.everything);
}

#[tokio::test]
async fn a_begin_that_is_refused_leaves_no_snapshot() {
    let (server, mut stub) = filled(&[], 1).await;
    let query = |table, name: &str| TableQuery { table, name: name.into(), ..Default::default() };
    for (tables, cause) in [
        (vec![query(1, ""); 1025], "1024 tables"),
        (vec![query(1, "table")], "either"),
        (vec![query(0, "")], "either"),
        (vec![query(0, "\n")], "control character"),
        (vec![TableQuery { pages: vec![0; 129], ..query(1, "") }], "128 pages"),
        (vec![TableQuery { own_commits: vec![1; 65], ..query(1, "") }], "own_commits"),
    ] {
        let refused = stub.begin(BeginRequest { tables, ..Default::default() }).await;
        assert_status(refused, Code::InvalidArgument, cause);
    }
    let lease = Some(AcquireLeaseRequest { table: 1, ..Default::default() });
    let unary = stub.begin(BeginRequest { lease, ..Default::default() }).await;
    assert_status(unary, Code::InvalidArgument, "Pipeline");
    let release_leases = vec![ReleaseLeaseRequest::default()];
    let unary = stub.commit(CommitRequest { release_leases, ..writing([0], 2) }).await;
    assert_status(unary, Code::InvalidArgument, "Pipeline");
    assert_eq!(server.metric("eeva_open_snapshots"), 0.0);
}

struct Pipeline(mpsc::Sender<PipelineRequest>, Streaming<PipelineResponse>);

impl Pipeline {
    async fn open(stub: &mut Stub) -> Self {
        let (requests, queue) = mpsc::channel(1);
        Self(requests, stub.pipeline(ReceiverStream::new(queue)).await.unwrap().into_inner())
    }

    async fn call(&mut self, call: Call) -> Reply {
        self.0.send(PipelineRequest { id: 0, call: Some(call) }).await.unwrap();
        self.1.message().await.unwrap().unwrap().result.unwrap()
    }

    async fn begin(&mut self, claim: u64) -> BeginResponse {
        let lease = Some(AcquireLeaseRequest { table: 1, claim, ..Default::default() });
        match self.call(Call::Begin(BeginRequest { lease, ..Default::default() })).await {
            Reply::Begin(reply) => reply,
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
async fn a_commit_ends_its_claim_and_its_snapshot_whether_or_not_it_succeeds() {
    let (_server, mut stub) = filled(&[], 1).await;
    let mut pipeline = Pipeline::open(&mut stub).await;
    let ending = |claim, begun: &BeginResponse| CommitRequest {
        close_snapshot: begun.snapshot,
        release_leases: vec![ReleaseLeaseRequest { table: 1, claim }],
        open_snapshot: true,
        ..writing([0], 2)
    };
    let first = pipeline.begin(1).await;
    assert!(first.holds_lease && !pipeline.begin(2).await.holds_lease);
    let Reply::Commit(reply) = pipeline.call(Call::Commit(ending(1, &first))).await else {
        panic!()
    };
    let after = reply.snapshot.unwrap();
    assert_eq!(after.version, reply.version);
    stub.read(ReadRequest { snapshot: after.snapshot, ..reading([0]) }).await.unwrap();

    let second = pipeline.begin(2).await;
    assert!(second.holds_lease);
    let conditions = vec![Condition { table: 1, page: None, version: 0 }];
    let refused =
        pipeline.call(Call::Commit(CommitRequest { conditions, ..ending(2, &second) })).await;
    assert!(matches!(refused, Reply::Failure(_)) && pipeline.begin(3).await.holds_lease);
    for snapshot in [first.snapshot, second.snapshot] {
        let read = stub.read(ReadRequest { snapshot, ..reading([0]) }).await;
        assert_status(read, Code::FailedPrecondition, "snapshot");
    }
}

#[tokio::test]
async fn a_begin_that_fails_ends_a_claim_only_if_it_made_it() {
    let (_server, mut stub) = filled(&[], 1).await;
    let mut pipeline = Pipeline::open(&mut stub).await;
    let failing = |claim| {
        let lease = Some(AcquireLeaseRequest { table: 1, claim, ..Default::default() });
        Call::Begin(BeginRequest { lease, snapshot: 12_345, ..Default::default() })
    };
    assert!(matches!(pipeline.call(failing(1)).await, Reply::Failure(_)));
    assert!(pipeline.begin(2).await.holds_lease);
    assert!(matches!(pipeline.call(failing(2)).await, Reply::Failure(_)));
    assert!(!pipeline.begin(3).await.holds_lease);
}

fn watching(start: &BeginResponse) -> WatchRequest {
    let BeginResponse { version, run_id, .. } = *start;
    WatchRequest { tables: vec![1], since: version, run_id, ..Default::default() }
}

#[tokio::test]
async fn a_watch_tells_of_its_tables_from_a_version_on() {
    let (mut server, mut stub) = filled(&[], 10).await;
    let start = begin(&mut stub).await;
    let before = commit(&mut stub, writing([3], 2)).await;
    let mut watch = stub.watch(watching(&start)).await.unwrap().into_inner();
    let mut next = async || watch.message().await.map(Option::unwrap);
    assert_eq!(written(&next().await.unwrap().tables[0]), [(3, before)]);

    create(&mut stub, "other").await.unwrap();
    let truncated =
        commit(&mut stub, CommitRequest { writes: writing([1], 3).writes, ..resizing(&[5]) }).await;
    let notice = next().await.unwrap();
    assert_eq!((notice.version, notice.tables[0].cut_to), (truncated, Some(5)));
    assert_eq!(written(&notice.tables[0]), [(1, truncated)]);

    stub.drop_table(DropTableRequest { table: 1, ..Default::default() }).await.unwrap();
    assert_eq!(next().await.unwrap().tables[0].table, None);
    create(&mut stub, "last").await.unwrap();
    assert!(tokio::task::spawn_blocking(move || server.stop()).await.unwrap().success());
    assert_eq!(next().await.unwrap_err().code(), Code::Unavailable);
}

#[tokio::test]
async fn a_watcher_that_does_not_read_costs_no_memory_and_is_told_to_start_afresh() {
    const PAGES: u64 = 4000;
    let (server, mut stub) = filled(&["--page-size=4KiB"], 0).await;
    let write = |pages: std::ops::Range<u64>| {
        let data = bytes::Bytes::from(vec![0; 4096]);
        let writes = pages.map(|page| Write { table: 1, page: page << 30, data: data.clone() });
        CommitRequest { writes: writes.collect(), ..Default::default() }
    };
    let endpoint = tonic::transport::Channel::from_shared(format!("http://{}", server.address));
    let mut slow =
        Stub::new(endpoint.unwrap().initial_stream_window_size(100).connect().await.unwrap());
    let mut watch = slow.watch(watching(&begin(&mut stub).await)).await.unwrap().into_inner();
    let mut last = 0;
    for first in (0..3 * PAGES).step_by(1000) {
        last = commit(&mut stub, write(first..first + 1000)).await;
    }
    assert!(server.metric("eeva_message_memory_bytes") < 64.0 * 1024.0);
    loop {
        let notice = watch.message().await.unwrap().unwrap();
        if notice.version == last {
            return assert!(notice.tables[0].everything);
        }
    }
}
