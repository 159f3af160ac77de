//! Classifying the failures of S3 requests, and wording them for the user.

use std::{error::Error, time::Duration};

use bytes::Bytes;
use http::StatusCode;

use super::xml::element;

const MAX_MESSAGE_CHARS: usize = 300;
const NOT_S3: &str = "the answer is not S3's; check the endpoint, and any gateway before it";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Transient,
    NoObject,
    NameTaken,
    PastTheEnd,
    Archived,
    ExpiredToken,
    Permanent,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{cause}")]
pub(super) struct Failure {
    pub(super) kind: Kind,
    cause: String,
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |error| (*error).source())
}

fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error).last().map(ToString::to_string).unwrap_or_default()
}

impl Failure {
    pub(super) fn idle_timeout(time: Duration) -> Self {
        Self { kind: Kind::Transient, cause: format!("it was silent for {time:?}") }
    }

    /// A response that S3 would not give, as from a gateway whose backend is down.
    pub(super) fn foreign(what: &str) -> Self {
        Self { kind: Kind::Transient, cause: format!("{NOT_S3} ({what})") }
    }

    pub(super) fn is_past_the_end(error: &object_store::Error) -> bool {
        causes(error)
            .filter_map(|cause| cause.downcast_ref::<Self>())
            .any(|failure| failure.kind == Kind::PastTheEnd)
    }

    pub(super) fn of_response(response: &http::Response<Bytes>) -> Self {
        let region = response.headers().get("x-amz-bucket-region").and_then(|v| v.to_str().ok());
        Self::of_answer(response.status(), &String::from_utf8_lossy(response.body()), region)
    }

    fn of_answer(status: StatusCode, body: &str, region: Option<&str>) -> Self {
        use Kind::*;
        let code = element(body, "Code").unwrap_or_default();
        let region = format!(
            "the bucket is in another region; set AWS_REGION to {}",
            region.or(element(body, "Region")).unwrap_or("that one")
        );
        let (kind, advice) = match (code, status.as_u16()) {
            ("NoSuchKey", 404) => (NoObject, "it is not there"),
            ("NoSuchBucket", _) => (
                Permanent,
                "the bucket does not exist; create it, or check its name and the endpoint",
            ),
            ("InvalidObjectState", _) => {
                (Archived, "it is in an archive storage class, such as Glacier")
            }
            ("InvalidAccessKeyId", _) => {
                (Permanent, "the access key is unknown there; check AWS_ACCESS_KEY_ID")
            }
            ("SignatureDoesNotMatch", _) => {
                (Permanent, "the secret key is wrong; check AWS_SECRET_ACCESS_KEY")
            }
            ("ExpiredToken" | "InvalidToken", _) => {
                (ExpiredToken, "the session token has expired or is wrong")
            }
            ("RequestTimeTooSkewed", _) => {
                (Permanent, "this machine's clock is too far off; set it")
            }
            ("AuthorizationHeaderMalformed", _) | (_, 301) => (Permanent, &*region),
            (_, 501) => {
                (Permanent, "the service lacks something that is needed, such as conditional PUT")
            }
            ("RequestTimeout" | "IncompleteBody" | "BadDigest" | "SlowDown", _)
            | ("Throttling" | "ThrottlingException" | "IDPCommunicationError", _)
            | (_, 408 | 409 | 429 | 500..) => (Transient, "the service is busy or failing"),
            (_, 401 | 403) => {
                (Permanent, "access is denied; check the keys, and their permissions on the bucket")
            }
            (_, 404) => (Transient, NOT_S3),
            (_, 304 | 412) => (NameTaken, "the name is taken"),
            (_, 416) => (PastTheEnd, "the object is shorter than that"),
            ("", _) => (Permanent, NOT_S3),
            _ => (Permanent, element(body, "Message").unwrap_or("the request was refused")),
        };
        let detail = if code.is_empty() {
            status.to_string()
        } else {
            format!("{} {code}", status.as_u16())
        };
        Self {
            kind,
            cause: format!("{advice} ({detail})").chars().take(MAX_MESSAGE_CHARS).collect(),
        }
    }
}

impl From<reqwest::Error> for Failure {
    fn from(error: reqwest::Error) -> Self {
        let root = root_cause(&error);
        let is_tls = ["certificate", "corrupt message"].iter().any(|sign| root.contains(sign));
        let (kind, what) = if error.is_builder() || error.is_redirect() {
            (Kind::Permanent, "the request cannot be made")
        } else if !error.is_connect() {
            (Kind::Transient, "the connection was lost")
        } else if is_tls {
            (Kind::Permanent, "TLS failed")
        } else {
            (Kind::Transient, "cannot connect")
        };
        Self { kind, cause: format!("{what}: {root}") }
    }
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        if let Some(failure) = causes(&error).find_map(|cause| cause.downcast_ref::<Self>()) {
            return failure.clone();
        }
        // The transport does not classify responses to unsigned requests or to those for credentials.
        let root = root_cause(&error);
        let status =
            root.split_once("status code: ").and_then(|(_, rest)| rest.get(..3)?.parse().ok());
        match status {
            Some(status) => Self::of_answer(status, &root, None),
            None => Self {
                kind: Kind::Permanent,
                cause: error.to_string().chars().take(MAX_MESSAGE_CHARS).collect(),
            },
        }
    }
}
