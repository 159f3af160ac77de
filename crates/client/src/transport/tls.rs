//! Which servers to trust, and the certificate to show them.

use std::sync::Arc;

use tokio_rustls::{
    TlsConnector,
    rustls::{
        self, AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct,
        RootCertStore, SignatureScheme,
        client::{
            WebPkiServerVerifier,
            danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
            verify_server_name,
        },
        pki_types::{CertificateDer, ServerName, UnixTime},
        server::ParsedCertificate,
    },
};

use crate::{Error, Options, Result};

/// May read the system's authorities, so call it where blocking is allowed.
pub(super) fn connector(options: &Options) -> Result<TlsConnector> {
    let provider = eeva_tls::provider();
    let builder = ClientConfig::builder_with_provider(provider.clone());
    let builder = builder.with_safe_default_protocol_versions().map_err(unusable)?;
    let mut roots = RootCertStore::empty();
    let builder = match options.authorities.clone() {
        Some(listed) => {
            listed.iter().try_for_each(|root| roots.add(root.clone())).map_err(unusable)?;
            let webpki = WebPkiServerVerifier::builder_with_provider(roots.into(), provider);
            let trusted = TrustedServers { listed, webpki: webpki.build().map_err(unusable)? };
            builder.dangerous().with_custom_certificate_verifier(Arc::new(trusted))
        }
        None => {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            builder.with_root_certificates(roots)
        }
    };
    let mut config = match &options.identity {
        Some(identity) => builder
            .with_client_auth_cert(identity.chain.clone(), identity.key.clone_key())
            .map_err(|error| {
                unusable(format!(
                    "{error}; the client certificate must be X.509 version 3 and match its key, \
                     which must be RSA of 2048 bits or more, P-256, P-384 or Ed25519"
                ))
            })?,
        None => builder.with_no_client_auth(),
    };
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

/// Why a handshake failed, and what to do.
pub(super) fn explain(error: &rustls::Error) -> String {
    let fault = match error {
        rustls::Error::InvalidCertificate(fault) => fault,
        rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol) => {
            return "the peer does not offer HTTP/2; a proxy must have that turned on".into();
        }
        _ => return format!("{error}; check that the server uses TLS"),
    };
    match fault {
        CertificateError::ExpiredContext { .. } => "its certificate has expired".into(),
        CertificateError::NotValidYetContext { .. } => {
            "its certificate is not valid yet; check the clocks".into()
        }
        CertificateError::NotValidForNameContext { .. } => {
            format!("{fault}; use a name that is in its subjectAltName")
        }
        CertificateError::UnknownIssuer => {
            "its certificate is not trusted (UnknownIssuer); trust it, or who signed it".into()
        }
        _ if eeva_tls::is_marked_as_authority(fault) => {
            "its certificate is marked as an authority, as a \
            self-signed one is; trust that very certificate, or make one with CA:FALSE"
                .into()
        }
        _ => format!("its certificate is not trusted: {fault}"),
    }
}

fn unusable(cause: impl std::fmt::Display) -> Error {
    Error::Config(format!("cannot set TLS up: {cause}"))
}

/// Trusts the listed certificates themselves, and the certificates that they have signed.
#[derive(Debug)]
struct TrustedServers {
    listed: Vec<CertificateDer<'static>>,
    webpki: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for TrustedServers {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self.webpki.verify_server_cert(certificate, intermediates, name, ocsp, now) {
            Err(refusal) if eeva_tls::is_trusted_as_listed(&refusal, certificate, &self.listed) => {
                verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
                Ok(ServerCertVerified::assertion())
            }
            verdict => verdict,
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.webpki.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.webpki.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.webpki.supported_verify_schemes()
    }
}
