//! `--listen unix:PATH`.

use std::{fs, os::unix::fs::PermissionsExt, path::Path};

use eeva_client::blocking::Client;

use crate::support::client::*;

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn a_socket_is_private_and_is_replaced_only_when_stale() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("socket");
    let address = format!("unix:{}", path.display());
    let mut server = Server::start(&["--listen", &address]);
    assert_eq!((&server.address, mode(&path)), (&address, 0o600));
    let client = server.client();
    let table = table_of(&client, "t", 0..300);

    let mut second = eeva();
    second.args(["serve", "--metrics-listen=off", "--listen", &address, "--data-dir"]);
    second.arg(folder.path().join("second"));
    fails(&mut second, "a server is listening there");
    server.restart();
    assert!(values(&client, table).into_iter().eq(0..300));

    assert!(server.stop().success() && !path.exists());
    fails(&mut server.command("tables"), "is `eeva serve` running there?");
    fs::write(&path, "precious").unwrap();
    fails(&mut second, "not a socket");
    assert_eq!(fs::read(&path).unwrap(), b"precious");
}

#[test]
fn a_socket_serves_beside_tcp_with_the_mode_given() {
    let folder = tempfile::tempdir().unwrap();
    // A directory with only the server's own socket in it counts as empty.
    fs::create_dir(folder.path().join("store")).unwrap();
    let path = folder.path().join("store/socket");
    let settings = folder.path().join("eeva.toml");
    let listen = format!(r#"listen = ["127.0.0.1:0", "unix://{}"]"#, path.display());
    fs::write(&settings, format!("{listen}\nsocket-mode = 660")).unwrap();
    let flags = ["--config", settings.to_str().unwrap()];
    let server = Server::start_in(folder, &flags, |command| {
        command.env_remove("EEVA_LISTEN");
    });
    let table = table_of(&server.client(), "t", [7]);
    let local = Client::connect(format!("unix:{}", path.display())).unwrap();
    assert_eq!((values(&local, table), mode(&path)), (vec![7], 0o660));
}
