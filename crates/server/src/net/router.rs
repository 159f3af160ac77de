//! Serves one call from its headers to its status: authentication, the deadline, and dispatch.

use std::{
    future::pending,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use eeva_proto::page_service_server::SERVICE_NAME;
use h2::{RecvStream, server::SendResponse};
use http::{Request, request::Parts};
use tokio::time::{Instant, sleep, sleep_until};
use tonic::{Code, Result, Status, service::Routes};
use tonic_health::pb::health_server::{self, HealthServer};

use crate::{
    auth::{AuthContext, Authenticator, credentials},
    grpc::{
        FrameBuffer, Incoming, ResponseSink, headers,
        tonic_adapter::{self, accepting_compression},
    },
    memory::ConnectionAccount,
    poll_on_wake::poll_on_wake,
    rpc::Call,
    store::{HealthReporter, Service},
};

const MAX_STANDARD_REQUEST_BYTES: usize = 4096;
/// How long a call may outlive its token, and how long an aborted call's replies stay queued.
const GRACE: Duration = Duration::from_secs(2);

pub(crate) struct Router {
    pub(crate) authenticator: Arc<Authenticator>,
    pub(crate) health: HealthReporter,
    /// Health and reflection.
    standard: Routes,
}

impl Router {
    pub(crate) fn new(authenticator: Arc<Authenticator>, health: HealthReporter) -> Self {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(eeva_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let valid = "the descriptors are generated at build time";
        let checks = accepting_compression!(HealthServer::new(health.clone()));
        let v1 = accepting_compression!(reflection().build_v1().expect(valid));
        let v1alpha = accepting_compression!(reflection().build_v1alpha().expect(valid));
        let standard = Routes::new(checks.max_decoding_message_size(MAX_STANDARD_REQUEST_BYTES))
            .add_service(v1.max_decoding_message_size(MAX_STANDARD_REQUEST_BYTES))
            .add_service(v1alpha.max_decoding_message_size(MAX_STANDARD_REQUEST_BYTES))
            .prepare();
        Self { authenticator, health, standard }
    }

    /// Serves one call to its end, or until the client abandons it.
    pub(crate) async fn serve(
        &self,
        request: Request<RecvStream>,
        response: SendResponse<Bytes>,
        connection: &Arc<ConnectionAccount>,
        service: Arc<Service>,
    ) {
        let (head, body) = request.into_parts();
        let frames = FrameBuffer::new(body);
        let sink = ResponseSink::new(response);
        if let Some(refusal) = headers::not_grpc(&head) {
            frames.drain().await;
            return sink.refuse(refusal);
        }
        let call = match self.admit(&head, connection, service) {
            Ok(call) => call,
            Err(refusal) => return finish(Err(refusal), &frames, &sink).await,
        };
        let account = call.account.clone();
        let aborted = until_aborted(call.auth.clone(), call.deadline);
        let serving = self.route(head, call, &frames, &sink);
        let status = tokio::select! {
            biased;
            () = poll_on_wake(sink.abandoned()) => return,
            status = poll_on_wake(aborted) => status,
            outcome = frames.buffer_during(serving) => return finish(outcome, &frames, &sink).await,
        };
        sink.finish(Err(status));
        if account.has_unsent_replies() {
            sleep(GRACE).await;
            sink.reset();
        }
    }

    fn admit(
        &self,
        head: &Parts,
        connection: &Arc<ConnectionAccount>,
        service: Arc<Service>,
    ) -> Result<Call> {
        let auth = self.authenticator.authenticate(&head.headers).or_else(|refusal| {
            let shown = credentials(&head.headers, "bearer").zip(service.remote.as_ref());
            let is_replica = shown.is_some_and(|(token, remote)| remote.has_secret(token));
            if is_replica { Ok(self.authenticator.replicas.clone()) } else { Err(refusal) }
        });
        connection.authenticated.fetch_or(auth.is_ok(), Relaxed);
        // Probes, such as Kubernetes', cannot send a token.
        let is_probe = service_and_method(head.uri.path()).0 == health_server::SERVICE_NAME;
        let auth = if is_probe { self.authenticator.anonymous.clone() } else { auth? };
        auth.require_valid()?;
        let deadline = headers::deadline(&head.headers)?;
        Ok(Call { service, account: connection.open_account(), auth, deadline })
    }

    async fn route(
        &self,
        head: Parts,
        call: Call,
        frames: &FrameBuffer,
        sink: &ResponseSink,
    ) -> Result<()> {
        let uri = head.uri.clone();
        if let (SERVICE_NAME, method) = service_and_method(uri.path()) {
            let encoding = headers::encoding(&head.headers)?;
            let incoming = Incoming::new(frames.clone(), call.account.clone(), encoding);
            return call.serve(method, head, incoming, sink).await;
        }
        let serving = async {
            let request = tonic_adapter::uncharged_body(frames.clone());
            let replies = tonic_adapter::call(self.standard.clone(), head, request).await?;
            tonic_adapter::reply(replies, None, &call.account, sink).await
        };
        // A health watch would otherwise go on for ever.
        call.auth.while_valid(Box::pin(serving)).await?
    }
}

fn service_and_method(path: &str) -> (&str, &str) {
    path.trim_start_matches('/').split_once('/').unwrap_or_default()
}

/// Completes when the call must be aborted. A commit may be in progress then, so both statuses say
/// that the outcome is unknown.
async fn until_aborted(auth: AuthContext, deadline: Option<Instant>) -> Status {
    let timed_out = async {
        match deadline {
            // A timer rounds up, and so would let a call start after its deadline.
            Some(deadline) if deadline <= Instant::now() => {}
            Some(deadline) => sleep_until(deadline).await,
            None => pending().await,
        }
    };
    let revoked = async {
        let cause = auth.ended().await;
        sleep(GRACE).await;
        Status::unavailable(cause.message())
    };
    tokio::select! {
        () = timed_out => Status::deadline_exceeded("the call's grpc-timeout has passed"),
        status = revoked => status,
    }
}

async fn finish(outcome: Result<()>, frames: &FrameBuffer, sink: &ResponseSink) {
    // A proxy may turn an early UNAVAILABLE into CANCELLED. Clients treat the two alike, so a
    // shutdown need not wait for the request's end.
    if !outcome.as_ref().is_err_and(|status| status.code() == Code::Unavailable) {
        frames.drain().await;
    }
    sink.finish(outcome);
}
