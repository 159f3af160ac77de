//! Checks a request's headers against gRPC's PROTOCOL-HTTP2.

use std::time::Duration;

use http::{HeaderMap, Method, StatusCode, header::CONTENT_TYPE, request::Parts};
use tokio::time::Instant;
use tonic::{Result, Status, codec::CompressionEncoding};

/// The value of `grpc-accept-encoding`.
pub(super) const ACCEPTED_ENCODINGS: &str = "identity,deflate,gzip,zstd";

/// The encoding of the request's compressed messages.
pub(crate) fn encoding(headers: &HeaderMap) -> Result<Option<CompressionEncoding>> {
    match headers.get("grpc-encoding").map(|value| value.as_bytes()) {
        None | Some(b"identity") => Ok(None),
        Some(b"deflate") => Ok(Some(CompressionEncoding::Deflate)),
        Some(b"gzip") => Ok(Some(CompressionEncoding::Gzip)),
        Some(b"zstd") => Ok(Some(CompressionEncoding::Zstd)),
        Some(_) => Err(unknown_encoding()),
    }
}

pub(super) fn unknown_encoding() -> Status {
    Status::unimplemented(format!("grpc-encoding must be one of {ACCEPTED_ENCODINGS}"))
}

/// The HTTP error for a request that is not a gRPC call.
pub(crate) fn not_grpc(head: &Parts) -> Option<StatusCode> {
    let content_type = head.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let media_type = content_type.and_then(|value| value.split(';').next()).unwrap_or_default();
    let is_named = |name: &&str| media_type.trim().eq_ignore_ascii_case(name);
    if !["application/grpc", "application/grpc+proto"].iter().any(is_named) {
        return Some(StatusCode::UNSUPPORTED_MEDIA_TYPE);
    }
    (head.method != Method::POST).then_some(StatusCode::METHOD_NOT_ALLOWED)
}

/// tonic's own deadline would cover a call only up to its reply's headers.
pub(crate) fn deadline(headers: &HeaderMap) -> Result<Option<Instant>> {
    let Some(value) = headers.get("grpc-timeout") else { return Ok(None) };
    let timeout = value.to_str().ok().and_then(parse_timeout).ok_or_else(|| {
        Status::invalid_argument("grpc-timeout must be up to 8 digits, then H, M, S, m, u or n")
    })?;
    Ok(Some(Instant::now() + timeout))
}

fn parse_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    if digits.len() > 8 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let count: u64 = digits.parse().ok()?;
    match unit {
        "H" => Some(Duration::from_secs(count * 3600)),
        "M" => Some(Duration::from_secs(count * 60)),
        "S" => Some(Duration::from_secs(count)),
        "m" => Some(Duration::from_millis(count)),
        "u" => Some(Duration::from_micros(count)),
        "n" => Some(Duration::from_nanos(count)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timeouts_read_as_the_standard_has_them() {
        for hour in ["1H", "60M", "3600S", "03600000m"] {
            assert_eq!(parse_timeout(hour), Some(Duration::from_secs(3600)));
        }
        assert_eq!(parse_timeout("7u"), parse_timeout("7000n"));
        for text in ["", "S", "1", "1s", "+1S", "-1S", "1.5S", "123456789S"] {
            assert_eq!(parse_timeout(text), None, "{text}");
        }
    }
}
