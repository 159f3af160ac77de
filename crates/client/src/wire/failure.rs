//! Why one attempt at a call failed, and what that proves.
//!
//! Only the server can say that a call did nothing. A proxy may end a stream with any status after
//! the server has acted, so the server repeats its own in a trailer, and the rest count as losses.

use std::{fmt::Display, time::Duration};

use eeva_proto::STATUS_TRAILER;
use h2::Reason;
use http::StatusCode;
use tonic::{Code, Status, metadata::MetadataMap};

use crate::Error;

pub(crate) type Attempt<T> = Result<T, Failure>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{error}")]
pub(crate) struct Failure {
    pub error: Error,
    pub remedy: Remedy,
    /// Whether the server may have carried the call out, or may yet.
    pub in_doubt: bool,
    /// Whether the peer gave an HTTP answer, as opposed to the connection or the stream breaking.
    pub was_answered: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Remedy {
    /// Another attempt would fare no better.
    None,
    Retry,
    /// The connection fell silent, or a standby is about to take over. That gets the whole timeout.
    Outwait,
    /// The status came through a proxy that drops trailers, or from an old server. It is believed
    /// if the next attempt gets it too.
    Confirm,
}

impl Failure {
    pub fn settled(error: Error) -> Self {
        Self { error, remedy: Remedy::None, in_doubt: false, was_answered: true }
    }

    pub fn unsent(error: Error) -> Self {
        Self { remedy: Remedy::Retry, ..Self::settled(error) }
    }

    pub fn lost(cause: impl Display) -> Self {
        Self { in_doubt: true, was_answered: false, ..Self::unsent(Error::connection_lost(cause)) }
    }

    /// Final, though the call may have been carried out.
    pub fn unclear(error: Error) -> Self {
        Self { in_doubt: true, ..Self::settled(error) }
    }

    pub fn late(timeout: Duration) -> Self {
        Self::unclear(Error::DeadlineExceeded(timeout))
    }

    pub fn bad_reply(problem: impl Display) -> Self {
        Self::unclear(Error::bad_reply(problem))
    }

    /// The server's own answer to this very call.
    pub(super) fn from_server(code: Code, message: String) -> Self {
        let error = Error::from_status(code, message);
        match error {
            Error::Unavailable(_) => Self { in_doubt: true, ..Self::unsent(error) },
            Error::Internal(_) => Self::unclear(error),
            // The token was good when the connection was made. Its file may have a new one.
            Error::Unauthenticated(_) => Self::unsent(error),
            _ => Self::settled(error),
        }
    }

    /// The status of a call with a stream of its own. `has_trailers` is whether the server's
    /// trailer is known to get through.
    pub(super) fn from_status(status: &Status, has_trailers: bool) -> Self {
        if let Some(own) =
            std::error::Error::source(status).and_then(|it| it.downcast_ref::<Self>())
        {
            return own.clone();
        }
        let failure = Self::from_server(status.code(), status.message().into());
        if is_vouched_for(status.code(), status.metadata()) {
            failure
        } else if has_trailers || failure.in_doubt {
            Self::stream_ended(status)
        } else {
            Self { remedy: Remedy::Confirm, in_doubt: true, ..failure }
        }
    }

    /// A status that says nothing of any one call.
    pub(super) fn stream_ended(status: &Status) -> Self {
        let (code, message) = (status.code(), status.message());
        let message = if message.is_empty() { "no reason given" } else { message };
        let cause = match is_vouched_for(code, status.metadata()) {
            true => message.into(),
            false => format!("its stream was ended with {code:?} ({message}), perhaps by a proxy"),
        };
        Self { was_answered: true, ..Self::lost(cause) }
    }

    pub(super) fn from_h2(error: h2::Error) -> Self {
        match error.reason().filter(|_| error.is_remote()) {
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
        Self::unsent(Error::connection_lost(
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
        Self { in_doubt: true, ..Self::unsent(error) }
    }

    /// The error of a change that can't be sent again.
    pub fn without_resend(self) -> Error {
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

pub(super) fn is_vouched_for(code: Code, trailers: &MetadataMap) -> bool {
    trailers.get(STATUS_TRAILER).is_some_and(|own| Code::from_bytes(own.as_bytes()) == code)
}
