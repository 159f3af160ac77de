//! Seeded statements under faults. After each fault, what the connection sees and what is stored
//! must both equal a model.
//!
//! `EEVA_SEED` sets the first seed, and `EEVA_SEEDS` how many are run in each layout.

use std::collections::BTreeMap;

use eeva_client::{Commit, blocking::Client};
use eeva_testkit::{
    seeds, setting,
    tcp_relay::{self, TcpRelay},
};
use rand::{Rng, SeedableRng, rngs::StdRng, seq::IndexedRandom};
use rusqlite::{Connection, ffi, types::Value};

use crate::{
    faulty_vfs::{self, FAULT, Fault},
    support::*,
};

const JOURNAL_MODES: [&str; 5] = ["DELETE", "TRUNCATE", "PERSIST", "MEMORY", "OFF"];
const SCHEMAS: [&str; 3] = ["main", "second", "third"];
const STEPS: usize = 120;
const IDS: i64 = 200;

#[derive(Clone, Copy, PartialEq)]
enum Storage {
    Table,
    File,
}

/// Each database's rows: from an id to its value and the length of its padding.
type Model = Vec<BTreeMap<i64, (i64, i64)>>;

struct Run<'a> {
    seed: u64,
    random: StdRng,
    layout: &'a [Storage],
    connection: &'a Connection,
    /// A separate connection to each table, which meets no fault and has no cache.
    witnesses: Vec<Option<Connection>>,
    /// Another connection to each table, which shares its cache with `connection`.
    neighbours: Vec<Option<Connection>>,
    relay: &'a TcpRelay,
    /// Reaches the server without the relay.
    direct: Client,
    other_store: &'a str,
    has_journal: bool,
    is_exclusive: bool,
    stored: Model,
    seen: Model,
    savepoints: Vec<Model>,
    has_cursor: bool,
    /// After a failure under an open cursor, SQLite may refuse everything until that is closed.
    may_refuse: bool,
    history: Vec<String>,
    failures: u32,
}

fn contents(connection: &Connection, schema: &str) -> rusqlite::Result<BTreeMap<i64, (i64, i64)>> {
    let mut statement =
        connection.prepare(&format!("SELECT id, v, length(pad) FROM {schema}.t NOT INDEXED"))?;
    statement.query_map([], |row| Ok((row.get(0)?, (row.get(1)?, row.get(2)?))))?.collect()
}

impl Run<'_> {
    #[track_caller]
    fn require(&self, holds: bool, what: &str) {
        let recent = &self.history[self.history.len().saturating_sub(25)..];
        assert!(holds, "EEVA_SEED={}: {what}, after\n{}\n{}", self.seed, recent.join("\n"), log());
    }

    fn step(&mut self) {
        let database = self.random.random_range(0..self.layout.len());
        let schema = SCHEMAS[database];
        let is_idle = self.connection.is_autocommit();
        let mut next = self.seen.clone();
        match self.random.random_range(0..100) {
            0..50 => {
                let sql = self.change(schema, &mut next[database]);
                self.attempt(&sql, next);
            }
            50..70 if is_idle => {
                let sql = *["BEGIN", "BEGIN", "BEGIN IMMEDIATE"].choose(&mut self.random).unwrap();
                self.attempt(sql, next);
            }
            50..66 => _ = self.attempt("COMMIT", next),
            66..70 => _ = self.attempt("ROLLBACK", self.stored.clone()),
            70..76 if !is_idle && self.has_journal => {
                if self.attempt("SAVEPOINT s", next.clone()) {
                    self.savepoints.push(next);
                }
            }
            76..82 if !self.savepoints.is_empty() => {
                _ = self.attempt("ROLLBACK TO s", self.savepoints.last().unwrap().clone())
            }
            82..84 if !self.savepoints.is_empty() => {
                if self.attempt("RELEASE s", next) {
                    self.savepoints.pop();
                }
            }
            84..86 if is_idle && !self.has_cursor => {
                _ = self.attempt(&format!("VACUUM {schema}"), next)
            }
            86..92 if !self.has_cursor => self.steps_under_cursor(schema),
            92..100 if is_idle && !self.has_cursor && !self.is_exclusive => {
                self.write_from_elsewhere(database)
            }
            _ => self.compare(),
        }
    }

    /// Returns a statement, and applies it to `rows`.
    fn change(&mut self, schema: &str, rows: &mut BTreeMap<i64, (i64, i64)>) -> String {
        let first = self.random.random_range(0..IDS);
        let ids = first..=first + *[0, 3, 20, 60, IDS].choose(&mut self.random).unwrap();
        let value = self.random.random_range(0..1000);
        let width = *[10, 300, 900].choose(&mut self.random).unwrap();
        let range = format!("id BETWEEN {first} AND {}", ids.end());
        match self.random.random_range(0..10) {
            0..5 => {
                let last = IDS.min(*ids.end());
                rows.extend((first..=last).map(|id| (id, (value, width))));
                format!(
                    "WITH RECURSIVE n(id) AS (SELECT {first} UNION ALL SELECT id + 1 FROM n WHERE id < {last}) \
                     INSERT OR REPLACE INTO {schema}.t SELECT id, {value}, zeroblob({width}) FROM n"
                )
            }
            5..9 => {
                for (_, row) in rows.range_mut(ids) {
                    row.0 += value;
                }
                format!("UPDATE {schema}.t SET v = v + {value} WHERE {range}")
            }
            _ => {
                rows.retain(|id, _| !ids.contains(id));
                format!("DELETE FROM {schema}.t WHERE {range}")
            }
        }
    }

    fn steps_under_cursor(&mut self, schema: &str) {
        let mut statement =
            self.connection.prepare(&format!("SELECT 1 FROM {schema}.sqlite_schema")).unwrap();
        let mut cursor = statement.raw_query();
        cursor.next().unwrap();
        self.history.push(format!("a cursor opens on {schema}"));
        self.has_cursor = true;
        for _ in 0..self.random.random_range(3..20) {
            self.step();
        }
        if self.may_refuse && !self.connection.is_autocommit() {
            self.attempt("ROLLBACK", self.stored.clone());
        }
        drop(cursor);
        self.history.push("the cursor closes".into());
        self.has_cursor = false;
        self.may_refuse = false;
        self.compare();
    }

    fn write_from_elsewhere(&mut self, database: usize) {
        let id = self.random.random_range(0..IDS);
        let value = self.random.random_range(0..1000);
        let writers = if self.random.random() { &self.witnesses } else { &self.neighbours };
        if let Some(writer) = &writers[database] {
            writer.run(&format!("INSERT OR REPLACE INTO t VALUES ({id}, {value}, zeroblob(5))"));
            self.history.push(format!("another connection writes to {}", SCHEMAS[database]));
            self.stored[database].insert(id, (value, 5));
            self.seen = self.stored.clone();
        }
    }

    fn arm_fault(&mut self, sql: &str) {
        let reach = *[4, 20, 100].choose(&mut self.random).unwrap();
        let after = self.random.random_range(0..reach);
        match self.random.random_range(0..if sql == "COMMIT" { 5 } else { 10 }) {
            0 => FAULT.set(Fault::Armed { after, code: ffi::SQLITE_FULL }),
            1 => FAULT.set(Fault::Armed { after, code: ffi::SQLITE_IOERR_WRITE }),
            2 => {
                // Another store fails a call at once, with no retries.
                let redirect = self.random.random_bool(0.7).then(|| self.other_store.into());
                self.relay
                    .inject(tcp_relay::Fault::CutServerFirst { after_reads: after % 12, redirect });
            }
            _ => {}
        }
    }

    /// Runs a statement, perhaps with a fault, after which the connection should see `next`.
    fn attempt(&mut self, sql: &str, next: Model) -> bool {
        self.arm_fault(sql);
        log();
        let outcome = self.connection.execute_batch(sql);
        let fault = FAULT.replace(Fault::None);
        let was_cut = self.relay.repair();
        if was_cut {
            // A commit that lost its connection stays hidden until it is synced, which this waits for.
            self.direct.commit(Commit::new()).unwrap();
        }
        let log = log();
        self.history.push(format!("{sql}: {outcome:?}, {fault:?}, cut {was_cut}; {log}"));
        let is_limit = log.contains("limit on a commit");
        let had_fault =
            was_cut || is_limit || matches!(fault, Fault::Injected | Fault::InjectedInCleanup);
        if outcome.is_ok() {
            let changes = |storage| !self.changed(storage, &next).is_empty();
            let is_split = changes(Storage::Table) && changes(Storage::File);
            self.require(!(is_split && self.connection.is_autocommit()), "a commit was split");
            self.seen = next;
        } else {
            self.failures += 1;
            let is_mixed = log.contains("could not commit as one");
            let has_reason = had_fault || is_mixed || self.may_refuse;
            self.require(has_reason, "a statement failed for no reason");
            // SQLite cannot undo one statement without a journal.
            if !self.has_journal && !self.connection.is_autocommit() {
                self.connection.run("ROLLBACK");
            }
            let is_in_doubt = fault == Fault::InjectedInCleanup || log.contains("may or may not");
            if self.connection.is_autocommit() {
                self.seen = self.outcome_of_failed_commit(&next, is_in_doubt);
            }
        }
        // Without a journal, a rollback is a failure too.
        self.may_refuse |= self.has_cursor && (had_fault || outcome.is_err() || !self.has_journal);
        if self.connection.is_autocommit() {
            self.stored = self.seen.clone();
            self.savepoints.clear();
        }
        if had_fault || outcome.is_err() {
            self.compare();
        }
        outcome.is_ok()
    }

    /// The databases in `storage` that differ between `next` and what is stored.
    fn changed(&self, storage: Storage, next: &Model) -> Vec<usize> {
        let in_storage = (0..next.len()).filter(|&index| self.layout[index] == storage);
        in_storage.filter(|&index| next[index] != self.stored[index]).collect()
    }

    /// A failed commit is not applied at all, unless it was in doubt: then it may be applied whole.
    fn outcome_of_failed_commit(&self, next: &Model, is_in_doubt: bool) -> Model {
        let mut outcome = self.stored.clone();
        if !is_in_doubt {
            return outcome;
        }
        for storage in [Storage::Table, Storage::File] {
            let is_applied = |database: usize| match &self.witnesses[database] {
                Some(witness) => contents(witness, "main").unwrap() == next[database],
                None => contents(self.connection, SCHEMAS[database])
                    .is_ok_and(|rows| rows == next[database]),
            };
            let changed = self.changed(storage, next);
            if changed.iter().copied().any(is_applied) {
                for database in changed {
                    outcome[database] = next[database].clone();
                }
            }
        }
        outcome
    }

    fn compare(&mut self) {
        for (database, schema) in SCHEMAS.iter().enumerate().take(self.layout.len()) {
            for witness in
                [&self.witnesses, &self.neighbours].iter().flat_map(|readers| &readers[database])
            {
                let is_intact = witness.text("PRAGMA integrity_check") == "ok";
                self.require(is_intact, &format!("{schema} is stored corrupt"));
                let stored = contents(witness, "main").unwrap();
                self.require(stored == self.stored[database], &format!("{schema} is stored wrong"));
            }
            let check = self.connection.try_rows(&format!("PRAGMA {schema}.integrity_check"));
            match check.and_then(|check| Ok((contents(self.connection, schema)?, check))) {
                Ok((seen, check)) => {
                    self.require(seen == self.seen[database], &format!("{schema} is seen wrong"));
                    let is_intact = check == [[Value::Text("ok".into())]];
                    self.require(is_intact, &format!("{schema} is seen corrupt: {check:?}"));
                }
                // A read can spill changes, and one that fails ends the transaction.
                Err(error) => {
                    let is_limit = log().contains("limit on a commit");
                    self.require(self.may_refuse || is_limit, &format!("{schema}: {error}"));
                    self.history.push(format!("reading {schema}: {error}"));
                    self.may_refuse = self.has_cursor;
                    if self.connection.is_autocommit() {
                        self.seen = self.stored.clone();
                        self.savepoints = Vec::new();
                    }
                }
            }
        }
    }
}

/// Returns how many statements failed. Any ten seeds in a row cover each journal and locking mode.
fn run(seed: u64, layout: &[Storage], server: &Server, other_store: &str) -> u32 {
    let relay = TcpRelay::start(server.address());
    let mut random = StdRng::seed_from_u64(seed);
    let journal_mode = JOURNAL_MODES[seed as usize % 5];
    let is_exclusive = seed % 2 == 1;
    let synchronous = *["FULL", "FULL", "NORMAL", "OFF"].choose(&mut random).unwrap();
    let page_cache = ["16KiB", "48KiB", "64MiB"][seed as usize % 3];
    let mut uris = Vec::new();
    let mut witnesses = Vec::new();
    let mut neighbours = Vec::new();
    for (storage, schema) in layout.iter().zip(SCHEMAS) {
        let name = format!("{schema}{seed}");
        let path = server.scratch(&format!("{schema}{seed}.db"));
        let with_cache = |size| open(server.uri(&name) + "&page_cache=" + size);
        let creator = if *storage == Storage::Table { with_cache("0") } else { open(&path) };
        let page_size = [1024, 4096, 4096, 8192].choose(&mut random).unwrap();
        creator.run(&format!(
            "PRAGMA page_size = {page_size}; PRAGMA auto_vacuum = {};
             CREATE TABLE t(id INTEGER PRIMARY KEY, v, pad); CREATE INDEX by_v ON t(v)",
            random.random_range(0..2)
        ));
        witnesses.push((*storage == Storage::Table).then_some(creator));
        neighbours.push((*storage == Storage::Table).then(|| with_cache(page_cache)));
        uris.push(match storage {
            Storage::Table => format!(
                "file:{name}?vfs=faulty-eeva&server={}&page_cache={page_cache}",
                relay.address
            ),
            Storage::File => format!("file:{}?vfs=faulty-unix", path.display()),
        });
    }
    faulty_vfs::register();
    let connection = open(&uris[0]);
    for ((uri, storage), schema) in uris.iter().zip(layout).zip(SCHEMAS) {
        if schema != "main" {
            connection.run(&format!("ATTACH '{uri}' AS {schema}"));
        }
        // A file needs its journal to come through a fault, and a small cache spills early.
        let needs_journal = *storage == Storage::File && ["MEMORY", "OFF"].contains(&journal_mode);
        let journal_mode = if needs_journal { "DELETE" } else { journal_mode };
        let cache = [5, 2000].choose(&mut random).unwrap();
        connection.run(&format!(
            "PRAGMA {schema}.journal_mode = {journal_mode}; PRAGMA {schema}.cache_size = {cache};
             PRAGMA {schema}.synchronous = {synchronous}"
        ));
    }
    if is_exclusive {
        for schema in &SCHEMAS[..layout.len()] {
            connection.run(&format!("PRAGMA {schema}.locking_mode = EXCLUSIVE"));
        }
    }
    let empty = vec![BTreeMap::new(); layout.len()];
    let mut run = Run {
        seed,
        random,
        layout,
        connection: &connection,
        witnesses,
        neighbours,
        relay: &relay,
        direct: server.client(),
        other_store,
        has_journal: journal_mode != "OFF",
        is_exclusive,
        stored: empty.clone(),
        seen: empty,
        savepoints: Vec::new(),
        has_cursor: false,
        may_refuse: false,
        history: Vec::new(),
        failures: 0,
    };
    while run.history.len() < STEPS {
        run.step();
    }
    run.compare();
    run.failures
}

fn run_seeds(layout: &[Storage]) {
    // The limit makes the extension's own writes fail too.
    let server = Server::start_with(|config, _| {
        config.store.page_size = Some(4096);
        config.store.max_commit_bytes = 160 << 10;
    });
    let other_store = Server::start();
    for seed in seeds(setting("EEVA_SEEDS", 10)) {
        assert!(run(seed, layout, &server, other_store.address()) > 0, "no fault had any effect");
    }
}

#[test]
fn one_table() {
    run_seeds(&[Storage::Table]);
}

#[test]
fn two_tables() {
    run_seeds(&[Storage::Table, Storage::Table]);
}

#[test]
fn two_tables_attached_to_a_file() {
    run_seeds(&[Storage::File, Storage::Table, Storage::Table]);
}

#[test]
fn a_file_attached_between_two_tables() {
    run_seeds(&[Storage::Table, Storage::File, Storage::Table]);
}
