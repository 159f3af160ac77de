//! Certificates and private keys, from files in PEM or DER form.
//!
//! No message quotes a file or its parser, since either could give a key away.

use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

const ENCRYPTED_KEY: &str = "it holds a private key that is encrypted with a passphrase; \
                             `openssl pkey -in FILE -out key.pem` writes it without one";
const PKCS12: &str = "it is a PKCS#12 bundle; `openssl pkcs12 -in FILE -nodes -out both.pem` \
                      writes its certificates and its key as PEM";
const PKCS7: &str = "it is a PKCS#7 bundle; `openssl pkcs7 -in FILE -print_certs -out cert.pem`, \
                     with `-inform der` for a binary one, writes its certificates as PEM";

/// The start of the object identifiers 1.2.840.113549.1.N, which belong to PKCS #N.
const PKCS_OID: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01";
/// The version with which a PKCS#12 file starts, and the tag that follows it.
const PKCS12_VERSION: &[u8] = b"\x02\x01\x03\x30";

/// The certificates in a file, at least one, or why there are none.
pub fn certificates(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let found = match eeva_input::decode_text(file) {
        Ok(text) => CertificateDer::pem_slice_iter(text.as_bytes()).collect::<Result<_, _>>().ok(),
        Err(_) => der_certificate(file).map(|certificate| vec![certificate]),
    };
    match found {
        Some(certificates) if !certificates.is_empty() => Ok(certificates),
        _ if private_key(file).is_ok() => Err("it holds no certificate, only a private key"),
        _ => {
            Err(other_format(file).unwrap_or("it holds no well-formed certificate, in PEM or DER"))
        }
    }
}

/// The private key in a file, or why there is none.
pub fn private_key(file: &[u8]) -> Result<PrivateKeyDer<'static>, &'static str> {
    if let Some(reason) = other_format(file) {
        return Err(reason);
    }
    let found = match eeva_input::decode_text(file) {
        Ok(text) => PrivateKeyDer::from_pem_slice(text.as_bytes()).ok(),
        Err(_) => PrivateKeyDer::try_from(file.to_vec()).ok(),
    };
    found.ok_or("it holds no well-formed private key, in PEM or DER")
}

fn der_certificate(file: &[u8]) -> Option<CertificateDer<'static>> {
    let certificate = CertificateDer::from(file.to_vec());
    webpki::anchor_from_trusted_cert(&certificate).ok()?;
    Some(certificate)
}

/// If the file has a format that needs converting, the message that says how.
fn other_format(file: &[u8]) -> Option<&'static str> {
    if let Ok(text) = eeva_input::decode_text(file) {
        let has = |label| text.contains(label);
        return if has("BEGIN ENCRYPTED PRIVATE KEY") || has("Proc-Type: 4,ENCRYPTED") {
            Some(ENCRYPTED_KEY)
        } else {
            has("BEGIN PKCS7").then_some(PKCS7)
        };
    }
    // Each binary format identifies itself right after the lengths of its outer sequences.
    let start = &file[..file.len().min(20)];
    let has = |part: &[u8]| start.windows(part.len()).any(|window| window == part);
    let has_pkcs_oid = |number: u8| has(&[PKCS_OID, &[number]].concat());
    if has(PKCS12_VERSION) {
        Some(PKCS12)
    } else if has_pkcs_oid(7) {
        Some(PKCS7)
    } else if has_pkcs_oid(5) || has_pkcs_oid(12) {
        Some(ENCRYPTED_KEY)
    } else {
        None
    }
}
