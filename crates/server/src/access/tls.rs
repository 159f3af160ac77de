//! Loading certificates.

use std::{path::Path, sync::Arc};

use tokio_rustls::{
    TlsAcceptor,
    rustls::{
        RootCertStore, ServerConfig,
        crypto::ring,
        pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
        server::WebPkiClientVerifier,
    },
};

use crate::{Error, Tls, read_text};

pub(crate) fn acceptor(tls: &Tls) -> Result<TlsAcceptor, Error> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds with only cc")]
    let provider = Arc::new(ring::default_provider());
    let verifier = match &tls.client_authorities {
        None => WebPkiClientVerifier::no_client_auth(),
        Some(path) => {
            let mut roots = RootCertStore::empty();
            for authority in certificates(path)? {
                roots.add(authority).map_err(|error| Error::file(path, error))?;
            }
            let builder =
                WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone());
            builder.build().map_err(|error| Error::file(path, error))?
        }
    };
    // The parser's own message may quote a line of the key.
    let key = PrivateKeyDer::from_pem_slice(read(&tls.key)?.as_bytes())
        .map_err(|_| Error::file(&tls.key, "it holds no unencrypted private key in PEM form"))?;
    let chain = certificates(&tls.certificate)?;
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder.with_client_cert_verifier(verifier).with_single_cert(chain, key)
        })
        .map_err(|error| {
            Error::file(
                &tls.certificate,
                format!("it does not work with {}: {error}", tls.key.display()),
            )
        })?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    Ok(Arc::new(config).into())
}

fn read(path: &Path) -> Result<String, Error> {
    read_text(path).map_err(|error| Error::file(path, error))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let found =
        CertificateDer::pem_slice_iter(read(path)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| Error::file(path, "it holds no certificate in PEM form"))
}
