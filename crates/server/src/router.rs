//! Serves one call from its headers to its status: authentication, the deadline, and dispatch.

use std::{
    future::pending,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use h2::{RecvStream, server::SendResponse};
use http::{Request, request::Parts};
use tokio::time::{Instant, sleep, sleep_until};
use tonic::{Code, Status, service::Routes};
use tonic_health::pb::health_server::{self, HealthServer};

use crate::{
    access::{Access, Pass, credentials},
    budget::Connection,
    grpc::{
        Incoming, Intake, Outbox,
        by_tonic::{self, accepting_compression},
        headers,
    },
    health::Reporter,
    rpc::{Call, SERVICE_NAME, Service},
    seldom::seldom,
};

const MAX_STANDARD_REQUEST_BYTES: usize = 4096;
/// How long a call may run after its token is revoked, and how long an aborted call's replies stay
/// queued.
const GRACE: Duration = Duration::from_secs(2);

pub(crate) struct Router {
    access: Arc<Access>,
    /// Health and reflection.
    standard: Routes,
}

impl Router {
    pub(crate) fn new(access: Arc<Access>, health: Reporter) -> Self {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(eeva_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let valid = "the descriptors are generated at build time";
        let health = accepting_compression!(HealthServer::new(health));
        let v1 = accepting_compression!(reflection().build_v1().expect(valid));
        let v1alpha = accepting_compression!(reflection().build_v1alpha().expect(valid));
        let standard = Routes::new(health.max_decoding_message_size(MAX_STANDARD_REQUEST_BYTES))
            .add_service(v1.max_decoding_message_size(MAX_STANDARD_REQUEST_BYTES))
            .add_service(v1alpha.max_decoding_message_size(MAX_STANDARD_REQUEST_BYTES))
            .prepare();
        Self { access, standard }
    }

    /// Serves one call to its end, or until the client abandons it.
    pub(crate) async fn serve(
        &self,
        request: Request<RecvStream>,
        response: SendResponse<Bytes>,
        connection: &Arc<Connection>,
        service: Arc<Service>,
    ) {
        let (head, body) = request.into_parts();
        let intake = Intake::new(body);
        let outbox = Outbox::new(response);
        if let Some(refusal) = headers::not_grpc(&head) {
            intake.skip_to_end().await;
            return outbox.refuse(refusal);
        }
        let (pass, deadline) = match self.admit(&head, connection, &service) {
            Ok(admitted) => admitted,
            Err(refusal) => return finish(Err(refusal), &intake, &outbox).await,
        };
        let account = connection.open_account();
        let call = Call {
            service,
            account: account.clone(),
            pass: pass.clone(),
            has_deadline: deadline.is_some(),
        };
        let serving = self.route(head, call, &intake, &outbox);
        let status = tokio::select! {
            biased;
            () = seldom(outbox.abandoned()) => return,
            status = seldom(cut_off(&pass, deadline)) => status,
            outcome = intake.beside(serving) => return finish(outcome, &intake, &outbox).await,
        };
        outbox.finish(Err(status));
        if account.has_unsent_replies() {
            sleep(GRACE).await;
            outbox.reset();
        }
    }

    fn admit(
        &self,
        head: &Parts,
        connection: &Connection,
        service: &Service,
    ) -> Result<(Pass, Option<Instant>), Status> {
        let pass = self.access.authenticate(&head.headers).or_else(|refusal| {
            let shown = credentials(&head.headers, "bearer").zip(service.remote.as_ref());
            let is_replica = shown.is_some_and(|(token, remote)| remote.has_secret(token));
            if is_replica { Ok(self.access.replica_pass()) } else { Err(refusal) }
        });
        connection.authenticated.fetch_or(pass.is_ok(), Relaxed);
        // Probes, such as Kubernetes', cannot send a token.
        let is_probe = service_and_method(head.uri.path()).0 == health_server::SERVICE_NAME;
        let pass = if is_probe { self.access.open_pass() } else { pass? };
        pass.require_valid()?;
        Ok((pass, headers::deadline(&head.headers)?))
    }

    async fn route(
        &self,
        head: Parts,
        call: Call,
        intake: &Intake,
        outbox: &Outbox,
    ) -> Result<(), Status> {
        let uri = head.uri.clone();
        if let (SERVICE_NAME, method) = service_and_method(uri.path()) {
            let encoding = headers::encoding(&head.headers)?;
            let incoming = Incoming::new(intake.clone(), call.account.clone(), encoding);
            return call.serve(method, head, incoming, outbox).await;
        }
        let serving = async {
            let request = by_tonic::unmetered(intake.clone());
            let replies = by_tonic::call(self.standard.clone(), head, request).await?;
            by_tonic::reply(replies, None, &call.account, outbox).await
        };
        // A health watch would otherwise go on for ever.
        call.pass.while_valid(Box::pin(serving)).await?
    }
}

fn service_and_method(path: &str) -> (&str, &str) {
    path.trim_start_matches('/').split_once('/').unwrap_or_default()
}

/// Completes when the call must be aborted. A commit may be in progress then, so both statuses say
/// that the outcome is unknown.
async fn cut_off(pass: &Pass, deadline: Option<Instant>) -> Status {
    let overdue = async {
        match deadline {
            // A timer rounds up, and so would let a call start after its deadline.
            Some(deadline) if deadline <= Instant::now() => {}
            Some(deadline) => sleep_until(deadline).await,
            None => pending().await,
        }
    };
    let overstayed = async {
        let cause = pass.ended().await;
        sleep(GRACE).await;
        Status::unavailable(cause.message())
    };
    tokio::select! {
        () = overdue => Status::deadline_exceeded("the call's grpc-timeout has passed"),
        status = overstayed => status,
    }
}

async fn finish(outcome: Result<(), Status>, intake: &Intake, outbox: &Outbox) {
    // A proxy may turn an early UNAVAILABLE into CANCELLED. Clients treat the two alike, so a
    // shutdown need not wait for the request's end.
    if !outcome.as_ref().is_err_and(|status| status.code() == Code::Unavailable) {
        intake.skip_to_end().await;
    }
    outbox.finish(outcome);
}
