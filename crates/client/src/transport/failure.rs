//! Why one attempt at a call failed, and what that proves.
//!
//! Only the server can say that a call did nothing. A proxy may end a stream with any status after
//! the server has acted. So the server repeats its own status in a trailer, and any other status
//! counts as a lost connection.

use std::{fmt::Display, time::Duration};

use eeva_proto::{Conflict, STATUS_TRAILER};
use h2::Reason;
use http::StatusCode;
use tonic::{Code, Status, metadata::MetadataMap};

use crate::Error;

pub(crate) type Attempt<T> = Result<T, Failure>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
pub(crate) struct Failure {
    pub error: Error,
    pub action: RetryAction,
    /// Whether the server may have carried the call out, or may yet.
    pub in_doubt: bool,
    /// Whether the peer gave an HTTP answer, as opposed to the connection or the stream breaking.
    pub was_answered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RetryAction {
    /// The failure is permanent.
    Fail,
    Retry,
    /// The connection fell silent, or a standby is about to take over. Retry for the whole timeout.
    AwaitFailover,
    /// The status came through a proxy that drops trailers. Believe it if a retry gets the same.
    Confirm,
}

impl Failure {
    pub fn permanent(error: Error) -> Self {
        Self { error, action: RetryAction::Fail, in_doubt: false, was_answered: true }
    }

    /// The server did nothing, and a retry may succeed.
    pub fn transient(error: Error) -> Self {
        Self { action: RetryAction::Retry, ..Self::permanent(error) }
    }

    pub fn lost(cause: impl Display) -> Self {
        let error = Error::connection_lost(cause);
        Self { in_doubt: true, was_answered: false, ..Self::transient(error) }
    }

    /// Permanent, although the call may have been carried out.
    pub fn indeterminate(error: Error) -> Self {
        Self { in_doubt: true, ..Self::permanent(error) }
    }

    pub fn timed_out(timeout: Duration) -> Self {
        Self::indeterminate(Error::DeadlineExceeded(timeout))
    }

    pub fn bad_reply(problem: impl Display) -> Self {
        Self::indeterminate(Error::bad_reply(problem))
    }

    /// The server's own answer to this very call.
    pub(super) fn from_server(code: Code, message: String, conflict: Option<Conflict>) -> Self {
        let error = Error::from_status(code, message, conflict);
        match error {
            Error::Unavailable(_) => Self { in_doubt: true, ..Self::transient(error) },
            Error::Internal(_) => Self::indeterminate(error),
            // The token was valid when the connection was made. Its file may hold a new token.
            Error::Unauthenticated(_) => Self::transient(error),
            _ => Self::permanent(error),
        }
    }

    /// The status of a call with a stream of its own. `has_trailers` is whether the server's
    /// trailer is known to get through.
    pub(super) fn from_status(status: &Status, has_trailers: bool) -> Self {
        let source = std::error::Error::source(status);
        if let Some(own) = source.and_then(|source| source.downcast_ref::<Self>()) {
            return own.clone();
        }
        let conflict = Conflict::from_trailers(status.metadata());
        let failure = Self::from_server(status.code(), status.message().into(), conflict);
        if has_status_trailer(status.code(), status.metadata()) {
            failure
        } else if has_trailers || failure.in_doubt {
            Self::stream_ended(status)
        } else {
            Self { action: RetryAction::Confirm, in_doubt: true, ..failure }
        }
    }

    /// The end of a stream, whose status says nothing about any one call.
    pub(super) fn stream_ended(status: &Status) -> Self {
        let code = status.code();
        let message =
            if status.message().is_empty() { "no reason given" } else { status.message() };
        let cause = if has_status_trailer(code, status.metadata()) {
            message.into()
        } else {
            format!("its stream was ended with {code:?} ({message}), perhaps by a proxy")
        };
        Self { was_answered: true, ..Self::lost(cause) }
    }

    pub(super) fn from_h2(error: h2::Error) -> Self {
        let peers_reason = if error.is_remote() { error.reason() } else { None };
        match peers_reason {
            // A GOAWAY fails only the streams that it says were not taken. REFUSED_STREAM should
            // mean the same, but HAProxy also sends it when it loses the server's reply.
            Some(_) if error.is_go_away() => Self::not_opened(error),
            Some(reason) => Self::lost(format!(
                "its stream was reset ({reason:?}); a proxy does that when it times out or loses \
                 the server, and nginx when a stream passes client_max_body_size, which must be 0"
            )),
            None => Self::lost(error),
        }
    }

    pub(super) fn not_opened(error: h2::Error) -> Self {
        if error.reason() != Some(Reason::NO_ERROR) {
            return Self { in_doubt: false, ..Self::lost(error) };
        }
        Self::transient(Error::connection_lost(
            "it takes no more calls; a proxy must allow at least three on each connection",
        ))
    }

    /// An answer from a proxy, or from something that is no gRPC server.
    pub(super) fn from_http(status: StatusCode) -> Self {
        let cause = match status.as_u16() {
            401 | 403 => "a proxy refuses these credentials",
            413 => "a proxy limits the size of requests; in nginx, set client_max_body_size 0",
            429 => "a proxy limits the rate of requests",
            502 | 503 => {
                "a proxy cannot reach the server; is `eeva serve` running behind it, and do the \
                 two agree on TLS?"
            }
            408 | 504 => "a proxy stopped waiting; is the server up, and is its timeout too short?",
            _ => "is this an eeva server, or a proxy that passes gRPC on to one?",
        };
        let message = format!("the answer was HTTP {status}: {cause}");
        let error = match status {
            StatusCode::UNAUTHORIZED => Error::Unauthenticated(message),
            _ => Error::Unavailable(message),
        };
        Self { in_doubt: true, ..Self::transient(error) }
    }

    /// Stops the retries of a write that must not be applied twice, if it may have been applied.
    pub fn permanent_if_in_doubt(self) -> Self {
        if self.in_doubt { Self::permanent(self.into_final_error()) } else { self }
    }

    /// The error of a write that can't be sent again.
    pub fn into_final_error(self) -> Error {
        // gRPC's libraries, which proxies are built on, never make these codes themselves.
        let is_application_code = matches!(
            self.error,
            Error::InvalidArgument(_)
                | Error::NotFound(_)
                | Error::AlreadyExists(_)
                | Error::OutOfRange(_)
                | Error::Conflict(_)
                | Error::SnapshotExpired(_)
                | Error::DataLoss(_)
        );
        self.error.in_doubt_if(self.in_doubt && !is_application_code)
    }
}

/// Carries the failure through tonic, for [`Failure::from_status`] to find.
impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let mut status = Self::unavailable(failure.to_string());
        status.set_source(std::sync::Arc::new(failure));
        status
    }
}

/// Whether the server has repeated `code` in its own trailer.
pub(super) fn has_status_trailer(code: Code, trailers: &MetadataMap) -> bool {
    trailers.get(STATUS_TRAILER).is_some_and(|own| Code::from_bytes(own.as_bytes()) == code)
}
