//! Tokens, TLS and the other things that a URI says.

use std::fs;

use rusqlite::ErrorCode;

use crate::support::*;

#[test]
fn tokens_give_their_roles() {
    let server = with_tokens("writer\nreader read-only\n");
    let uri = server.uri("db");
    assert_refused(&format!("{uri}&token=s3cret"), "token is wrong");
    fs::write(server.scratch("token"), "writer\n").unwrap();
    open(format!("{uri}&token_file={}", server.scratch("token").display())).run(COUNTER);
    for locking in ["NORMAL", "EXCLUSIVE"] {
        let reader = open(format!("{uri}&token=reader"));
        reader.run(&format!("PRAGMA locking_mode = {locking}"));
        assert_eq!(reader.failure("DELETE FROM counter"), ErrorCode::ReadOnly);
        assert_eq!(reader.number("SELECT count(*) FROM counter"), 1);
    }
}

#[test]
fn tls_checks_both_ends() {
    let server = Server::start_with(|config, directory| {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        let certificate = directory.join("cert.pem");
        let key = directory.join("key.pem");
        fs::write(&certificate, made.cert.pem()).unwrap();
        fs::write(&key, made.signing_key.serialize_pem()).unwrap();
        let mut tls = eeva_server::Tls::new(&certificate, key);
        tls.client_authorities = Some(certificate);
        config.tls = Some(tls);
    });
    let [certificate, key] = ["cert.pem", "key.pem"].map(|name| server.scratch(name));
    let certificate = certificate.display();
    let key = key.display();
    let uri = format!("{}&tls_ca={certificate}", server.uri("db"));
    assert_refused(&uri, server.address());
    open(format!("{uri}&tls_cert={certificate}&tls_key={key}")).run(COUNTER);
}

#[test]
fn only_a_mode_that_creates_makes_a_table() {
    let server = Server::start();
    for mode in ["ro", "rw"] {
        assert_refused(&format!("{}&mode={mode}", server.uri("db")), "no table named");
    }
    server.open("db").run(COUNTER);
    let reader = open(server.uri("db") + "&mode=ro");
    assert_eq!(reader.failure("DELETE FROM counter"), ErrorCode::ReadOnly);
}

#[test]
fn a_uri_that_cannot_work_is_refused_with_the_cause() {
    let server = Server::start();
    assert_refused(&(server.uri("db") + "&nolock=1"), "need locks");
    assert_refused(&(server.uri("db") + "&immutable=1"), "need locks");
    assert_refused(&(server.uri("db") + "&timeout=soon"), "timeout can't be");
    assert_refused(&server.uri("%ff"), "UTF-8");
    assert_refused(&server.uri(&"n".repeat(300)), "255");
    assert_refused(&server.uri(&"né".repeat(3000)), "255");
    assert_refused("file:db?vfs=eeva&server=", "server is empty");
    assert_refused("file:db?vfs=eeva&server=a:b:c", "not a server address");
    assert_refused(&(server.uri("db") + "&token_file=/nowhere"), "/nowhere");
    assert_refused(&(server.uri("db") + "&tls-ca=ca.pem&token=s3cret"), "write tls_ca");
    assert_refused(&(server.uri("db") + "&snapshots=old"), "write snapshot");
    assert_refused(&(server.uri("db") + "&snapshot"), "snapshot is empty");
    assert_refused(&(server.uri("db") + "&server=other:1"), "given twice");
    assert!(server.client().tables().unwrap().is_empty());
}

#[test]
fn the_parameters_of_sqlite_and_of_drivers_change_nothing() {
    let server = Server::start();
    let theirs = "&mode=rwc&cache=private&nolock=0&immutable=0&psow=1&_fk=1&_pragma=a&_pragma=b";
    open(server.uri("db") + theirs).run(COUNTER);
    assert_eq!(server.open("db").number("SELECT count(*) FROM counter"), 1);
}

#[test]
fn a_uri_that_misspells_vfs_does_not_write_to_a_local_file() {
    let server = Server::start();
    let path = server.scratch("db");
    for query in ["VFS=eeva", "vsf=eeva", "server=a:1", "snapshot=old", "token_file=t&tls_ca=c"] {
        let database = open(format!("file:{}?{query}", path.display()));
        assert_eq!(database.failure(COUNTER), ErrorCode::AuthorizationForStatementDenied);
        assert_logged("lacks vfs=eeva");
    }
    open(format!("file:{}?timeout=5", path.display())).run("SELECT * FROM sqlite_schema");
    open(format!("file:{}?vfs=unix&server=x", path.display())).run(COUNTER);
}

#[test]
fn an_attach_that_cannot_work_fails_at_once() {
    let server = Server::start();
    let database = server.open("db");
    for uri in [server.uri("none") + "&mode=ro", "file:plain?immutable=1".into()] {
        assert_eq!(database.failure(&format!("ATTACH '{uri}' AS other")), ErrorCode::CannotOpen);
    }
}
