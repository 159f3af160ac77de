//! Tokens and certificates that change under a running server and its clients.

use std::{fs, os::unix::fs::symlink, time::Duration};

use eeva_client::{Commit, Error, Options, blocking::Client};
use rustix::process::{Signal, kill_process};

use crate::{
    client::certificates::{VALID, self_sign, tls_flags, trusting},
    support::client::*,
};

const FOR_EVER: Duration = Duration::from_secs(600);

/// Makes a change, and waits until the server has logged `line` once more.
fn change(server: &Server, line: &str, make: impl FnOnce()) {
    let before = server.log().matches(line).count();
    make();
    eventually(line, || server.log().matches(line).count() > before);
}

fn hang_up(server: &Server) {
    kill_process(server.pid(), Signal::HUP).unwrap();
}

#[test]
fn a_revoked_token_loses_its_streams_and_the_others_keep_theirs() {
    let server = with_tokens("kept\nrevoked\ndemoted\n", &[]);
    let tokens = server.scratch("tokens");
    let with = |token| connect_as(&server, token);
    let [kept, revoked, demoted] = ["kept", "revoked", "demoted"].map(|token| with(token).unwrap());
    let [mine, theirs] = ["mine", "theirs"].map(|name| table_of(&kept, name, [1]));
    let leases = [kept.lease(mine, FOR_EVER), revoked.lease(theirs, FOR_EVER)];
    assert!(leases.iter().all(|lease| lease.acquire(Duration::ZERO).unwrap().is_some()));
    let mut upload = revoked.commit_stream().unwrap();
    for number in 0..600 {
        upload.write(theirs, number, page(2)).unwrap();
    }

    change(&server, "reloaded the tokens", || {
        fs::write(&tokens, "kept\ndemoted read-only\nnew\n").unwrap();
        hang_up(&server);
    });
    let new = with("new").unwrap();
    assert!(new.lease(theirs, FOR_EVER).acquire(Duration::from_secs(30)).unwrap().is_some());
    assert_eq!(new.lease(mine, FOR_EVER).acquire(Duration::ZERO), Ok(None));
    assert!(upload.finish(Commit::new()).is_err());
    assert!(matches!(revoked.read_page(mine, 0), Err(Error::Unauthenticated(_))));
    assert_eq!(values(&demoted, theirs), [1]);
    demoted.read_page(mine, 0).unwrap();
    assert!(matches!(demoted.commit(Commit::new()), Err(Error::PermissionDenied(_))));
}

#[test]
fn a_secret_swapped_as_kubernetes_does_reaches_server_and_client_and_a_bad_one_does_not() {
    let folder = tempfile::tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    let publish = |name: &str, text: &str| {
        fs::create_dir(path(name)).unwrap();
        fs::write(path(name).join("tokens"), text).unwrap();
        symlink(name, path("next")).unwrap();
        fs::rename(path("next"), path("data")).unwrap();
    };
    publish("first", "old");
    symlink("data/tokens", path("tokens")).unwrap();
    let server = Server::start(&["--token-file", path("tokens").to_str().unwrap()]);
    let options = Options::new(&server.address);
    let client = Client::connect(options.token_file(path("tokens")).unwrap()).unwrap();
    let accepts = |token| connect_as(&server, token).is_ok();
    let table = table_of(&client, "t", [1]);

    change(&server, "keeping the old tokens", || publish("second", "new read-onyl"));
    assert_eq!(["old", "new"].map(accepts), [true, false]);
    server.await_metric("eeva_reload_failed", 1.0);

    change(&server, "reloaded the tokens", || publish("third", "new"));
    assert_eq!(["old", "new"].map(accepts), [false, true]);
    assert_eq!(values(&client, table), [1]);
    client.commit(writing(table, [2])).unwrap();
    server.await_metric("eeva_reload_failed", 0.0);
    assert_eq!(server.metric("eeva_reloads_total"), 1.0);
}

#[test]
fn a_typo_on_another_line_does_not_keep_a_removed_token_alive() {
    let server = with_tokens("kept\nleaked\nnext\n", &[]);
    let tokens = server.scratch("tokens");
    let accepts = |token| connect_as(&server, token).is_ok();
    change(&server, "keeping the old tokens", || {
        fs::write(&tokens, "kept\nnext\nnew read-onyl").unwrap()
    });
    assert_eq!(["kept", "leaked", "new"].map(accepts), [true, false, false]);
    change(&server, "keeping the old tokens", || fs::write(&tokens, b"# Ren\xe9\nkept").unwrap());
    assert_eq!(["kept", "next"].map(accepts), [true, false]);
}

#[test]
fn a_new_certificate_is_served_once_its_key_is_there() {
    let folder = tempfile::tempdir().unwrap();
    let [old, new] = ["old", "new"].map(|name| self_sign(folder.path(), name, "127.0.0.1", VALID));
    let live = self_sign(folder.path(), "live", "127.0.0.1", VALID);
    let install = |from: &[String; 2], index: usize| drop(fs::copy(&from[index], &live[index]));
    for index in 0..2 {
        install(&old, index);
    }
    let server = Server::start(&["--tls-cert", &live[0], "--tls-key", &live[1]]);
    let trusted = || [&old, &new].map(|pair| Client::connect(trusting(&server, &pair[0])).is_ok());
    let open = Client::connect(trusting(&server, &old[0])).unwrap();

    change(&server, "keeping the old certificates", || install(&new, 0));
    assert_eq!(trusted(), [true, false]);
    change(&server, "reloaded the certificates", || install(&new, 1));
    assert_eq!(trusted(), [false, true]);
    open.tables().unwrap();

    for (fault, years) in [("it has expired", (2000, 2001)), ("not valid yet", (3000, 4000))] {
        change(&server, fault, || drop(self_sign(folder.path(), "live", "127.0.0.1", years)));
        assert_eq!(trusted(), [false, true]);
    }
}

#[test]
fn a_client_whose_authority_is_dropped_is_put_out() {
    let folder = tempfile::tempdir().unwrap();
    let [own, stays, goes] =
        ["own", "stays", "goes"].map(|name| self_sign(folder.path(), name, "127.0.0.1", VALID));
    let clients = folder.path().join("clients").display().to_string();
    fs::write(&clients, [&stays, &goes].map(|pair| fs::read(&pair[0]).unwrap()).concat()).unwrap();
    let server = Server::start(&tls_flags(&own[0], &own[1], &clients));
    let [staying, going] = [&stays, &goes].map(|[certificate, key]| {
        let options = trusting(&server, &own[0]).tls_identity_files(certificate, key).unwrap();
        Client::connect(options.reconnect_for(Duration::ZERO)).unwrap()
    });
    let table = table_of(&going, "t", [1]);
    let lease = going.lease(table, FOR_EVER);
    lease.acquire(Duration::ZERO).unwrap();

    change(&server, "reloaded the certificates", || drop(fs::copy(&stays[0], &clients)));
    assert!(staying.lease(table, FOR_EVER).acquire(Duration::from_secs(30)).unwrap().is_some());
    assert!(going.read_page(table, 0).is_err());

    // Also while the server's own key is unusable.
    change(&server, "reloaded the clients' authorities", || {
        fs::write(&own[1], "not a key").unwrap();
        fs::copy(&goes[0], &clients).unwrap();
    });
    eventually("the other client is put out", || staying.read_page(table, 0).is_err());
}

#[test]
fn a_hangup_with_nothing_to_reload_changes_nothing() {
    let mut server = Server::start(&[]);
    change(&server, "no tokens or certificates to reload", || hang_up(&server));
    server.client().tables().unwrap();
    assert!(server.stop().success());
}
