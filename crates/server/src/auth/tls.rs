//! The server's certificate, and the verification of client certificates.

use std::{path::Path, sync::Arc};

use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        self, DigitallySignedStruct, DistinguishedName, RootCertStore, ServerConfig,
        SignatureScheme,
        client::danger::HandshakeSignatureValid,
        crypto::CryptoProvider,
        pki_types::{CertificateDer, UnixTime},
        server::{
            WebPkiClientVerifier,
            danger::{ClientCertVerified, ClientCertVerifier},
        },
    },
};

use crate::{Error, Tls};

pub(crate) struct Certificates {
    pub(crate) acceptor: TlsAcceptor,
    /// For the metrics address, which asks for no client certificate.
    pub(crate) http_acceptor: TlsAcceptor,
    clients: Arc<dyn ClientCertVerifier>,
    own: CertificateDer<'static>,
}

impl Certificates {
    /// Parses the contents of the files that `tls` names.
    pub(super) fn parse(
        tls: &Tls,
        chain: &[u8],
        key: &[u8],
        authorities: Option<&[u8]>,
    ) -> Result<Self, Error> {
        let provider = eeva_tls::provider();
        let clients = match tls.client_authorities.as_ref().zip(authorities) {
            None => WebPkiClientVerifier::no_client_auth(),
            Some((path, file)) => Arc::new(TrustedClients::parse(path, file, provider.clone())?),
        };
        let key = eeva_tls::private_key(key).map_err(|reason| Error::file(&tls.key, reason))?;
        let chain = certificates(&tls.certificate, chain)?;
        let own = chain[0].clone();
        let acceptor = |clients, protocol: &[u8]| -> Result<TlsAcceptor, rustls::Error> {
            let mut config = ServerConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(clients)
                .with_single_cert(chain.clone(), key.clone_key())?;
            config.alpn_protocols = vec![protocol.to_vec()];
            Ok(Arc::new(config).into())
        };
        let mismatch = |error| {
            let reason = format!(
                "it does not work with {}: {error}; the two must match, and the key must be RSA \
                 of 2048 bits or more, P-256, P-384 or Ed25519",
                tls.key.display()
            );
            Error::file(&tls.certificate, reason)
        };
        let anybody = WebPkiClientVerifier::no_client_auth();
        Ok(Self {
            acceptor: acceptor(clients.clone(), b"h2").map_err(mismatch)?,
            http_acceptor: acceptor(anybody, b"http/1.1").map_err(mismatch)?,
            clients,
            own,
        })
    }

    /// Why the certificate is outside its validity period, if it is. This needs no trust anchors,
    /// because webpki checks the dates first.
    pub(super) fn validity_error(&self) -> Option<&'static str> {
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

    /// Whether a connected client's certificate chain is still trusted.
    pub(crate) fn admits(&self, chain: &[CertificateDer<'_>]) -> bool {
        let Some((own, rest)) = chain.split_first() else {
            return !self.clients.client_auth_mandatory();
        };
        self.clients.verify_client_cert(own, rest, UnixTime::now()).is_ok()
    }
}

fn certificates(path: &Path, file: &[u8]) -> Result<Vec<CertificateDer<'static>>, Error> {
    eeva_tls::certificates(file).map_err(|reason| Error::file(path, reason))
}

/// Trusts the listed certificates themselves, and any certificate that they have signed.
#[derive(Debug)]
struct TrustedClients {
    listed: Vec<CertificateDer<'static>>,
    webpki: Arc<dyn ClientCertVerifier>,
}

impl TrustedClients {
    fn parse(path: &Path, file: &[u8], provider: Arc<CryptoProvider>) -> Result<Self, Error> {
        let listed = certificates(path, file)?;
        let mut roots = RootCertStore::empty();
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
