//! The page service.
//!
//! Messages are framed here instead of by tonic's codec, for three reasons: a request is charged to
//! the memory budget before it is buffered, a page is copied only once between its frame and the
//! socket, and a malformed or oversized request gets the contract's status code.

mod calls;
mod commit;
mod convert;
mod inbound;
mod lease;
mod linger;
mod outbound;
mod pages;
mod pipeline;
mod round;
mod scan;

use std::{future::ready, sync::Arc};

use eeva_engine::Store;
use h2::RecvStream;
use prost::Message;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use self::inbound::Inbound;
pub(crate) use self::{
    inbound::next_chunk,
    outbound::{Outbox, Reply, stopping},
};
use crate::{auth::Role, budget::Account, metrics::Latencies};

pub(crate) const SERVICE_NAME: &str = "eeva.v1.PageService";
pub(crate) const MAX_REQUEST_BYTES: usize = 8 << 20;
/// Below the 4 MiB that every gRPC client accepts by default.
const MAX_REPLY_BYTES: usize = (4 << 20) - 1024;

pub(crate) struct Service {
    pub(crate) store: Store,
    pub(crate) run_id: u64,
    pub(crate) latencies: Arc<Latencies>,
    pub(crate) leases: lease::Leases,
    pub(crate) shutdown: CancellationToken,
}

/// One gRPC call, which for `Pipeline` carries many.
pub(crate) struct Call {
    pub(crate) service: Arc<Service>,
    pub(crate) account: Arc<Account>,
    pub(crate) role: Role,
}

impl Call {
    pub(crate) async fn serve(
        &self,
        method: &str,
        body: RecvStream,
        outbox: &Outbox,
    ) -> Result<(), Status> {
        let nested = matches!(method, "Pipeline" | "CommitInParts");
        let mut inbound = Inbound::new(body, self.account.clone(), nested);
        let reply = match method {
            "Pipeline" => return Box::pin(self.pipeline(inbound, outbox)).await,
            "Scan" => {
                let request = inbound.only().await?.0;
                return self.scan(request, outbox).await;
            }
            "Read" => {
                let request = inbound.only().await?.0;
                self.read(pages::Envelope::Bare, request).await?
            }
            "Commit" => {
                self.role.require_write()?;
                let (request, _grant) = inbound.only().await?;
                self.encode(&self.commit(request).await?).await
            }
            "CommitInParts" => self.encode(&self.commit_in_parts(inbound).await?).await,
            "GetInfo" => self.unary(inbound, |request| ready(Ok(self.get_info(request)))).await?,
            "GetStats" => self.unary(inbound, |request| ready(Ok(self.get_stats(request)))).await?,
            "CreateTable" => self.unary(inbound, |request| self.create_table(request)).await?,
            "GetTable" => self.unary(inbound, |request| ready(self.get_table(request))).await?,
            "ListTables" => self.unary(inbound, |request| ready(self.list_tables(request))).await?,
            "RenameTable" => self.unary(inbound, |request| self.rename_table(request)).await?,
            "DropTable" => self.unary(inbound, |request| self.drop_table(request)).await?,
            "OpenSnapshot" => self.unary(inbound, |request| self.open_snapshot(request)).await?,
            "CloseSnapshot" => {
                self.unary(inbound, |request| ready(Ok(self.close_snapshot(request)))).await?
            }
            "Checkpoint" => self.unary(inbound, |request| self.checkpoint(request)).await?,
            _ => {
                return Err(Status::unimplemented(format!(
                    "{SERVICE_NAME} has no method {method:.64}"
                )));
            }
        };
        outbox.send(reply);
        Ok(())
    }

    async fn unary<Request, Response, F>(
        &self,
        mut inbound: Inbound,
        handle: impl FnOnce(Request) -> F,
    ) -> Result<Reply, Status>
    where
        Request: Message + Default,
        Response: Message,
        F: Future<Output = Result<Response, Status>>,
    {
        let (request, grant) = inbound.only().await?;
        let response = handle(request).await?;
        drop(grant);
        Ok(self.encode(&response).await)
    }

    async fn encode(&self, message: &impl Message) -> Reply {
        let grant = self.account.reply(outbound::framed_len(message)).await;
        Reply::of(message, grant)
    }

    fn store(&self) -> &Store {
        &self.service.store
    }
}
