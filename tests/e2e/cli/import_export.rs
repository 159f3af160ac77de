//! `eeva import`, `export`, `tables` and `stats`.

use std::{
    fs,
    io::{self, Write},
    os::unix::fs::{FileExt, MetadataExt},
    process::{Child, Stdio},
};

use eeva_client::{
    Error,
    blocking::Client,
    transfer::{Export, Import, Output, TransferError},
};
use rand::{RngCore, SeedableRng, rngs::SmallRng};

use crate::support::client::*;

fn noise(length: usize) -> Vec<u8> {
    let mut block = vec![0; length.min(100_003)];
    SmallRng::seed_from_u64(length as u64).fill_bytes(&mut block);
    let mut bytes = block.repeat(length / 100_003 + 1);
    bytes.truncate(length);
    bytes
}

fn exported(client: &Client, name: &str) -> Vec<u8> {
    let mut bytes = Vec::new();
    Export::open(client, name).unwrap().to_writer(&mut bytes, drop).unwrap();
    bytes
}

fn names(client: &Client) -> Vec<String> {
    client.tables().unwrap().into_iter().map(|table| table.name).collect()
}

/// An import from a pipe that has stored its first batch, and waits for more.
fn import_under_way(server: &Server, name: &str) -> Child {
    let mut command = server.command(&format!("import - --table {name}"));
    let mut child = command.stdin(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    child.stdin.as_mut().unwrap().write_all(&noise(3 << 20)).unwrap();
    let client = server.client();
    eventually("a batch was stored", || {
        client.tables().unwrap().iter().any(|table| table.page_count > 0)
    });
    child
}

#[test]
fn files_come_back_byte_for_byte() {
    let server = Server::start(&["--pool-size", "1MiB"]);
    let folder = tempfile::tempdir().unwrap();
    let eeva = |words: &str| json(server.command(words).current_dir(&folder));
    let whole = 256 * PAGE_BYTES;
    for (name, bytes) in [("empty", 0), (&"é".repeat(127), whole), (&"n".repeat(255), 5_000_001)] {
        let original = noise(bytes);
        fs::write(folder.path().join("in"), &original).unwrap();
        assert_eq!(eeva(&format!("import in --table {name}"))["bytes"], bytes);
        assert_eq!(eeva(&format!("export out --replace --table {name}"))["bytes"], original.len());
        assert!(fs::read(folder.path().join("out")).unwrap() == original);
        let piped = server.command(&format!("export - --table {name}")).output().unwrap();
        assert!(piped.stdout == original);
    }
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 2, "a temporary file was left");
    assert_eq!(eeva("tables").as_array().unwrap().len(), 3);
    assert_eq!(eeva("stats")["frames"], 128);
}

#[test]
fn a_pipe_replaces_a_table_with_exactly_its_bytes() {
    let (server, client, table) = with_table([1, 2, 3]);
    let zeros = |bytes| vec![0; bytes];
    let with_gap = [noise(9000), zeros(3 << 20), noise(7)].concat();
    for (contents, stored_pages) in
        [(with_gap, 3), (noise(1), 1), (zeros(20_000), 0), (zeros(0), 0)]
    {
        let mut command = server.command("import - --table t --replace");
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(&contents).unwrap();
        assert!(child.wait().unwrap().success());
        assert!(exported(&client, "t") == contents);
        assert_eq!(client.usage().unwrap().tables, [(table, stored_pages)].into());
    }
    assert!(!succeeds(&mut server.command("history")).contains(".import-"));
}

#[test]
fn a_huge_sparse_file_goes_in_and_comes_out_with_its_holes() {
    const LENGTH: u64 = (1 << 40) + 5;
    let server = Server::start(&[]);
    let [input, output, redirected] = ["in", "out", "redirected"].map(|name| server.scratch(name));
    let offsets = [4096, 1 << 30, (1 << 39) - 1];
    let file = fs::File::create(&input).unwrap();
    file.set_len(LENGTH).unwrap();
    for offset in offsets {
        file.write_all_at(b"data", offset).unwrap();
    }
    assert_eq!(json(server.command("import --table t").arg(&input))["bytes"], LENGTH);
    assert_eq!(json(&mut server.command("tables"))[0]["own_bytes"], 4 * PAGE_BYTES);
    succeeds(server.command("export --table t").arg(&output));
    succeeds(server.command("export - --table t").stdout(fs::File::create(&redirected).unwrap()));
    for path in [output, redirected] {
        let file = fs::File::open(path).unwrap();
        let metadata = file.metadata().unwrap();
        assert!(metadata.len() == LENGTH && metadata.blocks() < 2048, "{metadata:?}");
        for offset in offsets {
            let mut found = [9; 6];
            file.read_exact_at(&mut found, offset - 1).unwrap();
            assert_eq!(&found, b"\0data\0");
        }
    }
}

#[test]
fn an_export_into_the_middle_of_a_file_writes_its_zeros() {
    let (server, _client, _) = with_table([0, 1, 0]);
    let path = server.scratch("out");
    fs::write(&path, [7; 4].map(page).concat()).unwrap();
    let file = fs::File::options().write(true).open(&path).unwrap();
    succeeds(server.command("export - --table t").stdout(file));
    assert!(fs::read(path).unwrap() == [0, 1, 0, 7].map(page).concat());
}

#[test]
fn a_refused_import_leaves_nothing() {
    let server = Server::start(&[]);
    let folder = tempfile::tempdir().unwrap();
    let client = server.client();
    let odd = noise((2 << 20) + 5);
    fs::write(folder.path().join("odd"), &odd).unwrap();
    let import = |arguments: &[&str]| {
        let mut command = server.command("import");
        command.args(arguments).current_dir(&folder);
        command
    };
    fails(&mut import(&["absent", "--table", "t"]), "cannot import absent: No such file");
    fails(&mut import(&[".", "--table", "t"]), "is a directory");
    fails(&mut import(&["odd", "--pad", "--table", &"n".repeat(256)]), "255 bytes");
    assert_eq!(names(&client), [""; 0]);

    succeeds(&mut import(&["odd", "--pad", "--table", "t"]));
    fails(&mut import(&["/dev/null", "--table", "t"]), "already exists");
    assert!(exported(&client, "t") == [odd, vec![0; PAGE_BYTES - 5]].concat());
}

#[test]
fn a_retry_clears_what_a_killed_import_left() {
    let server = Server::start(&[]);
    let client = server.client();
    let mut killed = import_under_way(&server, "t");
    killed.kill().unwrap();
    killed.wait().unwrap();
    assert!(matches!(client.table("t"), Err(Error::NotFound(_))));
    let leftover = names(&client).remove(0);
    let space_is_back = |_| assert_eq!(client.table(&leftover).unwrap().page_count, 0);
    Import::new(&client, "t").run(&page(1)[..], space_is_back).unwrap();
    assert_eq!(names(&client), ["t"]);
}

#[test]
fn of_two_imports_to_one_name_one_wins_whole() {
    let server = Server::start(&[]);
    let client = server.client();
    let mut first = Some(import_under_way(&server, "t"));
    let let_first_finish = |_| {
        let output = first.take().unwrap().wait_with_output().unwrap();
        assert!(String::from_utf8_lossy(&output.stderr).contains("another import"), "{output:?}");
    };
    Import::new(&client, "t").run(&page(2)[..], let_first_finish).unwrap();
    assert_eq!((names(&client), exported(&client, "t")), (vec!["t".into()], page(2)));

    let overtake = |_| drop(Import::new(&client, "u").run(&page(4)[..], drop).unwrap());
    let overtaken = Import::new(&client, "u").run(&page(3)[..], overtake);
    assert!(matches!(overtaken, Err(TransferError::Interrupted)), "{overtaken:?}");
    assert_eq!((names(&client).len(), exported(&client, "u")), (2, page(4)));
}

#[test]
fn an_export_shows_one_commit_or_leaves_the_old_file() {
    let mut server = Server::start(&[]);
    let folder = tempfile::tempdir().unwrap();
    let impatient = eeva_client::Options::new(&server.address).reconnect_for(Default::default());
    let client = Client::connect(impatient).unwrap();
    let path = folder.path().join("out");
    let table = table_of(&client, "t", [1, 1]);
    let export = Export::open(&client, "t").unwrap();
    client.commit(writing(table, [2, 2, 2])).unwrap();
    client.drop_table(table).unwrap();
    export.to_file(&path, drop).unwrap();
    assert_eq!(fs::read(&path).unwrap(), page(1).repeat(2));

    // Far more than the connection buffers.
    table_of(&client, "long", 1..4000);
    let export = Export::open(&client, "long").unwrap();
    let output = Output::new(&path).replace(true);
    let outcome = export.to_output(&output, |_| server.kill());
    assert!(matches!(outcome, Err(TransferError::Client(_))), "{outcome:?}");
    assert_eq!(fs::read(&path).unwrap(), page(1).repeat(2));
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 1, "a temporary file was left");
}

#[test]
fn output_suits_terminals_and_pipes() {
    let server = Server::start(&[]);
    let name = "a\u{202e}b";
    table_of(&server.client(), name, 0..40);
    assert!(succeeds(&mut server.command("tables")).contains(r"a\u{202e}b"));
    assert!(succeeds(&mut server.command("tables --json")).is_ascii());
    assert_eq!(json(&mut server.command("tables"))[0]["name"], name);
    fails(&mut server.command(&format!("export /dev/full --table {name}")), "No space left");
    fails(&mut server.command("export /dev/null --table absent"), "eeva tables");
    for words in ["tables", "stats", &format!("export - --table {name}")] {
        let (_, closed_pipe) = io::pipe().unwrap();
        succeeds(server.command(words).stdout(closed_pipe));
    }
}

#[test]
fn a_file_of_a_store_is_not_imported() {
    let server = Server::start(&[]);
    let mut import = server.command("import --table itself --pad");
    fails(import.arg(server.data_dir().join("eeva.data")), "a file of a store");
}
