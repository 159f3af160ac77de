//! Tokens and TLS, from the client's side.

use std::{fs, io::Read, net::TcpListener, path::Path, thread, time::Duration};

use eeva_client::{Commit, Error, Options, blocking::Client};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::{client::certificates::tls_flags, support::client::*};

#[test]
fn tokens_are_sent_and_never_shown() {
    let server = with_tokens("s3cret-writer\ns3cret-reader read-only\n", &[]);
    let [all, mine] = ["tokens", "mine"].map(|name| server.scratch(name));
    fs::write(&mine, "s3cret-writer\n").unwrap();

    fails(&mut server.command("tables"), "--token-file");
    let wrong = fails(server.command("tables").env("EEVA_TOKEN", "s3cret-guess"), "wrong");
    assert!(!String::from_utf8_lossy(&wrong.stderr).contains("s3cret"));
    fails(server.command("tables").arg("--token-file").arg(all), "exactly one token");
    succeeds(server.command("tables").env("EEVA_TOKEN", "s3cret-reader"));
    succeeds(server.command("import /dev/null --table=t").arg("--token-file").arg(mine));

    let reader = connect_as(&server, "s3cret-reader").unwrap();
    assert!(matches!(reader.commit(Commit::new()), Err(Error::PermissionDenied(_))));
    assert!(!format!("{reader:?} {:?}", reader.begin().unwrap()).contains("s3cret"));
}

/// Writes `NAME-ca.pem`, and `NAME.pem` and `NAME.key`, which it has signed for 127.0.0.1.
fn certify(folder: &Path, name: &str) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(DnType::CommonName, name);
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let key = KeyPair::generate().unwrap();
    let leaf = CertificateParams::new(["127.0.0.1".into()]).unwrap().signed_by(&key, &authority);
    fs::write(folder.join(format!("{name}-ca.pem")), authority.pem()).unwrap();
    fs::write(folder.join(format!("{name}.pem")), leaf.unwrap().pem()).unwrap();
    fs::write(folder.join(format!("{name}.key")), key.serialize_pem()).unwrap();
}

#[test]
fn both_ends_prove_themselves_over_tls() {
    let folder = tempfile::tempdir().unwrap();
    certify(folder.path(), "server");
    certify(folder.path(), "client");
    let [certificate, key, authority] = ["server.pem", "server.key", "client-ca.pem"]
        .map(|name| folder.path().join(name).display().to_string());
    let server = Server::start(&tls_flags(&certificate, &key, &authority));
    let eeva = |words: &str| {
        let mut command = server.command(words);
        command.current_dir(&folder);
        command
    };
    fails(&mut eeva("tables"), "does it need TLS?");
    fails(&mut eeva("tables --tls-ca client-ca.pem"), "UnknownIssuer");
    fails(&mut eeva("tables --tls-ca server-ca.pem"), "client certificate");
    fails(&mut eeva("tables --tls-ca server.key"), "server.key: it holds no");

    let tls = "--tls-ca server-ca.pem --tls-cert client.pem --tls-key client.key";
    let original = page(7).repeat(300);
    fs::write(folder.path().join("in"), &original).unwrap();
    succeeds(&mut eeva(&format!("import in --table t {tls}")));
    assert!(eeva(&format!("export - --table t {tls}")).output().unwrap().stdout == original);

    // Each end may also trust just the other's own certificate.
    fs::copy(folder.path().join("client.pem"), authority).unwrap();
    eventually("the file is reloaded", || server.log().contains("reloaded the certificates"));
    succeeds(&mut eeva(&format!("tables {}", tls.replace("server-ca", "server"))));
}

#[test]
fn a_client_that_forgets_tls_does_not_send_its_token() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let options = Options::new(listener.local_addr().unwrap().to_string());
    // HPACK cannot shorten this token.
    let token = "~".repeat(200);
    let options = options.token(&token).unwrap().connect_timeout(Duration::from_millis(300));
    let silent_server = thread::spawn(move || {
        let mut received = Vec::new();
        let _ = listener.accept().unwrap().0.read_to_end(&mut received);
        received
    });
    assert!(Client::connect(options).is_err());
    let received = silent_server.join().unwrap();
    assert!(received.starts_with(b"PRI") && received.len() < token.len(), "{received:?}");
}
