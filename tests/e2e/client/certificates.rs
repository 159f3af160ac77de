//! Certificates that are trusted as they are, with no authority.

use std::{fs, path::Path};

use eeva_client::{Options, Result, blocking::Client};
use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair, date_time_ymd};

use crate::support::client::*;

/// Writes `NAME.pem` and `NAME.key` as `openssl req -x509` does: marked as an authority.
pub fn self_sign(folder: &Path, name: &str, host: &str, years: (i32, i32)) -> [String; 2] {
    let mut params = CertificateParams::new([host.into()]).unwrap();
    let key = KeyPair::generate().unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params.not_before = date_time_ymd(years.0, 1, 1);
    params.not_after = date_time_ymd(years.1, 1, 1);
    let files = ["pem", "key"].map(|kind| format!("{}/{name}.{kind}", folder.display()));
    fs::write(&files[0], params.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(&files[1], key.serialize_pem()).unwrap();
    files
}

pub const VALID: (i32, i32) = (2000, 4000);

/// For a server that also asks its clients for a certificate.
pub fn tls_flags<'a>(certificate: &'a str, key: &'a str, clients: &'a str) -> [&'a str; 6] {
    ["--tls-cert", certificate, "--tls-key", key, "--tls-client-ca", clients]
}

pub fn trusting(server: &Server, authority: &str) -> Options {
    Options::new(&server.address).tls_ca_file(authority).unwrap()
}

#[test]
fn the_very_certificate_given_is_trusted_for_its_name_and_dates() {
    let folder = tempfile::tempdir().unwrap();
    let [lookalike, _] = self_sign(folder.path(), "lookalike", "127.0.0.1", VALID);
    for (host, years, fault) in [
        ("127.0.0.1", VALID, None),
        ("elsewhere", VALID, Some("not valid for name")),
        ("127.0.0.1", (2000, 2001), Some("expired")),
        ("127.0.0.1", (3000, 4000), Some("not valid yet")),
    ] {
        let [certificate, key] = self_sign(folder.path(), "own", host, years);
        let server = Server::start(&["--tls-cert", &certificate, "--tls-key", &key]);
        let error =
            Client::connect(trusting(&server, &certificate)).err().map(|error| error.to_string());
        assert_eq!(error.is_some(), fault.is_some(), "{error:?}");
        assert!(error.unwrap_or_default().contains(fault.unwrap_or_default()), "{fault:?}");
        assert!(Client::connect(trusting(&server, &lookalike)).is_err());
    }
}

#[test]
fn the_very_certificate_given_for_a_client_is_trusted_within_its_dates() {
    let folder = tempfile::tempdir().unwrap();
    let [own, key] = self_sign(folder.path(), "server", "127.0.0.1", VALID);
    let [listed, expired, lookalike] = [("a", VALID), ("b", (2000, 2001)), ("c", VALID)]
        .map(|(name, years)| self_sign(folder.path(), name, "client", years));
    let clients = folder.path().join("clients").display().to_string();
    fs::write(&clients, [&listed, &expired].map(|pair| fs::read(&pair[0]).unwrap()).concat())
        .unwrap();
    let server = Server::start(&tls_flags(&own, &key, &clients));
    let connect = |[certificate, key]: [String; 2]| -> Result<Client> {
        Client::connect(trusting(&server, &own).tls_identity_files(certificate, key)?)
    };
    let accepted = [listed, expired, lookalike].map(|pair| connect(pair).is_ok());
    assert_eq!(accepted, [true, false, false]);
}
