//! TLS rules that the eeva page server and its clients share.
//!
//! Both ends use one crypto provider, read the same formats of certificates and keys, and trust a
//! self-signed certificate that is itself listed as trusted. A file that can't be used gives a
//! fixed message, which never quotes the file.

#![forbid(unsafe_code)]

mod files;

use std::sync::Arc;

pub use files::{certificates, private_key};
use tokio_rustls::rustls::{
    CertificateError, Error,
    crypto::{CryptoProvider, ring},
    pki_types::CertificateDer,
};

/// The crypto provider of every connection.
pub fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only cc")]
    Arc::new(ring::default_provider())
}

/// Whether to overrule webpki's `refusal` of a peer's `own` certificate, because that very
/// certificate is `listed` as trusted. The caller must check the peer's name.
///
/// Only an unknown issuer or a CA flag is overruled. webpki reports those after checking the dates.
pub fn is_trusted_as_listed(
    refusal: &Error,
    own: &CertificateDer<'_>,
    listed: &[CertificateDer<'_>],
) -> bool {
    let Error::InvalidCertificate(fault) = refusal else { return false };
    (*fault == CertificateError::UnknownIssuer || is_marked_as_authority(fault))
        && listed.contains(own)
}

/// `openssl req -x509` marks its output as a CA, which webpki refuses as an end entity.
pub fn is_marked_as_authority(fault: &CertificateError) -> bool {
    let CertificateError::Other(other) = fault else { return false };
    other.0.downcast_ref() == Some(&webpki::Error::CaUsedAsEndEntity)
}
