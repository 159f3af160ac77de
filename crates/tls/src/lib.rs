//! What the eeva page server and its clients must agree on about certificates.

#![forbid(unsafe_code)]

mod files;

use std::sync::Arc;

pub use files::{certificates, private_key};
use tokio_rustls::rustls::{
    CertificateError, Error,
    crypto::{CryptoProvider, ring},
    pki_types::CertificateDer,
};

/// The cryptography of every connection.
pub fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only cc")]
    Arc::new(ring::default_provider())
}

/// Whether webpki's `refusal` of a peer's `own` certificate is overruled, because that very
/// certificate is `listed` as trusted. The peer's name is left to the caller.
///
/// Only a fault in who signed it is. webpki comes to those once the dates have passed its check.
pub fn is_trusted_as_listed(
    refusal: &Error,
    own: &CertificateDer<'_>,
    listed: &[CertificateDer<'_>],
) -> bool {
    let Error::InvalidCertificate(fault) = refusal else { return false };
    (*fault == CertificateError::UnknownIssuer || is_marked_as_authority(fault))
        && listed.contains(own)
}

/// `openssl req -x509` marks its output as an authority, which webpki refuses as anybody's own.
pub fn is_marked_as_authority(fault: &CertificateError) -> bool {
    let CertificateError::Other(other) = fault else { return false };
    other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
}
