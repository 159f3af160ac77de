//! The same seeded statements on the server and on a local file must give the same results.

use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use rusqlite::Connection;

use crate::support::*;

const STATEMENTS: usize = 300;
/// Connections with the same `page_cache` share a cache.
const CACHES: [&str; 5] =
    ["&page_cache=96KiB", "&page_cache=96KiB", "", "&max_staleness=1h", "&page_cache=0"];
const CONTENTS: [&str; 3] = [
    "SELECT * FROM a ORDER BY id",
    "SELECT * FROM b ORDER BY id",
    "SELECT name, sql FROM sqlite_schema ORDER BY name",
];

fn statement(random: &mut StdRng) -> String {
    let (table, other) = *[("a", "b"), ("b", "a")].choose(random).unwrap();
    let id = random.random_range(0..600);
    let span = random.random_range(1..120);
    let range = format!("id BETWEEN {id} AND {id} + {span}");
    let width = *[1, 40, 300, 300, 2000, 20_000].choose(random).unwrap();
    let body = format!("printf('%0{width}d', id + {})", random.random::<u16>());
    let rows = span.min(100_000 / width);
    let point = random.random_range(0..3);
    match random.random_range(0..100) {
        0..26 => format!(
            "WITH RECURSIVE n(id) AS (SELECT {id} UNION ALL SELECT id + 1 FROM n LIMIT {rows})
             INSERT OR {} INTO {table} SELECT id, id * 7919 % 101, {body} FROM n",
            ["REPLACE", "REPLACE", "IGNORE", "ABORT", "FAIL", "ROLLBACK"].choose(random).unwrap()
        ),
        26..36 => {
            format!("UPDATE {table} SET body = {body} WHERE id BETWEEN {id} AND {id} + {rows}")
        }
        36..44 => format!("DELETE FROM {table} WHERE {range}"),
        44..46 => format!("DELETE FROM {table}"),
        46..50 => format!("INSERT OR REPLACE INTO {table} SELECT * FROM {other} WHERE {range}"),
        50..58 => format!("SELECT * FROM {table} WHERE {range} ORDER BY id"),
        58..62 => "SELECT count(*), sum(length(b.body)) FROM a JOIN b USING (k)".into(),
        62..68 => format!("BEGIN {}", ["", "IMMEDIATE", "EXCLUSIVE"][point]),
        68..77 => "COMMIT".into(),
        77..81 => "ROLLBACK".into(),
        81..85 => format!("SAVEPOINT s{point}"),
        85..90 => format!("ROLLBACK TO s{point}"),
        90..92 => format!("RELEASE s{point}"),
        92..94 => format!("CREATE INDEX {table}_k ON {table}(k, id)"),
        94..95 => format!("DROP INDEX {table}_k"),
        95..97 => "PRAGMA incremental_vacuum".into(),
        _ => "VACUUM".into(),
    }
}

/// `layout` is for a new database, and `behaviour` for each connection.
fn compare(seed: u64, server_page_size: usize, layout: &str, behaviour: &str) {
    let server = Server::start_with(|config, _| config.store.page_size = Some(server_page_size));
    // So small a cache spills changes before they are committed.
    let prepare = |connection: Connection| {
        connection.run(&format!("{layout}; {behaviour}; PRAGMA cache_size = 10"));
        connection.run(
            "CREATE TABLE IF NOT EXISTS a(id INTEGER PRIMARY KEY, k, body);
             CREATE TABLE IF NOT EXISTS b(id INTEGER PRIMARY KEY, k, body) WITHOUT ROWID",
        );
        connection
    };
    let local = prepare(open(server.scratch("local.db")));
    local.run("PRAGMA synchronous = OFF");
    // The connections take turns, so that each must notice what the others wrote.
    let count = if behaviour.contains("EXCLUSIVE") { 1 } else { CACHES.len() };
    let connect = |cache: &&str| prepare(open(server.uri("db") + cache));
    let remotes: Vec<_> = CACHES.iter().take(count).map(connect).collect();

    let mut random = StdRng::seed_from_u64(seed);
    let mut remote = &remotes[0];
    for step in 0..STATEMENTS {
        if remote.is_autocommit() && random.random_bool(0.3) {
            remote = remotes.choose(&mut random).unwrap();
            // A connection notices a change of schema only when it reads.
            remote.try_rows(CONTENTS[2]).unwrap();
        }
        let sql = statement(&mut random);
        let found = remote.try_rows(&sql);
        let expected = local.try_rows(&sql);
        assert!(found == expected, "seed {seed}, step {step}: {sql}: {:?} {}", found.err(), log());
    }
    assert_eq!(remote.try_rows("COMMIT"), local.try_rows("COMMIT"));
    let fresh = server.uncached("db");
    fresh.assert_intact();
    for sql in CONTENTS {
        assert!(fresh.try_rows(sql).unwrap() == local.try_rows(sql).unwrap(), "seed {seed}: {sql}");
    }
}

#[test]
fn with_the_defaults() {
    compare(1, 8192, "", "");
}

#[test]
fn with_smaller_pages_than_the_servers() {
    compare(2, 8192, "PRAGMA page_size = 1024; PRAGMA auto_vacuum = FULL", "");
}

#[test]
fn with_larger_pages_than_the_servers() {
    let layout = "PRAGMA page_size = 16384; PRAGMA auto_vacuum = INCREMENTAL";
    compare(3, 4096, layout, "PRAGMA journal_mode = TRUNCATE");
}

#[test]
fn under_exclusive_locking() {
    let layout = "PRAGMA page_size = 4096; PRAGMA auto_vacuum = FULL";
    compare(4, 16_384, layout, "PRAGMA locking_mode = EXCLUSIVE");
}

#[test]
fn without_syncs_or_a_journal_file() {
    compare(5, 8192, "", "PRAGMA synchronous = OFF; PRAGMA journal_mode = MEMORY");
}
