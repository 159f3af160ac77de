//! The server's certificate, and which clients' it trusts.

use std::{path::Path, sync::Arc};

use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        self, DigitallySignedStruct, DistinguishedName, RootCertStore, ServerConfig,
        SignatureScheme,
        client::danger::HandshakeSignatureValid,
        crypto::CryptoProvider,
        pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
        server::{
            WebPkiClientVerifier,
            danger::{ClientCertVerified, ClientCertVerifier},
        },
    },
};

use crate::{Error, Tls};

pub(crate) struct Certificates {
    pub(crate) acceptor: TlsAcceptor,
    clients: Arc<dyn ClientCertVerifier>,
    own: CertificateDer<'static>,
}

impl Certificates {
    /// From the texts of the files that `tls` names.
    pub(super) fn parse(
        tls: &Tls,
        chain: &str,
        key: &str,
        authorities: Option<&str>,
    ) -> Result<Self, Error> {
        let provider = eeva_tls::provider();
        let clients = match tls.client_authorities.as_ref().zip(authorities) {
            None => WebPkiClientVerifier::no_client_auth(),
            Some((path, text)) => Arc::new(TrustedClients::parse(path, text, provider.clone())?),
        };
        // The parser's own message may quote a line of the key.
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).map_err(|_| {
            Error::file(&tls.key, "it holds no unencrypted private key in PEM form")
        })?;
        let chain = certificates(&tls.certificate, chain)?;
        let own = chain[0].clone();
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_client_cert_verifier(clients.clone()).with_single_cert(chain, key)
            })
            .map_err(|error| {
                Error::file(
                    &tls.certificate,
                    format!("it does not work with {}: {error}; the two must match, and the key must be RSA \
                         of 2048 bits or more, P-256, P-384 or Ed25519", tls.key.display()),
                )
            })?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        Ok(Self { acceptor: Arc::new(config).into(), clients, own })
    }

    /// webpki checks the dates before it looks for an authority.
    pub(super) fn date_fault(&self) -> Option<&'static str> {
        let verdict = webpki::EndEntityCert::try_from(&self.own).and_then(|own| {
            let usage = webpki::KeyUsage::server_auth();
            own.verify_for_usage(&[], &[], &[], UnixTime::now(), usage, None, None).map(drop)
        });
        match verdict {
            Err(webpki::Error::CertExpired { .. }) => Some("it has expired"),
            Err(webpki::Error::CertNotValidYet { .. }) => Some("it is not valid yet"),
            _ => None,
        }
    }

    /// Whether a client that once showed this chain would be let in now.
    pub(crate) fn admits(&self, chain: &[CertificateDer<'_>]) -> bool {
        let Some((own, rest)) = chain.split_first() else {
            return !self.clients.client_auth_mandatory();
        };
        self.clients.verify_client_cert(own, rest, UnixTime::now()).is_ok()
    }
}

/// At least one.
fn certificates(path: &Path, text: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    eeva_tls::certificates(text)
        .ok_or_else(|| Error::file(path, "it holds no certificate in PEM form"))
}

/// Trusts what the listed certificates have signed, and those very certificates.
#[derive(Debug)]
struct TrustedClients {
    listed: Vec<CertificateDer<'static>>,
    webpki: Arc<dyn ClientCertVerifier>,
}

impl TrustedClients {
    fn parse(path: &Path, text: &str, provider: Arc<CryptoProvider>) -> Result<Self, Error> {
        let (listed, mut roots) = (certificates(path, text)?, RootCertStore::empty());
        for authority in &listed {
            roots.add(authority.clone()).map_err(|error| Error::file(path, error))?;
        }
        let webpki = WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build();
        Ok(Self { listed, webpki: webpki.map_err(|error| Error::file(path, error))? })
    }
}

impl ClientCertVerifier for TrustedClients {
    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        match self.webpki.verify_client_cert(own, intermediates, now) {
            Err(refusal) if eeva_tls::is_trusted_as_listed(&refusal, own, &self.listed) => {
                Ok(ClientCertVerified::assertion())
            }
            verdict => verdict.inspect_err(|error| tracing::info!("refusing a client: {error}")),
        }
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.webpki.root_hint_subjects()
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
