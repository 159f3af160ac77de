//! Forks, named snapshots, compaction and the scrub, through the client and the commands.

use std::fs;

use eeva_client::Error;
use serde_json::{Value, json};

use crate::support::client::*;

/// One field of each row that a command prints.
fn column(server: &Server, words: &str, field: &str) -> Value {
    let rows = json(&mut server.command(words));
    rows.as_array().unwrap().iter().map(|row| row[field].clone()).collect()
}

#[test]
fn the_commands_fork_snapshot_and_show_what_each_alone_keeps() {
    let mut server = Server::start(&[]);
    let client = server.client();
    let a = table_of(&client, "a", [1, 2, 3]);
    table_of(&client, "b", [4]);
    succeeds(&mut server.command("snapshot create loaded"));
    client.commit(writing(a, [7, 8])).unwrap();
    assert_eq!(column(&server, "fork --table a --as c --table b --as d", "family"), json!([1, 2]));
    client.commit(writing(a, [9])).unwrap();
    let named = client.named_snapshot("loaded").unwrap();
    server.restart();

    assert_eq!(value(&named.read_page(a, 0).unwrap().data), 1);
    assert_eq!(column(&server, "tables", "own_bytes"), json!([8192, 0, 8192, 0]));
    assert_eq!(column(&server, "snapshot list", "own_bytes"), json!([2 * 8192]));
    assert_eq!(column(&server, "tables --snapshot loaded", "name"), json!(["a", "b"]));
    let file = server.scratch("export");
    succeeds(server.command("export --table a --snapshot loaded").arg(&file));
    assert_eq!(fs::read(file).unwrap(), [1, 2, 3].map(page).concat());

    succeeds(&mut server.command("fork --table a --as e --snapshot loaded"));
    succeeds(&mut server.command("snapshot drop loaded"));
    assert!(matches!(named.read_page(a, 0), Err(Error::SnapshotExpired(_))));
    let values_of = |name| values(&client, client.table(name).unwrap().id);
    assert_eq!(["a", "c", "e"].map(values_of), [[9, 8, 3], [7, 8, 3], [1, 2, 3]]);
}

#[test]
fn refusals_say_why() {
    let limits = ["--max-tables", "2", "--max-named-snapshots", "1"];
    let server = with_tokens("writer\nreader read-only\n", &limits);
    let client = connect_as(&server, "writer").unwrap();
    let table = table_of(&client, "a", [1]);
    client.create_snapshot("s").unwrap();
    for (token, words, cause) in [
        ("reader", "fork --table a --as b", "read-only"),
        ("reader", "snapshot create t", "read-only"),
        ("reader", "snapshot drop s", "read-only"),
        ("reader", "compact", "read-only"),
        ("writer", "fork --table a --as a", "already exists"),
        ("writer", "fork --table a --table a --as b", "needs one --as"),
        ("writer", "fork --table x --as b", "`eeva tables` lists"),
        ("writer", "fork --table a --as b --snapshot t", "`eeva snapshot list` lists"),
        ("writer", "fork --table a --as b --table a --as c", "limit of 2"),
        ("writer", "snapshot create s", "already exists"),
        ("writer", "snapshot create t", "named snapshots is 1"),
    ] {
        fails(server.command(words).env("EEVA_TOKEN", token), cause);
    }
    succeeds(server.command("snapshot list").env("EEVA_TOKEN", "reader"));
    let too_many = client.fork(&vec![(table, "b"); 100_000]).unwrap_err();
    assert!(matches!(too_many, Error::InvalidArgument(why) if why.contains("several calls")));
    assert_eq!(client.tables().unwrap().len(), 1);
}

#[test]
fn a_backup_stores_and_restores_a_shared_page_once() {
    let server = Server::start(&[]);
    let client = server.client();
    let repo = server.scratch("backups");
    let back_up = || json(server.command("backup").arg("--to").arg(&repo));
    let source = table_of(&client, "source", 0..100);
    assert_eq!(back_up()["copied_pages"], 100);
    let forks = client.fork(&[(source, "changed"), (source, "same")]).unwrap();
    client.create_snapshot("before").unwrap();
    client.commit(writing(forks[0].id, [500])).unwrap();
    client.drop_table(source).unwrap();
    let summary = back_up();
    assert_eq!(server.metric("eeva_open_snapshots"), 0.0);
    let counts = ["pages", "copied_pages", "named_snapshots"].map(|field| &summary[field]);
    assert_eq!(counts, [101, 1, 1]);

    let directory = tempfile::tempdir().unwrap();
    let store = directory.path().join("store");
    succeeds(eeva().args(["restore", "--from"]).arg(&repo).arg("--data-dir").arg(&store));
    assert_eq!(json(eeva().args(["check", "--data-dir"]).arg(&store))["pages"], 101);
    let restored = Server::start_in(directory, &[], |_| {});
    let copy = restored.client();
    assert_eq!(
        (copy.tables(), copy.named_snapshots(), copy.usage()),
        (client.tables(), client.named_snapshots(), client.usage())
    );
    let before = copy.named_snapshot("before").unwrap();
    assert_eq!(value(&before.read_page(source, 99).unwrap().data), 99);
}

#[test]
fn compact_gives_a_dropped_table_back() {
    let mut server = Server::start(&["--idempotency-keys", "100"]);
    let client = server.client();
    let large = table_of(&client, "large", 0..3000);
    let small = table_of(&client, "small", 0..100);
    client.drop_table(large).unwrap();
    let done = json(&mut server.command("compact"));
    let bytes = fs::metadata(server.data_dir().join("eeva.data")).unwrap().len();
    assert!(bytes < 3 << 20 && done["moved_pages"].as_u64() >= Some(36), "{bytes}: {done}");
    server.restart();
    assert_eq!(values(&client, small), Vec::from_iter(0..100));
}
