//! Going back: `history`, `diff`, `rename`, and the commands that take a past moment.

use eeva_client::Commit;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use serde_json::{Value, json};

use crate::support::client::*;

fn events(server: &Server, words: &str, field: &str) -> Value {
    let history = json(&mut server.command(words));
    history["events"].as_array().unwrap().iter().map(|event| event[field].clone()).collect()
}

#[test]
fn the_history_gives_the_version_that_gets_a_dropped_table_back() {
    let (remote_server, _remote) = with_remote();
    for server in [remote_server, Server::start(&["--retain", "1h"])] {
        let client = server.client();
        table_of(&client, "other", [0]);
        table_of(&client, "draft", [1, 2]);
        succeeds(&mut server.command("rename --table draft --as shop"));
        // A commit that changes no table, so that the drop does not follow a restore point directly.
        client.create_snapshot("s").unwrap();
        succeeds(&mut server.command("drop --table shop"));
        fails(&mut server.command("export - --table shop"), "`eeva history`");
        table_of(&client, "shop", [7]);

        let kinds = json!(["created", "renamed", "dropped", "created"]);
        assert_eq!(events(&server, "history --table shop", "kind"), kinds);
        let names = json!(["draft", "shop", "shop"]);
        assert_eq!(events(&server, "history --table draft", "name"), names);
        let version = events(&server, "history --table shop", "at_version")[2].clone();
        let flag = format!("--at-version {version}");
        let at = |words: &str| server.command(&format!("{words} {flag}"));
        assert!(succeeds(&mut server.command("history")).contains(&flag));

        let listed = json(&mut at("tables"));
        assert_eq!((&listed[1]["page_count"], &listed[1]["at"]["version"]), (&json!(2), &version));
        assert!(succeeds(&mut at("tables")).starts_with(&format!("as of version {version} (")));
        let exported = at("export - --table shop").output().unwrap();
        assert!(exported.stdout == [1, 2].map(page).concat());
        assert!(String::from_utf8_lossy(&exported.stderr).contains(&format!("version {version}")));
        fails(&mut at("export - --table draft"), &format!("at version {version} ("));
        assert_eq!(json(&mut at("diff --table shop"))["changed_pages"], 2);

        fails(&mut at("fork --table shop --as shop"), "add --replace");
        let shop = client.table("shop").unwrap().id;
        let text = succeeds(&mut at("fork --table shop --as shop --replace"));
        assert!(text.contains(&format!("over shop: 2 pages, 16.0 KiB, as of version {version}")));
        assert_eq!(values(&client, shop), [1, 2]);

        let undo = events(&server, "history --table shop", "at_version")[4].clone();
        let words = format!("fork --table shop --as shop --replace --at-version {undo}");
        succeeds(&mut server.command(&words));
        assert_eq!(values(&client, shop), [7]);
    }
}

#[test]
fn a_table_is_found_in_the_past_under_the_name_that_it_has_now() {
    let server = Server::start(&["--retain", "1h"]);
    let client = server.client();
    let table = table_of(&client, "draft", [1]);
    table_of(&client, "trial", [2]);
    succeeds(&mut server.command("fork --table trial --as draft --replace"));
    succeeds(&mut server.command("rename --table draft --as shop"));
    let undo = events(&server, "history --table shop", "at_version")[1].clone();
    let at = |words: &str| server.command(&format!("{words} --at-version {undo}"));

    assert!(at("export - --table shop").output().unwrap().stdout == page(1));
    succeeds(&mut at("fork --table shop --as shop --replace"));
    assert_eq!(values(&client, table), [1]);
}

#[test]
fn a_replica_of_an_idle_store_lists_no_moment_that_is_pruned() {
    let remote = tempfile::tempdir().unwrap();
    let writer = Server::start(&[&remote_flag(remote.path()), "--retain=0s"]);
    let replica = Server::start(&[&remote_flag(remote.path()), "--follow"]);
    let client = writer.client();
    client.drop_table(table_of(&client, "t", [1])).unwrap();
    let oldest = |server: &Server| server.client().history().unwrap().oldest.unwrap().version;
    oldest(&replica);
    succeeds(&mut writer.command("compact"));

    let pruned_to = oldest(&writer);
    assert!(pruned_to.0 > 0 && oldest(&replica) >= pruned_to);
}

#[test]
fn a_time_finds_a_commit_and_the_output_names_it() {
    let (server, _remote) = with_remote();
    let client = server.client();
    let table = table_of(&client, "t", [1]);
    client.rename_table(table, "u").unwrap();
    let time = events(&server, "history", "time")[1].as_str().unwrap().to_owned();
    let renamed = client.table("u").unwrap().version;
    // The next commit must fall in a later millisecond.
    std::thread::sleep(std::time::Duration::from_millis(5));
    client.commit(writing(table, [2])).unwrap();
    client.rename_table(table, "v").unwrap();

    let forked = json(&mut server.command(&format!("fork --table u --as old --at-time {time}")));
    assert_eq!(forked[0]["at"], json!({ "version": renamed, "time": time }));
    assert_eq!(values(&client, client.table("old").unwrap().id), [1]);
    let diff = json(&mut server.command(&format!("diff --table v --at-time {time}")));
    assert_eq!((&diff["changed_pages"], &diff["against"]["name"]), (&json!(1), &json!("u")));
    assert_eq!(json(&mut server.command("tables"))[1]["parent_name"], "v");
    client.drop_table(table).unwrap();
    assert!(succeeds(&mut server.command("tables")).contains("(dropped, id 1)"));
}

#[test]
fn refusals_say_what_to_do() {
    let (server, client, _) = with_table([1]);
    let gone = table_of(&client, "gone", [1]);
    client.drop_table(gone).unwrap();
    client.create_table("taken").unwrap();
    assert!(succeeds(&mut server.command("history")).contains("`eeva serve --retain"));
    assert_eq!(events(&server, "history --table gone", "at_version"), json!([null, null]));
    for (words, cause) in [
        ("tables --at-version 1", "--retain"),
        ("fork --table t --as u --at-version 1", "--retain"),
        ("history --table absent", "leave out --table"),
        ("rename --table t --as taken", "choose another name"),
        ("rename --table absent --as u", "`eeva tables`"),
        ("diff --table t --against absent", "`eeva tables`"),
        ("diff --table t", "say what to compare it with"),
        ("diff --table t --snapshot absent", "`eeva snapshot list`"),
    ] {
        fails(&mut server.command(words), cause);
    }
    let both = failure_of(&mut server.command("tables --snapshot s --at-version 1"));
    assert!(both.contains("cannot be used with"), "{both}");
}

#[test]
fn a_diff_lists_exactly_the_pages_whose_bytes_differ() {
    let (server, client, a) = with_table([1; 20]);
    let b = client.fork(&[(a, "b")]).unwrap()[0].id;
    let mut rng = SmallRng::seed_from_u64(5);
    for _ in 0..25 {
        let mut commit = Commit::new();
        for _ in 0..4 {
            let table = if rng.random() { a } else { b };
            let at = rng.random_range(0..30);
            match rng.random_range(0..8) {
                0 => commit.resize(table, at),
                1 => commit.discard(table, at..at + 3),
                _ => commit.write(table, at, page(rng.random_range(0..3))),
            };
        }
        client.commit(commit).unwrap();
        let [ours, theirs] = [a, b].map(|table| values(&client, table));
        let differs = |at: &usize| ours.get(*at).unwrap_or(&0) != theirs.get(*at).unwrap_or(&0);
        let expected = Vec::from_iter((0..30).filter(differs).map(|at| at as u64));

        let diff = json(&mut server.command("diff --table t --against b"));
        let listed = diff["ranges"].as_array().unwrap().iter().flat_map(|range| {
            let first = range["first_page"].as_u64().unwrap();
            first..first + range["page_count"].as_u64().unwrap()
        });
        assert_eq!(Vec::from_iter(listed), expected);
        assert_eq!(diff["changed_pages"], expected.len());
        assert_eq!(diff["against"]["page_count"], theirs.len());
    }
}

#[test]
fn a_diff_of_a_huge_table_reads_no_changed_page_and_shortens_its_text() {
    let (server, client, table) = with_table([1; 100]);
    client.commit(Commit::new().resize(table, 1 << 40).clone()).unwrap();
    client.create_snapshot("then").unwrap();
    let mut commit = Commit::new();
    for number in (0..100).step_by(2) {
        commit.write(table, number, page(2));
    }
    client.commit(commit).unwrap();
    let text = succeeds(&mut server.command("diff --table t --snapshot then"));
    assert!(text.contains("50 pages changed: 0, 2, ") && text.contains("30 more ranges"), "{text}");
    let stats = client.stats().unwrap();
    assert_eq!(stats.scan_hits + stats.scan_misses, 0);
}
