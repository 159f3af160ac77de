//! The calls that tonic's generated service carries: all but `Pipeline`, `Scan` and `Watch`.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use eeva_proto::{page_service_server::SERVICE_NAME, *};
use http::request::Parts;
use tonic::{Code, Request, Response, Result, Status, Streaming};

use self::generated::page_service_server::{PageService, PageServiceServer};
use super::Call;
use crate::{
    grpc::{
        DecodeLimiter, Incoming, ResponseSink,
        tonic_adapter::{self, accepting_compression},
    },
    limits::MAX_REQUEST_BYTES,
};

mod generated {
    tonic::include_proto!("eeva.v1");
}

type Answer<T> = Result<Response<T>>;

/// tonic's view of one call.
struct Handlers {
    call: Call,
    limiter: Arc<DecodeLimiter>,
    /// Whether a handler ran. An earlier failure comes from tonic, and means a malformed request.
    was_reached: AtomicBool,
}

impl Call {
    pub(super) async fn serve_with_tonic(
        self,
        method: &str,
        head: Parts,
        incoming: Incoming,
        sink: &ResponseSink,
    ) -> Result<()> {
        let limiter = DecodeLimiter::new(incoming, method == "CommitInParts");
        let handlers =
            Arc::new(Handlers { call: self, limiter: limiter.clone(), was_reached: false.into() });
        let service = accepting_compression!(PageServiceServer::from_arc(handlers.clone()))
            .max_decoding_message_size(MAX_REQUEST_BYTES);
        let replies = limiter.scope(tonic_adapter::call(service, head, limiter.next_body())).await;
        limiter.end_request();
        match replies {
            Ok(replies) => {
                let reserved = limiter.take_reserved_reply();
                tonic_adapter::reply(replies, reserved, &handlers.call.account, sink).await
            }
            Err(status) if handlers.was_reached.load(Relaxed) => Err(status),
            Err(status) if status.code() == Code::Unimplemented && status.message().is_empty() => {
                Err(Status::unimplemented(format!("{SERVICE_NAME} has no method {method:.64}")))
            }
            Err(status) => Err(limiter.translate_error(status)),
        }
    }
}

impl Handlers {
    async fn handle<M, T, F>(&self, request: Request<M>, handle: impl FnOnce(M) -> F) -> Answer<T>
    where
        F: Future<Output = Result<T>>,
    {
        self.was_reached.store(true, Relaxed);
        // The message may have come long after the headers that were authenticated.
        self.call.auth.require_valid()?;
        handle(request.into_inner()).await.map(Response::new)
    }
}

/// Implements the service. Each listed method forwards to the [`Call`] method of the same name.
macro_rules! impl_page_service {
    ($($method:ident($request:ty) -> $response:ty;)*) => {
        #[tonic::async_trait]
        impl PageService for Handlers {
            $(async fn $method(&self, request: Request<$request>) -> Answer<$response> {
                self.handle(request, |request| self.call.$method(request)).await
            })*

            async fn read(&self, request: Request<ReadRequest>) -> Answer<ReadResponse> {
                self.handle(request, |request| self.call.read(request, &self.limiter)).await
            }

            async fn commit(&self, request: Request<CommitRequest>) -> Answer<CommitResponse> {
                self.handle(request, |request| self.call.commit(request, None)).await
            }

            async fn commit_in_parts(
                &self,
                request: Request<Streaming<CommitInPartsRequest>>,
            ) -> Answer<CommitInPartsResponse> {
                self.handle(request, |parts| self.call.commit_in_parts(parts, &self.limiter)).await
            }

            async fn begin(&self, request: Request<BeginRequest>) -> Answer<BeginResponse> {
                let reserve = |bytes| self.limiter.reserve_reply(bytes);
                let response = self.handle(request, |begin| self.call.begin(begin, None, reserve));
                Ok(response.await?.map(|(reply, ())| reply))
            }
        }
    };
}

impl_page_service! {
    get_info(GetInfoRequest) -> GetInfoResponse;
    get_stats(GetStatsRequest) -> GetStatsResponse;
    advise(AdviseRequest) -> AdviseResponse;
    create_table(CreateTableRequest) -> CreateTableResponse;
    get_table(GetTableRequest) -> GetTableResponse;
    list_tables(ListTablesRequest) -> ListTablesResponse;
    rename_table(RenameTableRequest) -> RenameTableResponse;
    drop_table(DropTableRequest) -> DropTableResponse;
    open_snapshot(OpenSnapshotRequest) -> OpenSnapshotResponse;
    close_snapshot(CloseSnapshotRequest) -> CloseSnapshotResponse;
    fork(ForkRequest) -> ForkResponse;
    get_usage(GetUsageRequest) -> GetUsageResponse;
    get_history(GetHistoryRequest) -> GetHistoryResponse;
    create_named_snapshot(CreateNamedSnapshotRequest) -> CreateNamedSnapshotResponse;
    list_named_snapshots(ListNamedSnapshotsRequest) -> ListNamedSnapshotsResponse;
    drop_named_snapshot(DropNamedSnapshotRequest) -> DropNamedSnapshotResponse;
    compact(CompactRequest) -> CompactResponse;
    promote(PromoteRequest) -> PromoteResponse;
    await_log(AwaitLogRequest) -> AwaitLogResponse;
    checkpoint(CheckpointRequest) -> CheckpointResponse;
}
