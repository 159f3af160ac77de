//! Flags, variables and the file.

use std::fs;

use crate::{server::startup::assert_refused, support::grpc::*};

#[test]
fn a_flag_beats_a_variable_and_a_variable_beats_the_file() {
    let directory = tempfile::tempdir().unwrap();
    let file = directory.path().join("eeva.toml");
    let text = "\u{feff}# saved on Windows\r\npool_size = \"1 MB\"\r\npage-size = 4096\r\npolicy = 'lru'\r\nlog-format = 'JSON'\r\ninsecure = false\r\n";
    fs::write(&file, text).unwrap();
    let server = Server::start_in(directory, &["--policy", "clock"], |command| {
        command.env("EEVA_CONFIG", &file);
        command.env("EEVA_POLICY", "opengauss").env("EEVA_POOL_SIZE", "2m");
    });
    assert_eq!(server.metric("eeva_frames "), 512.0);
    assert!(server.http_get("/metrics").contains("policy=\"clock\""));
    let entry: serde_json::Value =
        serde_json::from_str(server.log().lines().last().unwrap()).unwrap();
    assert_eq!(entry["message"], "opened the store");
}

#[test]
fn a_mistake_in_the_file_is_located() {
    let directory = tempfile::tempdir().unwrap();
    let [file, store] = ["eeva.toml", "store"].map(|name| directory.path().join(name));
    for (text, cause) in [
        ("\n\npol-size = '1g'", "line 3: unknown key \"pol-size\"; did you mean \"pool-size\"?"),
        ("datadir = 'x'", "did you mean \"data-dir\"?"),
        ("io = 'sync'\npool-size = 'lots'", "line 2: pool-size"),
        ("pool-size = 1g", "line 1"),
        ("pool-size = '1g'\npool_size = '2g'", "line 2: pool_size is set twice"),
        ("[server]\nlisten = 'x'", "no sections"),
    ] {
        fs::write(&file, text).unwrap();
        assert_refused(&store, &["--config", file.to_str().unwrap()], cause);
    }
}

#[test]
fn a_near_miss_of_a_variable_is_refused() {
    let directory = tempfile::tempdir().unwrap();
    for name in ["EEVA_TOKENS_FILE", "EEVA_TOKENFILE", "EEVA_token_file"] {
        let mut serve = eeva();
        serve.args(["serve", "--listen", "127.0.0.1:0", "--metrics-listen", "off", "--data-dir"]);
        let said = failure_of(serve.arg(directory.path()).env(name, "tokens"));
        assert!(said.contains("did you mean EEVA_TOKEN_FILE?"), "{said}");
    }
    let others = [("EEVA_TOKEN", "a client's"), ("EEVA_PORT", "tcp://127.0.0.1:1")];
    Server::start_in(directory, &[], |serve| _ = serve.envs(others));
}
